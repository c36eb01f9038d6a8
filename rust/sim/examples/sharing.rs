// SPDX-License-Identifier: GPL-2.0

//! What a 4 KiB request does that other CPUs feel: holds of the cache's lock, and writes to the
//! atomics in buffers' headers and in the device.
//!
//!     cargo run --example sharing --features count-writes

use v6blk_cache::{shared_writes, Op, Policy, Settings};
use v6blk_sim::{job::*, model::Model, timed::Simulation, work};

const REQUESTS: u64 = 50_000;

fn main() {
    let (hot, all) = (0..8 * M, 0..64 * G);
    let paths = [
        ("read hit", Job::random(Op::Read, 4 * K, hot.clone())),
        ("write hit", Job::random(Op::Write, 4 * K, hot)),
        (
            "sequential read",
            Job::sequential(Op::Read, 4 * K, all.clone()),
        ),
        ("read miss", Job::random(Op::Read, 4 * K, all.clone())),
        ("write miss", Job::random(Op::Write, 4 * K, all.clone())),
    ];
    println!(
        "lock holds and shared writes a request, for {:?}",
        Policy::ALL
    );
    for (name, job) in paths {
        print!("{name:16}");
        for policy in Policy::ALL {
            let settings = Settings {
                policy,
                ..Settings::default()
            };
            let mut sim = Simulation::cached(Model::NETWORK, all.end, 8192, settings);
            let id = sim.start(job.clone());
            let mut totals_after = |requests| {
                while sim.latencies(id).count < requests {
                    sim.run_for(job.pause * 10);
                }
                (work::take().holds, shared_writes(), sim.latencies(id).count)
            };
            let (warm, end) = (totals_after(REQUESTS), totals_after(2 * REQUESTS));
            let each = |total: u64| total as f64 / (end.2 - warm.2) as f64;
            print!(" | {:5.2} {:5.1}", each(end.0), each(end.1 - warm.1));
        }
        println!();
    }
}
