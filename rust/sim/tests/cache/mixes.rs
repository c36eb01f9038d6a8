// SPDX-License-Identifier: GPL-2.0

//! Seeded mixes of readers, writers, flushes, discards and resizes, each run on the bare model and
//! behind the cache. `MIXES=from..to` runs other seeds.

use std::time::Duration;

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{clock::ms, job::*, model::Model, seeds, timed::Simulation};

const DISK: u64 = 64 * G;
const RUN: Duration = Duration::from_secs(8);

#[derive(Debug)]
struct Mix {
    model: Model,
    nbuf: [u32; 2],
    settings: Settings,
    jobs: Vec<Job>,
}

fn mix(seed: u64) -> Mix {
    let mut rng = Rng::with_seed(seed);
    let mut jobs = Vec::new();
    for index in 0..rng.u64(2..5) {
        let op = [Op::Read, Op::Write].get(index as usize).copied();
        let op = op.unwrap_or(if rng.bool() { Op::Read } else { Op::Write });
        let start = index * 8 * G;
        let span = rng.choice([64 * M, 8 * G, 8 * G]).unwrap();
        let job = Job {
            sequential: rng.u8(..3) == 0,
            depth: rng.choice([1, 1, 4, 32]).unwrap(),
            pause: ms(rng.choice([1, 1, 1, 30]).unwrap()) / 4,
            ..Job::random(
                op,
                rng.choice([4, 4, 64, 256, 1024]).unwrap() * K,
                start..start + span,
            )
        };
        jobs.push(if op == Op::Write && rng.u8(..4) == 0 {
            job.fua()
        } else {
            job
        });
    }
    if rng.u8(..3) == 0 {
        jobs.push(Job::flush().count(u64::MAX).pause(ms(rng.u64(10..3000))));
    }
    if rng.u8(..4) == 0 {
        jobs.push(Job::random(Op::Discard, M, 8 * G..16 * G).pause(ms(200)));
    }
    let nbuf = rng.choice([1024, 2048, 8192]).unwrap();
    if Rng::with_seed(!seed).u8(..4) == 0 {
        jobs.push(Job::random(Op::Write, 4 * K, 56 * G..DISK).commits());
    }
    Mix {
        model: rng.choice(Model::STEADY).unwrap(),
        nbuf: [nbuf, rng.choice([nbuf, nbuf, 1024, 4096]).unwrap()],
        settings: Settings {
            policy: rng.choice(Policy::ALL).unwrap(),
            mode: rng
                .choice([Mode::WriteBack, Mode::WriteBack, Mode::WriteBehind])
                .unwrap(),
            ..Settings::default()
        },
        jobs,
    }
}

fn run(mix: &Mix, mut sim: Simulation) -> Vec<Latencies> {
    // Otherwise the first flush would find a burst of the cache's whole size.
    if mix.jobs.iter().any(|job| job.flags.preflush || job.commits) {
        sim.run(Job::flush());
    }
    let ids: Vec<_> = mix.jobs.iter().map(|job| sim.start(job.clone())).collect();
    sim.run_for(RUN / 2);
    sim.resize(mix.nbuf[1]);
    sim.run_for(RUN / 2);
    ids.iter().for_each(|&id| sim.stop(id));
    ids.into_iter().map(|id| sim.finish(id)).collect()
}

fn compare(seed: u64) {
    let mix = mix(seed);
    let bare = run(&mix, Simulation::bare(mix.model, DISK));
    let ours = run(
        &mix,
        Simulation::cached(mix.model, DISK, mix.nbuf[0], mix.settings),
    );
    // A cache that cannot even hold the open requests four times over is allowed more.
    let open: u64 = mix
        .jobs
        .iter()
        .map(|job| job.bytes * job.depth as u64)
        .sum();
    let roomy = open <= u64::from(mix.nbuf[0].min(mix.nbuf[1])) * K;
    for ((job, bare), ours) in mix.jobs.iter().zip(bare).zip(ours) {
        if job.flags.preflush || job.commits {
            let bound = 3 * bare.mean() + ms(50);
            assert!(
                ours.mean() <= bound,
                "{ours:?} against {bare:?} for {job:?} of {mix:#?}"
            );
            continue;
        }
        let (mean, worst) = match (job.op == Op::Read || job.flags.fua, roomy) {
            (true, true) => (2.5, Some(3 * bare.worst + ms(60))),
            (true, false) => (3.0, Some(6 * bare.worst + ms(60))),
            // A writer that outruns the store is the one to be slowed, and that comes in bursts.
            (false, true) => (2.5, None),
            (false, false) => (8.0, None),
        };
        assert!(
            ours.mean() <= bare.mean().mul_f64(mean) && worst.is_none_or(|most| ours.worst <= most),
            "{ours:?} against {bare:?} for {job:?} of {mix:#?}"
        );
    }
}

#[test]
fn no_job_of_any_mix_is_much_worse_off_than_on_the_bare_disk() {
    seeds::each("MIXES", 0..150, compare);
}
