// SPDX-License-Identifier: GPL-2.0

//! Running a seeded test on every core.

use std::{ops::Range, sync::Mutex, thread};

/// Runs `test` for the `usual` seeds, or for those that `variable` names as `from..to`.
pub fn each(variable: &str, usual: Range<u64>, test: fn(u64)) {
    let parse = |text: &str| {
        let (from, to) = text.split_once("..")?;
        Some(from.parse().ok()?..to.parse().ok()?)
    };
    let seeds = std::env::var(variable).map_or(Some(usual), |text| parse(&text));
    let seeds = Mutex::new(seeds.expect("seeds are from..to"));
    let next = || seeds.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    // A thread of its own gives each seed the same clock, however it is reached.
                    let passed = thread::spawn(move || test(seed)).join().is_ok();
                    assert!(passed, "repeat with {variable}={seed}..{}", seed + 1);
                }
            });
        }
    });
}
