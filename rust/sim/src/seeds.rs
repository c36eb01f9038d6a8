// SPDX-License-Identifier: GPL-2.0

//! Running a seeded test on every core.

use std::{ops::Range, sync::Mutex, thread};

/// Runs `test` for the `usual` seeds, or for those that `SEEDS=from..to` names.
pub fn each(usual: Range<u64>, test: fn(u64)) {
    let parse = |text: &str| {
        let (from, to) = text.split_once("..")?;
        Some(from.parse().ok()?..to.parse().ok()?)
    };
    let seeds = std::env::var("SEEDS").map_or(Some(usual), |text| parse(&text));
    let seeds = Mutex::new(seeds.expect("SEEDS is from..to"));
    let next = || seeds.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    // A thread of its own gives each seed the same clock, however it is reached.
                    let passed = thread::spawn(move || test(seed)).join().is_ok();
                    assert!(passed, "repeat with SEEDS={seed}..{}", seed + 1);
                }
            });
        }
    });
}
