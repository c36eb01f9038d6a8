// SPDX-License-Identifier: GPL-2.0

//! Stores with bad sectors, and stores that fail altogether.

#![cfg(not(loom))]

mod sim;

use sim::rig::*;
use v6blk_cache::*;

fn touches(bad: impl Fn(u64) -> bool + Copy) -> impl Fn(Extent) -> bool + Copy {
    move |extent| (extent.start..extent.end).any(bad)
}

fn failed_flush(rig: &Rig, fails: impl Fn(Extent) -> bool) {
    let flush = rig.start_flush();
    rig.settle_failing(fails);
    assert_eq!(flush.outcome(), Some(Err(Errno::IO)));
}

#[test]
fn a_failed_flush_has_made_the_good_blocks_durable() {
    let rig = Rig::new(8, 8, plain());
    rig.write(block(1), 1);
    rig.write(block(5), 1);
    failed_flush(&rig, touches(|sector| sector == BLOCK));
    assert_eq!(rig.disk.state().durable[40..48], [1; 8]);
}

#[test]
fn requests_succeed_as_soon_as_an_outage_is_over() {
    let rig = Rig::new(4, 8, plain());
    rig.write(blocks(0..4), 1);
    failed_flush(&rig, |_| true);
    rig.write(block(6), 2);
    assert_eq!(rig.read(blocks(5..7)), [[0; 8], [2; 8]].concat());
}
