// SPDX-License-Identifier: GPL-2.0

//! What the cache saves in virtual time when it does one thing at a time.

use std::time::Duration;

use v6blk_cache::{Op, Settings};
use v6blk_sim::{job::*, model::Model, timed::Simulation};

const DISK: u64 = 8 * G;

fn cached(model: Model) -> Simulation {
    Simulation::cached(model, DISK, 8192, Settings::default())
}

#[test]
fn a_miss_takes_as_long_as_on_the_bare_disk_and_a_hit_no_time() {
    for model in Model::STEADY {
        let reads = Job::random(Op::Read, 4 * K, 0..DISK).count(100);
        let bare = Simulation::bare(model, DISK).run(reads.clone());
        assert_eq!(cached(model).run(reads).total, bare.total);

        let (mut sim, read) = (cached(model), Job::once(Op::Read, 0..M));
        sim.run(read.clone());
        assert_eq!(sim.run(read).total, Duration::ZERO);
    }
}

#[test]
fn small_sequential_writes_go_as_fast_as_large_ones_on_the_bare_disk() {
    for model in Model::STEADY {
        let writes = |bytes| Job::sequential(Op::Write, bytes, 0..DISK).count(256 * M / bytes);
        let time = |mut sim: Simulation, job| sim.run(job).total + sim.run(Job::flush()).total;
        let bare = time(Simulation::bare(model, DISK), writes(M));
        assert!(time(cached(model), writes(4 * K)) <= bare, "{model:?}");
    }
}
