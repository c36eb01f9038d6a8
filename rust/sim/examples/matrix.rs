// SPDX-License-Identifier: GPL-2.0

//! Every load on every model of a disk, with a small and a large cache, beside the bare model.
//!
//! It prints each job that misses its bound, and fails if one does. The bound is twice the bare
//! model's mean latency, or for a commit three times that and 50 ms. Arguments narrow it to the loads
//! and disks whose names have all of those words, or lack those after a `-`, and print every job.

use std::{process::ExitCode, sync::Mutex, thread, time::Duration};

use v6blk_cache::{Op::*, Settings};
use v6blk_sim::{clock::ms, job::*, model::Model, timed::Simulation};

const DISK: u64 = 64 * G;

/// The size of a cache, and how many devices share it. Only one of them is busy.
const CACHES: [(u64, usize); 3] = [(32 * M, 1), (G, 1), (32 * M, 16)];

type Named = (&'static str, Vec<Job>);

/// Programs that keep a disk busy, in its lower half.
fn backgrounds() -> Vec<Named> {
    let half = || 0..DISK / 2;
    let stream = |n| Job::sequential(Read, 64 * K, n * G..(n + 1) * G);
    vec![
        ("nothing", vec![]),
        ("a random writer", vec![Job::random(Write, 4 * K, half())]),
        (
            "a deep random writer",
            vec![Job::random(Write, 4 * K, half()).depth(32)],
        ),
        (
            "a 1M stream of writes",
            vec![Job::sequential(Write, M, half())],
        ),
        (
            "a 4K stream of writes",
            vec![Job::sequential(Write, 4 * K, half())],
        ),
        (
            "writes of alternate sectors",
            vec![Job::sequential(Write, 512, half()).skip(0, 512).depth(32)],
        ),
        (
            "a deep random reader",
            vec![Job::random(Read, 4 * K, half()).depth(32)],
        ),
        (
            "a deep 64K writer",
            vec![Job::random(Write, 64 * K, half()).depth(32)],
        ),
        (
            "a deep 1M writer",
            vec![Job::random(Write, M, half()).depth(8)],
        ),
        (
            "a deep 1M reader",
            vec![Job::random(Read, M, half()).depth(8)],
        ),
        (
            "a 4K stream of reads",
            vec![Job::sequential(Read, 4 * K, half())],
        ),
        ("8 streams of reads", (0..8).map(stream).collect()),
        (
            "a stream that turns strided",
            vec![Job::sequential(Read, 4 * K, half()).skip(256, 124 * K)],
        ),
    ]
}

/// Programs that someone waits for, in the upper half.
fn foregrounds() -> Vec<Named> {
    let half = || DISK / 2..DISK;
    let (read, write) = (
        Job::random(Read, 4 * K, half()),
        Job::random(Write, 4 * K, half()),
    );
    vec![
        ("a reader", vec![read.clone()]),
        (
            "a rare reader",
            vec![read.clone().pause(ms(1500)).jitter(ms(500))],
        ),
        ("a FUA writer", vec![write.clone().fua()]),
        (
            "a log",
            vec![Job::sequential(Write, 4 * K, half()).commits()],
        ),
        ("32 committers", vec![write.clone().commits().depth(32)]),
        (
            "a database",
            vec![read.depth(4), write.commits().depth(4).pause(ms(5))],
        ),
    ]
}

/// The first flush may find a burst in the cache, so each job runs once before it is timed.
fn run(mut sim: Simulation, model: Model, jobs: &[Job]) -> Vec<Duration> {
    let time = ms(if model == Model::NVME { 400 } else { 5000 });
    let ids: Vec<_> = jobs.iter().map(|job| sim.start(job.clone())).collect();
    let mut run_until = |time, more: u64| {
        let before: Vec<_> = ids.iter().map(|&id| sim.latencies(id)).collect();
        let lags = |sim: &Simulation| {
            (ids.iter().zip(&before))
                .any(|(&id, before)| sim.latencies(id).count < before.count + more)
        };
        sim.run_for(time);
        while lags(&sim) {
            sim.run_for(time / 4);
            sim.take_trips();
        }
        before
    };
    run_until(time / 4, 1);
    // The slower the disk, the more its latencies scatter, and the less its simulation costs.
    let samples = match model {
        Model::NVME | Model::CLOUD => 1,
        Model::NETWORK => 4,
        _ => 30,
    };
    let before = run_until(time, samples);
    ids.iter().for_each(|&id| sim.stop(id));
    let since = |(id, before): (_, Latencies)| {
        // A flush of a large cache can take longer than the usual limit. That is a miss, not a hang.
        let after = sim.finish_within(id, Duration::from_secs(10_000));
        (after.total - before.total).div_f64((after.count - before.count) as f64)
    };
    ids.into_iter().zip(before).map(since).collect()
}

/// The largest ratio of a job's mean latency to its bound.
fn compare(
    title: &str,
    model: Model,
    (bytes, devices): (u64, usize),
    jobs: &[Job],
    verbose: bool,
) -> f64 {
    let bare = run(Simulation::bare(model, DISK), model, jobs);
    let sim = Simulation::cached(model, DISK, (bytes / (4 * K)) as u32, Settings::default());
    let _idle: Vec<_> = (1..devices).map(|_| sim.neighbour()).collect();
    let ours = run(sim, model, jobs);
    let mut worst = 0f64;
    for ((job, bare), ours) in jobs.iter().zip(bare).zip(ours) {
        let bound = if job.commits {
            3 * bare + ms(50)
        } else {
            2 * bare
        };
        let ratio = ours.div_duration_f64(bound);
        assert!(ratio.is_finite(), "{title} has a job that was not timed");
        if verbose || ratio > 1.0 {
            let op = if job.commits {
                "Commit".into()
            } else {
                format!("{:?}", job.op)
            };
            println!(
                "{ratio:8.2} of its bound: {title} {op} of {} in {ours:.1?}, bare {bare:.1?}",
                job.bytes
            );
        }
        worst = worst.max(ratio);
    }
    worst
}

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let mut cells = Vec::new();
    for (back, busy) in backgrounds() {
        for (front, awaited) in foregrounds() {
            for (model, cache) in Model::ALL
                .into_iter()
                .flat_map(|model| CACHES.map(|cache| (model, cache)))
            {
                let title = format!(
                    "{front} beside {back} on {}, {}M for {}:",
                    model.name(),
                    cache.0 / M,
                    cache.1
                );
                let fits = |word: &String| match word.strip_prefix('-') {
                    Some(word) => !title.contains(word),
                    None => title.contains(word),
                };
                if words.iter().all(fits) {
                    cells.push((title, model, cache, [&awaited[..], &busy].concat()));
                }
            }
        }
    }
    let (cells, ratios) = (Mutex::new(cells.into_iter()), Mutex::new(Vec::new()));
    let next = || cells.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((title, model, cache, jobs)) = next() {
                    let ratio = compare(&title, model, cache, &jobs, !words.is_empty());
                    ratios.lock().expect("no thread panics").push(ratio);
                }
            });
        }
    });
    let ratios = ratios.into_inner().expect("no thread panics");
    let over = |limit| ratios.iter().filter(|&&ratio| ratio > limit).count();
    println!(
        "{} of {} miss their bound, {} of them fivefold",
        over(1.0),
        ratios.len(),
        over(5.0)
    );
    ExitCode::from(u8::from(over(1.0) > 0))
}
