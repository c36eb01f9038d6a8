// SPDX-License-Identifier: GPL-2.0

//! The lock-free hit path against the locked side, in every interleaving of their locks and atomics
//! with up to three preemptions, under the C11 memory model. `make test-loom` runs it.

#![cfg(loom)]

use std::sync::Arc;

use v6blk_cache::*;
use v6blk_sim::{host::*, rig::*};

/// Runs two threads on a cache of four buffers, in which block 0 is the oldest and is `dirty` or
/// not. Afterwards, with no help but the wake-ups that they left, every request has succeeded.
fn race(dirty: bool, threads: [fn(&Rig) -> Arc<Receipt>; 2], check: fn(&Rig, [Vec<u32>; 2])) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.max_branches = 100_000;
    model.check(move || {
        let run = move || {
            let rig = Arc::new(Rig::new(4, 8, plain()));
            rig.write(block(0), 1);
            if !dirty {
                rig.flush();
            }
            rig.read(blocks(1..4));
            let other = rig.clone();
            let second = spawn(move || {
                CPU.with(|cpu| cpu.set(1));
                threads[1](&other)
            });
            let receipts = [threads[0](&rig), second.join().unwrap()];
            let values = receipts.map(|receipt| rig.complete(receipt));
            assert_eq!(rig.device.cache().audit(), Ok(()));
            check(&rig, values);
        };
        spawn(run).join().unwrap();
    });
}

/// loom's own threads have too little stack.
fn spawn<T: Send + 'static>(
    run: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new()
        .stack_size(1 << 16)
        .spawn(run)
        .unwrap()
}

fn is_one_of(values: &[u32], choices: &[u32]) -> bool {
    choices.iter().any(|&choice| values == [choice; 8])
}

#[test]
fn a_hit_never_reads_the_block_that_replaces_its_own() {
    race(
        false,
        [
            |rig| rig.start_read(block(0)),
            |rig| rig.start_write(block(7), 7),
        ],
        |_, [read, _]| assert_eq!(read, [1; 8]),
    );
}

#[test]
fn a_writer_that_waits_for_a_reader_is_woken() {
    race(
        true,
        [
            |rig| rig.start_read(block(0)),
            |rig| rig.start_write(block(0), 2),
        ],
        |rig, [read, _]| {
            assert!(is_one_of(&read, &[1, 2]));
            assert_eq!(rig.read(block(0)), [2; 8]);
        },
    );
}

#[test]
fn two_writers_take_turns() {
    race(
        true,
        [
            |rig| rig.start_write(block(0), 2),
            |rig| rig.start_write(block(0), 3),
        ],
        |rig, _| assert!(is_one_of(&rig.read(block(0)), &[2, 3])),
    );
}

#[test]
fn two_misses_share_one_buffer() {
    race(
        false,
        [
            |rig| rig.start_write(56..60, 2),
            |rig| rig.start_write(60..64, 3),
        ],
        |rig, _| assert_eq!(rig.read(block(7)), [2, 2, 2, 2, 3, 3, 3, 3]),
    );
}

#[test]
fn a_flush_that_meets_a_write_hit_loses_neither() {
    let flush = |rig: &Rig| {
        let receipt = rig.start_flush();
        rig.settle();
        receipt
    };
    race(
        true,
        [|rig| rig.start_write(block(0), 2), flush],
        |rig, _| {
            assert!(is_one_of(&rig.disk.state().durable[..8], &[1, 2]));
            rig.flush();
            assert_eq!(rig.disk.state().durable[..8], [2; 8]);
        },
    );
}

#[test]
fn a_write_hit_on_a_dirty_victim_is_kept() {
    let evict = |rig: &Rig| {
        let receipt = rig.start_read(blocks(4..8));
        rig.settle();
        receipt
    };
    race(
        true,
        [|rig| rig.start_write(block(0), 2), evict],
        |rig, _| {
            assert_eq!(rig.read(block(0)), [2; 8]);
        },
    );
}

#[test]
fn a_hit_survives_the_table_growing() {
    let grow = |rig: &Rig| {
        rig.device.cache().resize(6, |_| true).unwrap();
        rig.start_write(block(7), 7)
    };
    race(
        false,
        [|rig| rig.start_read(block(0)), grow],
        |rig, [read, _]| {
            assert_eq!((read, rig.stat(Stat::ReadHits)), (vec![1; 8], 1));
        },
    );
}
