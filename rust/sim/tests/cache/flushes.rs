// SPDX-License-Identifier: GPL-2.0

//! Commits beside writers, in virtual time. The matrix in `examples/` has many more such loads.

use std::time::Duration;

use v6blk_cache::*;
use v6blk_sim::{clock::ms, job::*, model::Model, timed::Simulation};

use crate::common::{cached, DISK};

/// What `measure` gives on the bare model, and then behind a cache of `bytes`.
fn both(model: Model, bytes: u64, measure: impl Fn(Simulation) -> Duration) -> [Duration; 2] {
    [Simulation::bare(model, DISK), cached(model, bytes)].map(measure)
}

fn writer() -> Job {
    Job::random(Op::Write, 4 * K, 0..DISK / 2)
}

fn log() -> Job {
    Job::sequential(Op::Write, 4 * K, DISK / 2..DISK).commits()
}

fn parallel(latency: Duration, tail: Option<Duration>) -> Model {
    Model::Parallel {
        latency,
        bytes_per_second: G,
        depth: 256,
        flush: Duration::from_micros(10),
        tail,
    }
}

#[test]
fn a_commit_is_prompt_beside_a_writer_that_starts_later_and_never_syncs() {
    let writers = [
        writer(),
        writer().depth(32),
        Job::sequential(Op::Write, M, 0..DISK / 2),
        Job::sequential(Op::Write, 512, 0..DISK / 2).skip(0, 512),
    ];
    for model in Model::ALL.into_iter().filter(|&model| model != Model::NVME) {
        for (writer, pause) in writers.iter().flat_map(|job| [(job, 1), (job, 200)]) {
            let [bare, ours] = both(model, 256 * M, |mut sim| {
                sim.run(log().count(50));
                sim.start(writer.clone());
                sim.run(log().pause(ms(pause)).jitter(ms(pause)).count(20))
                    .mean()
            });
            assert!(
                ours <= 3 * bare + ms(50),
                "{ours:?}, bare {bare:?}: {writer:?} on {model:?}"
            );
        }
    }
}

#[test]
fn a_burst_is_absorbed_whole_once_flushes_have_stopped() {
    let mut sim = cached(Model::ROTATING, 32 * M);
    sim.run(log().count(5));
    assert!(sim.run(writer().count(100)).worst > Duration::ZERO);
    sim.run(Job::flush());
    sim.run_for(ms(10_001));
    assert_eq!(sim.run(writer().count(6000)).worst, Duration::ZERO);
}

#[test]
fn a_short_run_before_each_flush_is_one_write_even_if_that_takes_most_of_flush_ms() {
    const COMMITS: u64 = 50;
    // On a slower disk than these, one block alone would take all of `flush_ms`.
    for (latency, blocks) in (16..=24).flat_map(|latency| (2..=12).map(move |n| (latency, n))) {
        let model = Model::Fifo {
            latency: ms(latency),
            bytes_per_second: 100 * M,
        };
        let mut sim = cached(model, 32 * M);
        // The cache has to time one small write first.
        sim.run(log().count(1));
        sim.take_transfers();
        for start in (0..COMMITS).map(|n| n * M) {
            sim.run(Job::sequential(Op::Write, 4 * K, start..DISK).count(blocks));
            sim.run(Job::flush());
        }
        let writes = sim.take_transfers();
        assert_eq!(writes, COMMITS, "runs of {blocks} blocks at {latency} ms");
    }
}

#[test]
fn a_slow_write_holds_up_only_its_own_commit() {
    for (latency, tail) in [(10, 300), (1, 100), (1, 20)] {
        let [bare, ours] = both(parallel(ms(latency), Some(ms(tail))), 32 * M, |mut sim| {
            sim.run(writer().commits().depth(32).count(20_000)).mean()
        });
        assert!(
            ours.mul_f64(0.8) <= bare,
            "{ours:?}, bare {bare:?}, with a tail of {tail} ms"
        );
    }
}

#[test]
fn a_rare_reader_costs_a_deep_writer_nothing_on_a_parallel_store() {
    let [bare, ours] = both(parallel(ms(20), None), 4 * M, |mut sim| {
        sim.start(Job::random(Op::Read, 4 * K, DISK / 2..DISK).pause(ms(500)));
        sim.run(writer().depth(32).count(3000));
        sim.run(writer().depth(32).count(10_000)).mean()
    });
    assert!(ours <= bare, "{ours:?}, bare {bare:?}");
}

#[test]
fn a_rare_reader_is_prompt_during_a_long_flush() {
    let reader = Job::random(Op::Read, 4 * K, DISK / 2..DISK)
        .pause(ms(1500))
        .jitter(ms(500));
    for model in [Model::FIFO, Model::ROTATING, Model::NETWORK, Model::RAID] {
        // The bare disk gets the same writes, one at a time.
        let [bare, ours] = both(model, G, |mut sim| {
            sim.run(writer().count(if sim.device().is_some() { 70_000 } else { 0 }));
            let busy = if sim.device().is_some() {
                Job::flush()
            } else {
                writer()
            };
            sim.start(busy);
            sim.run_for(ms(500));
            sim.run(reader.clone().count(15)).mean()
        });
        assert!(
            ours <= 2 * bare,
            "{ours:?}, bare {bare:?} on {}",
            model.name()
        );
    }
}

#[test]
fn rare_commits_are_expected_once_one_has_been_slow() {
    let mut sim = cached(Model::FIFO, 4 * M);
    sim.start(writer());
    let rare = log().pause(ms(25_000));
    assert!(sim.run(rare.clone().count(2)).worst > ms(1000));
    sim.run_for(rare.pause);
    assert!(sim.run(rare.count(5)).worst < ms(100));
}

#[test]
fn durable_writes_to_one_block_share_its_writes() {
    for (bytes, region) in [(512, 0..DISK), (4 * K, 0..4 * K)] {
        let [bare, ours] = both(Model::NETWORK, 4 * M, |mut sim| {
            sim.run(
                Job::sequential(Op::Write, bytes, region.clone())
                    .fua()
                    .depth(8)
                    .count(1000),
            )
            .mean()
        });
        assert!(
            ours <= 2 * bare,
            "{ours:?}, bare {bare:?}, for {bytes} bytes"
        );
    }
}

#[test]
fn the_page_caches_write_back_keeps_the_queue_short_while_flushes_come() {
    for model in [Model::FIFO, Model::ROTATING, Model::RAID] {
        // Write-back throttling gives the bare disk only a few such writes at a time.
        let [bare, ours] = both(model, 32 * M, |mut sim| {
            sim.run(Job::flush());
            sim.start(Job::flush().count(u64::MAX).pause(ms(3000)));
            let mut background = writer().depth(if sim.device().is_some() { 1000 } else { 16 });
            background.flags.background = true;
            sim.start(background);
            sim.run(
                Job::random(Op::Write, 4 * K, DISK / 2..DISK)
                    .pause(ms(50))
                    .count(100),
            )
            .mean()
        });
        assert!(
            ours <= 2 * bare,
            "{ours:?}, bare {bare:?} on {}",
            model.name()
        );
    }
}
