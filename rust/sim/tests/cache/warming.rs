// SPDX-License-Identifier: GPL-2.0

//! Warming a cache, alone and beside a reader.

use std::ops::Range;

use v6blk_cache::*;
use v6blk_sim::{clock::*, job::*, model::Model, rig::*, timed::Simulation};

fn run(blocks: Range<u64>) -> Range<Block> {
    Block(blocks.start)..Block(blocks.end)
}

/// As the module does.
fn warm(sim: &mut Simulation, runs: impl Iterator<Item = Range<u64>>) {
    let mut runs = runs.map(run).peekable();
    while let Some(device) = sim.device() {
        while runs.next_if(|run| device.warm(run.clone())).is_some() {}
        if !device.is_warming() && runs.peek().is_none() {
            break;
        }
        sim.run_for(ms(1));
    }
}

fn scattered(runs: u64) -> impl Iterator<Item = Range<u64>> {
    (0..runs).map(|n| n * 1000..n * 1000 + 1 + n * 37 % 256)
}

#[test]
fn a_run_takes_one_read_and_the_store_is_kept_busy() {
    for model in [Model::FIFO, Model::ROTATING] {
        let mut sim = Simulation::cached(model, 4 * G, 65_536, Settings::default());
        // Blocks that are cached already do not cut a run in two.
        sim.run(Job::once(Op::Read, 1010 * 4 * K..1011 * 4 * K));
        sim.take_trips();
        sim.device().unwrap().reset_stats();
        let began = now();
        warm(&mut sim, scattered(400));
        let took = now() - began;

        let device = sim.device().unwrap();
        let blocks: u64 = scattered(400).map(|run| run.end - run.start).sum();
        let stats = [
            Stat::BackingReads,
            Stat::BuffersClean,
            Stat::ReadMisses,
            Stat::ReadaheadIssued,
        ];
        assert_eq!(stats.map(|stat| device.stat(stat)), [400, blocks, 0, 0]);

        let (mut bare, began) = (Simulation::bare(model, 4 * G), now());
        for run in scattered(400) {
            bare.run(Job::once(Op::Read, run.start * 4 * K..run.end * 4 * K));
        }
        assert!(took < (now() - began).mul_f64(1.02), "{}", model.name());
    }
}

#[test]
fn a_reader_hardly_notices_and_the_warming_still_ends() {
    for model in Model::STEADY {
        let reader = Job::random(Op::Read, 4 * K, 2 * G..4 * G);
        let alone = Simulation::bare(model, 4 * G).run(reader.clone().count(1000));
        let mut sim = Simulation::cached(model, 4 * G, 65_536, plain());
        let id = sim.start(reader);
        sim.run_for(ms(50));
        warm(&mut sim, scattered(60));
        let beside = sim.latencies(id);
        assert!(
            beside.mean() < alone.mean().mul_f64(1.1),
            "{}",
            model.name()
        );
        assert!(beside.worst < alone.worst + ms(30), "{}", model.name());
    }
}

#[test]
fn the_order_comes_back_under_every_policy_even_in_a_full_cache() {
    for policy in Policy::ALL {
        let rig = Rig::new(100, 1000, Settings { policy, ..plain() });
        (0..300).for_each(|n| drop(rig.read(block(500 + n % 120))));
        let order = Vec::from_iter((0..100).map(|n| n * 37 % 100));
        advance(ms(10));
        assert!(rig.device.warm(run(0..100)));
        while rig.device.is_warming() {
            rig.settle();
        }
        order
            .iter()
            .for_each(|&n| rig.device.promote(run(n..n + 1)));
        let listed = Vec::from_iter(rig.buffers().iter().map(|record| record.block.0));
        // The other two keep some old blocks on their cold lists.
        let kept = if policy == Policy::Lru { 100 } else { 90 };
        let restored = Vec::from_iter(order.iter().copied().filter(|n| listed.contains(n)));
        assert!(
            restored.len() >= kept && listed.ends_with(&restored),
            "{policy:?}: {listed:?}"
        );
    }
}

#[test]
fn a_failed_read_or_one_past_the_end_harms_nobody() {
    let rig = Rig::new(16, 8, plain());
    rig.write(block(1), 7);
    advance(ms(10));
    assert!(rig.device.warm(run(0..u64::MAX)) && rig.device.is_warming());
    rig.device.promote(run(u64::MAX - 1..u64::MAX));
    rig.work();
    let reader = rig.start_read(block(2));
    rig.finish(0, |_| true);
    assert_eq!(rig.complete(reader), [0; 8]);
    assert!(!rig.device.is_warming());
    assert_eq!(rig.read(block(1)), [7; 8]);
}
