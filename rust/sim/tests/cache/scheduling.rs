// SPDX-License-Identifier: GPL-2.0

//! Do no harm: latencies under load, in virtual time, on each model of a disk.
//!
//! `cargo test scheduling -- --nocapture` prints the figures.

use std::{sync::Arc, time::Duration};

use v6blk_cache::*;
use v6blk_sim::{
    clock::{ms, now},
    job::*,
    model::Model,
    rig::{blocks, plain, Rig},
    timed::Simulation,
    work,
};

use crate::common::{cached, DISK};

const SECOND: Duration = Duration::from_secs(1);

/// In the lower half of the disk. Readers have the upper.
fn random_writer() -> Job {
    Job::random(Op::Write, 4 * K, 0..DISK / 2)
}

fn reader(bytes: u64) -> Job {
    Job::random(Op::Read, bytes, DISK / 2..DISK)
}

fn stat(sim: &Simulation, stat: Stat) -> u64 {
    sim.device().unwrap().stat(stat)
}

#[track_caller]
fn assert_within(what: &str, model: Model, ours: Duration, factor: f64, theirs: Duration) {
    let report = format!(
        "{what} on {}: {ours:.1?} against {theirs:.1?}",
        model.name()
    );
    println!("{report}");
    assert!(ours <= theirs.mul_f64(factor), "{report}");
}

#[test]
fn a_read_miss_is_prompt_while_an_fsync_writes_4000_scattered_pages() {
    for model in Model::STEADY {
        // Even if the bare disk is given one page at a time.
        let [bare, ours] = [Simulation::bare(model, DISK), cached(model, 4 * M)].map(|mut sim| {
            let reads = sim.start(reader(4 * K));
            let depth = if sim.device().is_some() { 128 } else { 1 };
            sim.run(random_writer().depth(depth).count(4000));
            sim.run(Job::flush());
            sim.latencies(reads).worst
        });
        assert_within("the worst read during an fsync", model, ours, 2.0, bare);
    }
}

#[test]
fn a_large_read_beside_a_writer_is_one_prompt_backing_read() {
    let stream = |bytes| Job::sequential(Op::Write, bytes, 0..DISK / 2);
    for model in Model::STEADY {
        for (bytes, writer) in [
            (256 * K, random_writer()),
            (M, stream(M)),
            (M, stream(64 * K)),
        ] {
            let [bare, ours] =
                [Simulation::bare(model, DISK), cached(model, 32 * M)].map(|mut sim| {
                    sim.start(writer.clone());
                    sim.run_for(10 * SECOND);
                    sim.take_trips();
                    // The first comes with no warning.
                    let worst = sim.run(reader(bytes).pause(ms(37)).count(50)).worst;
                    let trips = sim.take_trips();
                    assert_eq!(
                        trips
                            .iter()
                            .filter(|trip| trip.op == Some(Op::Read))
                            .count(),
                        50
                    );
                    worst
                });
            let what = format!("{}K reads beside {}K writes", bytes / K, writer.bytes / K);
            assert_within(&what, model, ours, 2.0, bare);
        }
    }
}

#[test]
fn reads_go_on_with_the_store_stalled_and_300_writes_waiting() {
    for (model, dirty_percent) in Model::STEADY
        .into_iter()
        .flat_map(|model| [(model, 40), (model, 100)])
    {
        let settings = Settings {
            dirty_percent,
            ..Settings::default()
        };
        let mut sim = Simulation::cached(model, DISK, 1024, settings);
        sim.set_stalled(true);
        sim.run(Job::once(Op::Write, 0..64 * K));
        sim.start(random_writer().depth(300));
        sim.start(Job::sequential(Op::Write, 4 * K, 0..64 * K).fua().depth(4));
        sim.run_for(60 * SECOND);
        assert_eq!(
            sim.run(Job::once(Op::Read, 0..64 * K)).worst,
            Duration::ZERO
        );

        let misses = reader(M).count(5);
        let mut bare = Simulation::bare(model, DISK);
        let (ours, bare) = (sim.run(misses.clone()).mean(), bare.run(misses).mean());
        assert_within("a miss with writes stalled", model, ours, 1.2, bare);
    }
}

#[test]
fn a_block_that_is_kept_hot_is_written_by_its_age_under_any_load() {
    std::thread::scope(|scope| {
        for policy in Policy::ALL {
            scope.spawn(move || keep_a_block_hot(policy));
        }
    });
}

