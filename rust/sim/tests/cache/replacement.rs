// SPDX-License-Identifier: GPL-2.0

//! Hit counts: of the policies, and of the curve that predicts them.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{host::*, rig::*};

/// LRU, as in a textbook.
#[derive(Default)]
struct Lru {
    used_at: HashMap<u64, u64>,
    by_use: BTreeMap<u64, u64>,
    clock: u64,
    hits: u64,
}

impl Lru {
    fn read(&mut self, block: u64, size: usize) {
        self.clock += 1;
        if let Some(before) = self.used_at.insert(block, self.clock) {
            self.by_use.remove(&before);
            self.hits += 1;
        }
        self.by_use.insert(self.clock, block);
        if self.by_use.len() > size {
            self.used_at.remove(&self.by_use.pop_first().unwrap().1);
        }
    }
}

fn lirs() -> Settings {
    Settings {
        policy: Policy::Lirs,
        ..Settings::default()
    }
}

#[test]
fn a_lone_submitter_sees_exact_lru_on_whichever_cpu() {
    for (seed, nbuf) in (0..).zip([4, 15, 64, 100, 700]) {
        let mut rng = Rng::with_seed(seed);
        let sectors = u64::from(nbuf) * BLOCK * 3 / 2;
        let (rig, mut model) = (Rig::new(nbuf, sectors, plain()), Lru::default());
        for _ in 0..5000 {
            CPU.set(rng.usize(..CPUS));
            let (start, longest) = (
                rng.u64(..sectors),
                rng.choice([8, 8, 8, 30, sectors]).unwrap(),
            );
            let end = start + rng.u64(1..=longest);
            rig.read(start..end);
            (start / BLOCK..end.div_ceil(BLOCK)).for_each(|block| model.read(block, nbuf as usize));
        }
        assert_eq!(rig.stat(Stat::ReadHits), model.hits, "nbuf={nbuf}");
        assert_eq!(rig.stat(Stat::ReadMisses), model.clock - model.hits);
    }
}

#[test]
fn lirs_and_s3fifo_keep_a_hot_set_through_a_scan() {
    [Policy::Lirs, Policy::S3Fifo].into_iter().for_each(scan);
}

fn scan(policy: Policy) {
    const NBUF: u64 = 2048;
    // Hot sets small and large, and scans that read or write, in whole blocks or straddling them.
    for (hot, write, stride) in [
        (64, false, 8),
        (1024, false, 8),
        (1024, false, 13),
        (1600, true, 128),
    ] {
        let rig = Rig::new(
            NBUF as u32,
            14 * NBUF,
            Settings {
                policy,
                ..Settings::default()
            },
        );
        rig.read(blocks(12 * NBUF..14 * NBUF));
        let read_hot = || (0..hot).for_each(|index| drop(rig.read(block(index * 37 % hot))));
        (0..3).for_each(|_| read_hot());
        for start in blocks(NBUF..11 * NBUF).step_by(stride as usize) {
            if write {
                rig.start_write(start..start + stride, 1);
                rig.settle();
            } else {
                rig.read(start..start + stride);
            }
        }
        rig.device.reset_stats();
        read_hot();
        let kept = rig.stat(Stat::ReadHits);
        assert!(
            kept * 10 >= hot * 9,
            "kept {kept} of {hot}, with {policy:?} write={write} stride={stride}"
        );
    }
}

#[test]
fn lirs_hits_in_a_loop_that_is_larger_than_the_cache() {
    let rig = Rig::new(
        1000,
        1500,
        Settings {
            readahead: 0,
            ..lirs()
        },
    );
    (0..15_000).for_each(|index| drop(rig.read(block(index % 1500))));
    assert!(rig.stat(Stat::ReadHits) > 7500);
}

#[test]
fn the_curve_is_within_three_points_of_lru_on_a_skewed_workload() {
    const NBUF: u32 = 16_384;
    const BLOCKS: u64 = 200_000;
    let rig = Rig::new(NBUF, BLOCKS, plain());
    rig.device.set_advising(true).unwrap();
    let mut models =
        CURVE_SIZES.map(|size| (Lru::default(), (NBUF as usize * size as usize) / 1000));
    let mut rng = Rng::with_seed(3);
    for _ in 0..300_000 {
        // Ranks whose logarithm is uniform follow Zipf's law.
        let number = (BLOCKS as f64).powf(rng.f64()) as u64;
        rig.read(block(number));
        models
            .iter_mut()
            .for_each(|(model, size)| model.read(number, *size));
    }
    let estimate = rig.device.curve().unwrap();
    assert_eq!(estimate.lookups, 300_000);
    for ((model, size), hits) in models.iter().zip(estimate.hits) {
        assert!(
            hits.abs_diff(model.hits) < 9000,
            "{hits} for {} at {size}",
            model.hits
        );
    }
}
