// SPDX-License-Identifier: GPL-2.0

//! The lock-free hit path against the locked side, in every interleaving of their locks and atomics
//! with up to three preemptions, under the C11 memory model. `make test-loom` runs it.
//!
//! Besides its own check, each test fails if two uses of a buffer's data are not ordered by that model.

#![cfg(loom)]

use std::sync::Arc;

use v6blk_cache::*;
use v6blk_sim::{host::*, rig::*};

type Threads = [fn(&Rig) -> Arc<Receipt>; 2];

/// Runs two threads on a cache of four buffers, in which block 0 is the oldest and is `dirty` or
/// not. Afterwards, with no help but the wake-ups that they left, every request has succeeded.
fn race(dirty: bool, threads: Threads, check: fn(&Rig, [Vec<u32>; 2])) {
    race_after(dirty, |_| (), threads, check);
}

/// The same, once the cache is crowded and its lock saturated.
fn race_in_crowd(threads: Threads, check: fn(&Rig, [Vec<u32>; 2])) {
    let crowd = |rig: &Arc<Rig>| {
        CONTENDED.set(false);
        rig.crowd(block(1), block(4));
        CONTENDED.set(true);
    };
    race_after(false, crowd, threads, check);
}

fn race_after(
    dirty: bool,
    prepare: fn(&Arc<Rig>),
    threads: Threads,
    check: fn(&Rig, [Vec<u32>; 2]),
) {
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
            prepare(&rig);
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
fn a_read_hit_sees_all_of_the_write_that_filled_its_buffer_or_none() {
    race(
        false,
        [
            |rig| rig.start_write(block(7), 7),
            |rig| rig.start_read(block(7)),
        ],
        |_, [_, read]| assert!(is_one_of(&read, &[0, 7])),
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

#[test]
fn a_detour_ends_once_whether_its_answer_or_its_thread_comes_first() {
    let answer = |rig: &Rig| {
        rig.settle();
        rig.start_read(block(1))
    };
    race_in_crowd([|rig| rig.start_read(block(7)), answer], |rig, _| {
        assert_eq!(rig.stat(Stat::Bypassed), 1);
        assert!(rig.device.is_idle());
    });
}

#[test]
fn a_detour_never_passes_a_write_that_has_ended() {
    fn write_then_read(rig: &Rig) -> Arc<Receipt> {
        rig.start_write(48..52, 6);
        rig.start_read(blocks(5..7))
    }
    race_in_crowd(
        [write_then_read, |rig| rig.start_read(block(7))],
        |_, [read, _]| {
            assert_eq!(read[8..12], [6; 4]);
        },
    );
}

#[test]
fn no_detour_begins_once_a_paused_store_is_idle() {
    let pause = |rig: &Rig| {
        rig.device.pause_store();
        if rig.device.is_store_idle() {
            assert_eq!(rig.disk.pending(), 0);
        }
        rig.device.resume_store();
        rig.start_read(block(1))
    };
    race_in_crowd([|rig| rig.start_read(block(7)), pause], |rig, _| {
        assert!(rig.device.is_idle());
    });
}

#[test]
fn a_detour_never_passes_a_write_hit_on_a_buffer_that_has_just_become_dirty() {
    fn write_then_read(rig: &Rig) -> Arc<Receipt> {
        let write = rig.start_write(48..52, 6);
        match write.outcome() {
            Some(_) => rig.start_read(47..52),
            None => write,
        }
    }
    race_in_crowd(
        [|rig| rig.start_write(52..60, 5), write_then_read],
        |_, [_, read]| assert!(read.ends_with(&[6; 4])),
    );
}
