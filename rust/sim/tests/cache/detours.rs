// SPDX-License-Identifier: GPL-2.0

//! Read misses that go around a saturated lock.

use std::sync::Arc;

use v6blk_cache::*;
use v6blk_sim::{clock, host::*, rig::*, work};

/// Blocks from this one on are far from those that `saturated` reads.
const FAR: u64 = 512;

fn crowded(policy: Policy) -> Arc<Rig> {
    let rig = Arc::new(Rig::new(256, 2 * FAR, Settings { policy, ..plain() }));
    rig.disk.state().current.fill(5);
    CONTENDED.set(false);
    rig.read(block(0));
    rig.crowd(block(0), block(FAR - 2));
    rig
}

/// How many misses go through the cache before one goes around it.
fn first_around(rig: &Rig) -> Option<usize> {
    (1..100).position(|number| {
        rig.read(block(number));
        work::take().holds == 0
    })
}

/// A crowded device whose lock the caller has found taken, until it goes around it.
fn saturated() -> Arc<Rig> {
    let rig = crowded(Policy::Lru);
    CONTENDED.set(true);
    assert_eq!(first_around(&rig), Some(16));
    rig
}

#[test]
fn a_crowd_takes_them_only_if_the_lock_is_taken() {
    for policy in Policy::ALL {
        for taken in [false, true] {
            let rig = crowded(policy);
            CONTENDED.set(taken);
            assert_eq!(first_around(&rig).is_some(), taken);
        }
    }
}

#[test]
fn a_detour_takes_no_hold_of_the_lock_and_is_counted() {
    let rig = saturated();
    work::take();
    assert_eq!(rig.read(blocks(FAR..FAR + 2)), [5; 16]);
    assert_eq!(work::take().holds, 0);
    let stats = [Stat::Bypassed, Stat::BackingReads, Stat::BackingReadBytes];
    // With the 18 misses and the detour that `saturated` has made.
    assert_eq!(stats.map(|stat| rig.stat(stat)), [3, 20, 21 * 4096]);
}

#[test]
fn a_lone_submitter_takes_none_even_as_it_moves() {
    let rig = Rig::new(256, 2 * FAR, plain());
    CONTENDED.set(true);
    for number in 0..2 * FAR {
        CPU.set(number as usize % CPUS);
        rig.read(block(number));
    }
    assert_eq!(rig.stat(Stat::Bypassed), 0);
}

#[test]
fn they_cease_with_the_crowd() {
    let rig = saturated();
    clock::advance(clock::ms(20));
    rig.read(block(FAR));
    assert_eq!(rig.stat(Stat::Bypassed), 1);
}

#[test]
fn none_passes_a_dirty_block() {
    let rig = saturated();
    rig.write(block(FAR), 7);
    assert_eq!(
        rig.read(blocks(FAR - 1..FAR + 1)),
        [[5; 8], [7; 8]].concat()
    );
}

#[test]
fn one_that_is_turned_down_or_fails_starts_again_in_the_cache() {
    let rig = saturated();
    let reads = [FAR, FAR + 2].map(|number| rig.start_read(block(number)));
    rig.refuse(0);
    rig.finish(0, |_| true);
    assert_eq!(reads.map(|read| rig.complete(read)), [[5; 8]; 2]);
    let stats = [Stat::Bypassed, Stat::ReadMisses, Stat::ReadErrors];
    assert_eq!(stats.map(|stat| rig.stat(stat)), [1, 18 + 2, 1]);
    assert!(rig.device.is_idle());
}

#[test]
fn a_pause_of_the_store_waits_for_them_and_lets_none_begin() {
    let rig = saturated();
    let _before = rig.start_read(block(FAR));
    rig.device.pause_store();
    let after = rig.start_read(block(FAR + 2));
    assert!(!rig.device.is_store_idle());
    rig.settle();
    assert!(rig.device.is_store_idle() && after.outcome().is_none());
    rig.device.resume_store();
    rig.complete(after);
}
