// SPDX-License-Identifier: GPL-2.0

//! Every load on every model of a disk, with a small and a large cache, beside the bare model.
//!
//! It prints each job that misses its bound, and fails if one does. The bound is twice the bare
//! model's mean latency, or for a commit three times that and 50 ms. Arguments narrow it to the loads
//! and disks whose names have all of those words, and print every job.

use std::{process::ExitCode, sync::Mutex, thread, time::Duration};

use v6blk_cache::{Op::*, Settings};
use v6blk_sim::{clock::ms, job::*, model::Model, timed::Simulation};

const DISK: u64 = 64 * G;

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
        ("a rare reader", vec![read.clone().pause(ms(1500))]),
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
    sim.run_for(time / 4);
    while ids.iter().any(|&id| sim.latencies(id).count == 0) {
        sim.run_for(time / 4);
    }
    let before: Vec<_> = ids.iter().map(|&id| sim.latencies(id)).collect();
    sim.run_for(time);
    ids.iter().for_each(|&id| sim.stop(id));
    let since = |(id, before): (_, Latencies)| {
        // A flush of a large cache can take longer than the usual limit. That is a miss, not a hang.
        let after = sim.finish_within(id, Duration::from_secs(10_000));
        (after.total - before.total).div_f64((after.count - before.count).max(1) as f64)
    };
    ids.into_iter().zip(before).map(since).collect()
}

/// The largest ratio of a job's mean latency to its bound.
fn compare(title: &str, model: Model, nbuf: u32, jobs: &[Job], verbose: bool) -> f64 {
    let bare = run(Simulation::bare(model, DISK), model, jobs);
    let ours = run(
        Simulation::cached(model, DISK, nbuf, Settings::default()),
        model,
        jobs,
    );
    let mut worst = 0f64;
    for ((job, bare), ours) in jobs.iter().zip(bare).zip(ours) {
        let bound = if job.commits {
            3 * bare + ms(50)
        } else {
            2 * bare
        };
        let ratio = ours.div_duration_f64(bound);
        if verbose || ratio > 1.0 {
            let op = if job.commits {
                "Commit".into()
            } else {
                format!("{:?}", job.op)
            };
            println!(
                "{ratio:8.2} of its bound: {title}: {op} of {} in {ours:.1?}, bare {bare:.1?}",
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
                .flat_map(|model| [(model, 32 * M), (model, G)])
            {
                let title = format!("{front} beside {back} on {}, {}M", model.name(), cache / M);
                if words.iter().all(|word| title.contains(word)) {
                    cells.push((
                        title,
                        model,
                        (cache / (4 * K)) as u32,
                        [&awaited[..], &busy].concat(),
                    ));
                }
            }
        }
    }
    let (cells, ratios) = (Mutex::new(cells.into_iter()), Mutex::new(Vec::new()));
    let next = || cells.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((title, model, nbuf, jobs)) = next() {
                    let ratio = compare(&title, model, nbuf, &jobs, !words.is_empty());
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
