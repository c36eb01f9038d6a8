// SPDX-License-Identifier: GPL-2.0

//! Which streams are read ahead, and at what cost.

use std::time::Duration;

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{clock::ms, job::*, model::Model, rig::*, timed::Simulation};

use crate::common::{cached, DISK};

#[test]
fn several_streams_are_read_ahead_to_the_end_and_no_further() {
    let rig = Rig::new(8192, 4000, Settings::default());
    for number in 0..1000 {
        (0..4).for_each(|stream| drop(rig.read(block(stream * 1000 + number))));
    }
    assert_eq!(rig.stat(Stat::ReadMisses), 12);
    assert_eq!(rig.stat(Stat::BackingReadBytes), 4000 * 4096);
    assert!(rig.stat(Stat::BackingReads) < 80);
}

#[test]
fn random_reads_set_off_no_read_ahead() {
    let rig = Rig::new(1024, 1 << 16, Settings::default());
    let mut rng = fastrand::Rng::with_seed(1);
    (0..10_000).for_each(|_| drop(rig.read(block(rng.u64(..1 << 16)))));
    assert_eq!(rig.stat(Stat::ReadaheadIssued), 0);
}

/// Reads `bytes` at each offset in turn, through the default cache. Gives the misses, the backing
/// reads, and the bytes read for each that was asked for.
fn read(policy: Policy, bytes: u64, offsets: impl Iterator<Item = u64>) -> (u64, u64, f64) {
    let settings = Settings {
        policy,
        ..Settings::default()
    };
    let mut sim = Simulation::cached(Model::FIFO, DISK, 8192, settings);
    let asked = offsets
        .map(|at| sim.run(Job::once(Op::Read, at..at + bytes)))
        .count() as u64
        * bytes;
    let stat = |stat| sim.device().unwrap().stat(stat);
    let ratio = stat(Stat::BackingReadBytes) as f64 / asked as f64;
    (stat(Stat::ReadMisses), stat(Stat::BackingReads), ratio)
}

#[test]
fn there_is_no_cliff_in_the_number_of_streams() {
    for policy in Policy::ALL {
        for streams in [32, 33, 100, 200] {
            let offsets = (0..500).flat_map(|n| (0..streams).map(move |s| s * 257 * M + n * 4 * K));
            let (misses, ..) = read(policy, 4 * K, offsets);
            assert!(
                misses <= streams * 25,
                "{misses} of {streams} streams with {policy:?}"
            );
        }
    }
}

#[test]
fn a_stream_is_followed_through_noise() {
    for policy in Policy::ALL {
        for noise in [32, 100] {
            let mut rng = Rng::with_seed(noise);
            let offsets = (0..500 * (noise + 1)).map(|n| match n % (noise + 1) {
                0 => n / (noise + 1) * 4 * K,
                _ => G + rng.u64(..8 * M) * 4 * K,
            });
            let (misses, ..) = read(policy, 4 * K, offsets);
            assert!(
                misses <= 500 * noise + 10,
                "{misses} with {noise} between, and {policy:?}"
            );
        }
    }
}

#[test]
fn backward_and_unaligned_streams_are_followed() {
    for bytes in [4 * K, 6 * K, 64 * K] {
        let offsets = || (0..16 * M / bytes).map(|n| n * bytes);
        let forward = read(Policy::Lru, bytes, offsets());
        let backward = read(Policy::Lru, bytes, offsets().rev());
        for (misses, reads, _) in [forward, backward] {
            assert!(
                misses <= 48 && reads <= 48,
                "{misses} misses and {reads} reads of {bytes}"
            );
        }
    }
}

#[test]
fn waste_shrinks_the_window() {
    for policy in Policy::ALL {
        let mut rng = Rng::with_seed(1);
        let starts = std::iter::repeat_with(|| rng.u64(..60 * K) * M).take(300);
        let offsets = starts.flat_map(|start| (0..8).map(move |n| start + n * 64 * K));
        let (.., ratio) = read(policy, 64 * K, offsets);
        println!("runs of 8 × 64 KiB read {ratio:.2} times what they need with {policy:?}");
        assert!(ratio <= 1.3);
    }
}