fn keep_a_block_hot(policy: Policy) {
    // Above all the rest, so that a sweep comes to it last.
    let block = DISK - 4 * K..DISK;
    let loads = [
        vec![random_writer()],
        vec![Job::sequential(Op::Write, 64 * K, 0..DISK / 2)],
        vec![random_writer().depth(64), reader(4 * K).depth(8)],
        vec![random_writer().fua().depth(8)],
    ];
    for model in Model::STEADY {
        for load in &loads {
            let settings = Settings {
                policy,
                ..Settings::default()
            };
            let mut sim = Simulation::cached(model, DISK, 32_768, settings);
            sim.run_for(ms(1234));
            sim.run(Job::once(Op::Write, block.clone()));
            let written = now();
            sim.start(Job::random(Op::Read, 4 * K, block.clone()).pause(ms(5)));
            load.iter().for_each(|job| _ = sim.start(job.clone()));
            let bound = ms((settings.age_ms + settings.interval_ms).into());
            sim.run_for(bound);
            let trips = sim.take_trips();
            let stored = trips
                .iter()
                .find(|t| t.op == Some(Op::Write) && t.extent.end * 512 == DISK);
            let age = stored.map_or(Duration::MAX, |trip| trip.end - written);
            assert!(
                age <= bound,
                "{age:?} on {} with {policy:?} and {load:?}",
                model.name()
            );
        }
    }
}

#[test]
fn write_back_under_a_steady_random_writer_hardly_seeks_and_is_no_slower_than_the_bare_disk() {
    // A lone writer is not always waiting, so others too get to choose what is written.
    let lone = random_writer().pause(ms(1) / 10);
    let writers = [(32 * M, random_writer().depth(32)), (4 * M, lone)];
    for (model, (cache, writer)) in Model::STEADY
        .into_iter()
        .flat_map(|model| writers.clone().map(|w| (model, w)))
    {
        let [(_, bare), (seek, ours)] =
            [Simulation::bare(model, DISK), cached(model, cache)].map(|mut sim| {
                sim.start(writer.clone());
                sim.run_for(5 * SECOND);
                sim.take_trips();
                let (began, mut trips) = (now(), Vec::new());
                while trips.len() < 30_000 {
                    sim.run_for(SECOND);
                    trips.extend(sim.take_trips());
                }
                let seeks = trips
                    .windows(2)
                    .map(|pair| pair[0].extent.end.abs_diff(pair[1].extent.start));
                let span = (DISK / 2 / 512 * trips.len() as u64) as f64;
                (
                    seeks.sum::<u64>() as f64 / span,
                    (now() - began) / trips.len() as u32,
                )
            });
        println!("the mean seek on {}: {seek:.4} of the span", model.name());
        assert!(seek <= 0.03);
        assert_within("a random write", model, ours, 1.01, bare);
    }
}

#[test]
fn writes_keep_their_pace_while_a_shrink_writes_90000_buffers() {
    for model in Model::STEADY {
        let fua = reader(4 * K).pause(ms(100));
        let fua = Job {
            op: Op::Write,
            ..fua
        }
        .fua();
        let mut sim = cached(model, 32 * M);
        sim.start(random_writer());
        sim.run_for(5 * SECOND);
        let beside_a_writer = sim.run(fua.clone().count(500)).worst;

        let mut sim = cached(model, G);
        sim.run(random_writer().count(91_000));
        let (fua, plain) = (sim.start(fua), sim.start(random_writer().pause(ms(100))));
        sim.resize(1024);
        assert!(stat(&sim, Stat::BackingWrites) > 89_000);
        for (what, job) in [("a FUA", fua), ("a plain", plain)] {
            let ours = sim.latencies(job);
            assert!(ours.count > 10);
            assert_within(
                &format!("{what} write during a shrink"),
                model,
                ours.worst,
                2.0,
                beside_a_writer,
            );
        }
    }
}

#[test]
fn an_idle_store_is_written_until_a_flush_would_be_quick() {
    let drain = ms(Settings::default().drain_ms.into());
    let dirt = [
        Job::sequential(Op::Write, M, 0..DISK).count(1536),
        random_writer().count(3000),
    ];
    for (model, dirt) in Model::STEADY
        .into_iter()
        .flat_map(|model| dirt.clone().map(|job| (model, job)))
    {
        let mut sim = cached(model, 4 * G);
        sim.run(dirt);
        sim.run_for(29 * SECOND);
        assert_eq!(stat(&sim, Stat::WritebackAge), 0);
        assert!(
            stat(&sim, Stat::BuffersDirty) > 0,
            "what is left waits for its age"
        );
        let estimate = ms(stat(&sim, Stat::FlushEstimateMs));
        sim.run(Job::once(Op::Write, DISK - 4 * K..DISK));
        let flush = sim.run(Job::flush()).worst;
        assert!(estimate <= drain);
        assert_within("a flush after a rest", model, flush, 1.1, drain);
    }
}

#[test]
fn a_small_dirty_set_waits_for_its_age_and_so_does_any_without_drain_ms() {
    for (drain_ms, writes) in [(5000, 300), (0, 3000)] {
        let settings = Settings {
            drain_ms,
            ..Settings::default()
        };
        let mut sim = Simulation::cached(Model::FIFO, DISK, 8192, settings);
        sim.run(random_writer().count(writes));
        sim.run_for(29 * SECOND);
        assert_eq!(stat(&sim, Stat::BackingWrites), 0);
        assert!((29_000..29_100).contains(&stat(&sim, Stat::OldestDirtyMs)));
    }
}

