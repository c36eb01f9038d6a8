// SPDX-License-Identifier: GPL-2.0

//! Giving memory back, and taking it again.

use std::{ops::Range, sync::Arc};

use v6blk_cache::*;
use v6blk_sim::rig::{block, blocks, plain, Rig};

const CHUNK_BYTES: u64 = CHUNK_BUFFERS as u64 * 4096;

fn read_each(rig: &Rig, numbers: impl Iterator<Item = u64>) {
    numbers.for_each(|number| _ = rig.read(block(number)));
}

fn cached(rig: &Rig) -> Vec<u64> {
    rig.buffers().iter().map(|record| record.block.0).collect()
}

fn list(numbers: Range<u64>) -> Vec<u64> {
    numbers.collect()
}

#[test]
fn the_coldest_blocks_go_wherever_their_buffers_lie() {
    let rig = Rig::new(512, 1024, plain());
    let cache = rig.device.cache();
    let shuffled = |turns: Range<u64>| turns.map(|turn| turn * 149 % 512);
    read_each(&rig, (0..512).chain(shuffled(0..512)));
    assert_eq!(rig.stat(Stat::ReadHits), 512);

    assert_eq!(cache.reclaim(192, 0), 3 * CHUNK_BYTES);
    assert_eq!(cached(&rig), Vec::from_iter(shuffled(192..512)));
    assert_eq!((cache.present(), cache.nbuf()), (320, 512));

    assert_eq!(cache.reclaim(u32::MAX, 100), 3 * CHUNK_BYTES);
    assert_eq!(cached(&rig), Vec::from_iter(shuffled(384..512)));
    assert_eq!(cache.reclaimable(100), 0);
}

#[test]
fn dirty_blocks_stay_and_a_stalled_store_is_not_waited_for() {
    let rig = Rig::new(512, 1024, plain());
    let cache = rig.device.cache();
    read_each(&rig, 0..512);
    rig.write(blocks(448..512), 7);
    read_each(&rig, 0..448);

    rig.device.pause_store();
    assert_eq!(cache.reclaim(u32::MAX, 0), 7 * CHUNK_BYTES);
    rig.device.resume_store();
    assert_eq!(rig.read(blocks(448..512)), [7; 512]);
    assert_eq!(rig.stat(Stat::ReadMisses), 512);
}

#[test]
fn a_buffer_under_io_keeps_only_its_own_chunk() {
    let rig = Rig::new(512, 1024, plain());
    let cache = rig.device.cache();
    read_each(&rig, 0..511);
    let last = rig.start_read(block(511));
    rig.work();

    assert_eq!(cache.reclaim(256, 0), 3 * CHUNK_BYTES);
    rig.complete(last);
    assert_eq!(cache.reclaim(0, 0), CHUNK_BYTES);
    assert_eq!(cached(&rig), list(256..512));
}

#[test]
fn the_device_with_the_most_buffers_gives_first() {
    let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, 1024).unwrap());
    let [small, large] = [(); 2].map(|()| Rig::on(&cache, 8192, plain()));
    read_each(&small, 0..192);
    read_each(&large, 0..832);
    cache.reclaim(512, 0);
    assert_eq!(cached(&small), list(0..192));
    assert_eq!(cached(&large), list(512..832));
}

#[test]
fn only_blocks_without_room_call_for_growth() {
    let rig = Rig::new(500, 1024, plain());
    let cache = rig.device.cache();
    cache.reclaim(u32::MAX, 128);
    let before = cache.demand();
    read_each(&rig, (0..128).chain(0..128));
    assert_eq!(cache.demand().since(before), 0);
    read_each(&rig, 128..200);
    assert_eq!(cache.demand().since(before), 72);

    (0..9).for_each(|_| cache.regrow(()));
    read_each(&rig, 200..572);
    assert_eq!((cache.present(), cached(&rig)), (500, list(72..572)));
}

#[test]
fn a_resize_takes_memory_only_if_it_grows() {
    let rig = Rig::new(512, 1024, plain());
    let cache = rig.device.cache();
    cache.reclaim(u32::MAX, 128);
    for (nbuf, present) in [(300, 128), (100, 100), (600, 600)] {
        cache.resize(nbuf, |_| false).unwrap();
        assert_eq!((cache.nbuf(), cache.present()), (nbuf, present));
        read_each(&rig, 0..700);
    }
}