#[test]
fn dense_random_reads_are_not_taken_for_streams() {
    for policy in Policy::ALL {
        let mut rng = Rng::with_seed(1);
        // Over twice the cache, so that half of them hit.
        let offsets = std::iter::repeat_with(|| rng.u64(..16_384) * 4 * K).take(100_000);
        let (.., ratio) = read(policy, 4 * K, offsets);
        println!("they read {ratio:.2} of what they ask for with {policy:?}");
        assert!(ratio <= 0.7);
    }
}

#[test]
fn a_stream_that_turns_strided_is_no_longer_read_ahead() {
    let strided = (0..2000).map(|n| M + n * 128 * K);
    let (.., ratio) = read(
        Policy::Lru,
        4 * K,
        (0..256).map(|n| n * 4 * K).chain(strided),
    );
    assert!(ratio <= 1.2, "{ratio}");
}

fn streams(count: u64, bytes: u64) -> Vec<Job> {
    let stream = |n| Job::sequential(Op::Read, bytes, n * G..(n + 1) * G);
    (0..count).map(stream).collect()
}

/// Runs jobs side by side, and gives the mean latency of each.
fn means(mut sim: Simulation, jobs: &[Job], time: Duration) -> Vec<Duration> {
    let ids: Vec<_> = jobs.iter().map(|job| sim.start(job.clone())).collect();
    sim.run_for(time);
    ids.iter().for_each(|&id| sim.stop(id));
    ids.iter().map(|&id| sim.finish(id).mean()).collect()
}

/// Long enough for some hundreds of requests.
fn a_while(model: Model) -> Duration {
    ms(match model {
        Model::NVME => 40,
        Model::CLOUD => 200,
        _ => 2000,
    })
}

#[test]
fn nobody_waits_behind_read_ahead() {
    let random = |op| Job::random(op, 4 * K, DISK / 2..DISK);
    for model in Model::ALL {
        let time = a_while(model);
        let mut others = vec![random(Op::Read), random(Op::Write).fua()];
        // The mean of a few reads on a cloud volume only says whether one of them met its tail.
        if model != Model::CLOUD {
            others.push(random(Op::Read).pause(time / 8));
        }
        for other in others {
            for (count, bytes) in [(1, 4 * K), (2, M), (8, 64 * K), (32, 4 * K)] {
                let jobs = [vec![other.clone()], streams(count, bytes)].concat();
                let bare = means(Simulation::bare(model, DISK), &jobs, time);
                let ours = means(cached(model, 32 * M), &jobs, time);
                for ((job, bare), ours) in jobs.iter().zip(bare).zip(ours) {
                    assert!(
                        ours <= 2 * bare,
                        "{ours:?}, bare {bare:?}: {job:?} with {count} streams on {model:?}"
                    );
                }
            }
        }
    }
}

/// The mean length of the disk's transfers in the next second.
fn mean_transfer(sim: &mut Simulation) -> u64 {
    sim.take_trips();
    sim.run_for(ms(1000));
    let trips = sim.take_trips();
    trips.iter().map(|trip| trip.extent.bytes()).sum::<u64>() / trips.len() as u64
}

#[test]
fn streams_are_read_ahead_in_full_until_a_reader_comes_and_after_it_has_gone() {
    for count in [1, 8] {
        let mut sim = cached(Model::NETWORK, 32 * M);
        for job in streams(count, 16 * K) {
            sim.start(job);
        }
        sim.run_for(ms(500));
        assert!(mean_transfer(&mut sim) >= 400 * K);

        sim.run(Job::random(Op::Read, 4 * K, DISK / 2..DISK).count(100));
        // This disk has room for more than the streams ask.
        let mean = mean_transfer(&mut sim);
        assert!((32 * K..=128 * K).contains(&mean), "{mean} for {count}");

        sim.run_for(ms(10_000));
        assert!(mean_transfer(&mut sim) >= 400 * K);
    }
}