#[test]
fn a_write_hit_does_not_wait_for_background_write_back() {
    for (model, bytes) in Model::STEADY
        .into_iter()
        .flat_map(|model| [(model, 512), (model, 64 * K)])
    {
        let settings = Settings {
            age_ms: 0,
            interval_ms: 10,
            ..Settings::default()
        };
        let mut sim = Simulation::cached(model, DISK, 8192, settings);
        let writes = sim.run(Job::random(Op::Write, bytes, 0..M).pause(ms(1)).count(3000));
        assert!(stat(&sim, Stat::WritebackAge) > 100);
        assert_eq!(writes.worst, Duration::ZERO);
    }
}

#[test]
fn a_discard_costs_by_the_buffers_in_its_range() {
    const TIB: u64 = 1024 * G;
    let headers = [32 * M, 2 * G].map(|bytes| {
        let nbuf = bytes / (4 * K);
        let mut sim = Simulation::cached(Model::NETWORK, 2 * TIB, nbuf as u32, plain());
        // Some in runs and some scattered, on both sides of the range.
        sim.run(Job::sequential(Op::Read, M, 0..TIB / 2).count(bytes / M));
        sim.run(Job::random(Op::Read, 4 * K, 3 * TIB / 2..2 * TIB).count(nbuf / 8));
        assert_eq!(stat(&sim, Stat::BuffersFree), 0);
        work::take();
        sim.run(Job::sequential(Op::Discard, G, TIB / 2..3 * TIB / 2).count(1024));
        work::take().headers / 1024
    });
    println!("headers looked at for each GiB discarded: {headers:?}");
    assert!(headers.iter().all(|&count| count < 300));
}

#[test]
fn a_short_discard_does_not_pay_for_the_buffers_beside_it() {
    let mut sim = Simulation::cached(Model::NETWORK, 1024 * G, 65_536, plain());
    sim.run(Job::sequential(Op::Read, M, M..257 * M).count(256));
    work::take();
    sim.run(Job::sequential(Op::Discard, 64 * K, 0..64 * K).count(1));
    assert!(work::take().headers < 2000);
}

#[test]
fn a_miss_costs_no_more_in_a_larger_cache() {
    let [small, large] = [1024, 65_536].map(|nbuf| {
        let mut sim = Simulation::cached(Model::NETWORK, 1024 * G, nbuf, plain());
        let misses = |count| Job::random(Op::Read, 4 * K, 0..1024 * G).count(count);
        sim.run(misses(nbuf.into()));
        work::take();
        sim.run(misses(2000));
        work::take().headers
    });
    assert!(large <= small * 11 / 10, "{small} and {large}");
}

#[test]
fn a_hold_of_the_lock_has_a_budget_beside_a_dirty_neighbour() {
    let longest = [4096, 262_144].map(|nbuf| {
        let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, nbuf as u32).unwrap());
        let settings = Settings {
            dirty_percent: 100,
            ..plain()
        };
        let neighbour = Rig::on(&cache, blocks(0..nbuf).end, settings);
        neighbour.write(blocks(0..nbuf - 300), 1);
        neighbour.read(blocks(nbuf - 300..nbuf));
        let rig = Rig::on(&cache, blocks(0..60_000).end, plain());
        work::take();
        let reads: Vec<_> = (0..200)
            .map(|n| rig.start_read(blocks(n * 300..n * 300 + 256)))
            .collect();
        reads.into_iter().for_each(|read| drop(rig.complete(read)));
        work::take().longest_hold
    });
    println!("headers looked at in the longest hold: {longest:?}");
    assert!(longest.iter().all(|&count| count < 256 * 64));
}

#[test]
fn no_policy_searches_long_for_a_victim_under_a_writer() {
    let headers = Policy::ALL.map(|policy| {
        let settings = Settings {
            policy,
            ..Settings::default()
        };
        let mut sim = Simulation::cached(Model::NETWORK, DISK, 8192, settings);
        sim.run(random_writer().count(30_000));
        work::take();
        sim.run(random_writer().count(30_000));
        work::take().headers
    });
    assert!(headers.iter().all(|&n| n <= 2 * headers[0]), "{headers:?}");
}

#[test]
fn a_synchronous_write_does_not_queue_behind_the_page_caches_write_back() {
    for model in Model::ALL {
        // Write-back throttling gives the bare disk only a few such writes at a time.
        let [bare, ours] = [
            (Simulation::bare(model, DISK), 16),
            (cached(model, 4 * M), 1000),
        ]
        .map(|(mut sim, depth)| {
            let mut background = random_writer().depth(depth);
            background.flags.background = true;
            sim.start(background);
            let writes = Job {
                op: Op::Write,
                ..reader(4 * K)
            };
            sim.run(writes.pause(ms(10)).count(20)).mean()
        });
        assert_within("a write beside write-back", model, ours, 2.0, bare);
    }
}
