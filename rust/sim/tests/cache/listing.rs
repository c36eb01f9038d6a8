// SPDX-License-Identifier: GPL-2.0

//! Listing the buffers of a device that is in use.

use std::collections::BTreeSet;

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{rig::*, work};

fn numbers(records: &[Record]) -> Vec<u64> {
    records.iter().map(|record| record.block.0).collect()
}

#[test]
fn a_record_says_what_the_buffer_is_doing_and_survives_as_bytes() {
    let rig = Rig::new(8, 64, plain());
    rig.read(block(1));
    rig.write(17..19, 1);
    let _waiting = [rig.start_read(block(3)), rig.start_read(block(3))];
    let seen = rig.buffers().into_iter().map(|record| {
        assert_eq!(Record::from_bytes(&record.to_bytes()), record);
        let words = record.words().collect::<Vec<_>>().join("|");
        (
            record.block.0,
            words,
            record.valid,
            record.dirty,
            record.age,
            record.waiters,
        )
    });
    let expected = [
        (1, "B_DONE".into(), 0xff, 0, 3, 0),
        (2, "B_DONE|B_DELWRI".into(), 0b110, 0b110, 2, 0),
        (3, "B_BUSY|B_READ|B_WANTED".into(), 0, 0, 0, 2),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
}

#[test]
fn the_lock_is_held_briefly_however_large_the_cache() {
    let rig = Rig::new(20_000, 20_000, plain());
    rig.read(blocks(0..20_000));
    work::take();
    assert!(numbers(&rig.buffers()).into_iter().eq(0..20_000));
    assert!(work::take().longest_hold < 1500);
}

/// Three caches get the same requests. Between those, the first is listed whole, the second by four
/// readers at their own pace, and the third not at all.
#[test]
fn a_listing_under_load_misses_nothing_and_changes_nothing() {
    for (seed, policy) in (0..30).zip(Policy::ALL.into_iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let rigs = [(); 3].map(|()| Rig::new(64, 256, Settings { policy, ..plain() }));
        let cached = || BTreeSet::from_iter(numbers(&rigs[0].buffers()));
        let begin = |bookmark| {
            (
                rigs[1].device.listing(bookmark).unwrap(),
                cached(),
                Vec::new(),
            )
        };
        let mut readers = [0, 1, 2, 3].map(begin);
        let mut finished = 0;
        for _ in 0..1500 {
            let (number, write) = (rng.u64(..60) * rng.u64(1..3), rng.u8(..4) == 0);
            let nbuf = (rng.u8(..) == 0).then(|| rng.u32(40..=64));
            for rig in &rigs {
                match write {
                    true => rig.write(block(number), 1),
                    false => drop(rig.read(block(number))),
                }
                if let Some(nbuf) = nbuf {
                    rig.flush();
                    rig.device.cache().resize(nbuf, |_| true).unwrap();
                }
            }
            let now = cached();
            for (bookmark, reader) in readers.iter_mut().enumerate() {
                let (listing, stayed, shown) = reader;
                // A shrink moves blocks to other buffers.
                stayed.retain(|block| now.contains(block) && nbuf.is_none());
                let most = rng.usize(..=bookmark + 1);
                rigs[1]
                    .device
                    .list(listing, most, |record| shown.push(record.block.0));
                if listing.is_over() {
                    let times = |block| shown.iter().filter(|&other| other == block).count();
                    assert!(stayed.iter().all(|block| times(block) == 1), "seed {seed}");
                    (*reader, finished) = (begin(bookmark), finished + 1);
                }
            }
        }
        assert!(finished > 20);
        assert_eq!(rigs[1].device.cache().audit(), Ok(()));
        assert_eq!(
            numbers(&rigs[2].buffers()),
            numbers(&rigs[1].buffers()),
            "seed {seed}"
        );
    }
}
