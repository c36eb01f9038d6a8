// SPDX-License-Identifier: GPL-2.0

//! One promise at a time, with the disk and the worker driven by hand.

use std::sync::Arc;

use v6blk_cache::*;
use v6blk_sim::{clock, host::*, rig::*, work};

fn later(ms: u64) {
    clock::advance(clock::ms(ms));
}

#[test]
fn a_hit_ends_inside_submit() {
    let rig = Rig::new(4, 8, plain());
    rig.read(block(1));
    assert_eq!(rig.start_read(block(1)).outcome(), Some(Ok(())));
    assert_eq!(rig.start_write(block(1), 7).outcome(), Some(Ok(())));
    assert_eq!(rig.start_write(block(1), 8).outcome(), Some(Ok(())));
    assert!(!answer(&rig.bells.worker));
}

#[test]
fn a_miss_starts_its_own_read_and_the_worker_repeats_one_that_is_turned_down() {
    let rig = Rig::new(8, 8, plain());
    rig.disk.state().current.fill(5);
    let reader = rig.start_read(blocks(1..3));
    assert_eq!(rig.disk.pending(), 1);
    assert!(!answer(&rig.bells.worker));

    rig.refuse(0);
    assert_eq!(rig.complete(reader), [5; 16]);
    assert_eq!(
        (rig.stat(Stat::BackingReads), rig.stat(Stat::ReadErrors)),
        (1, 0)
    );
}

/// A device of 32 blocks on which two submitters have just been seen at once.
fn crowded(settings: Settings) -> Arc<Rig> {
    let rig = Arc::new(Rig::new(16, 32, settings));
    rig.read(block(20));
    rig.crowd(block(20), block(30));
    rig
}

#[test]
fn a_lone_submitters_further_misses_are_left_to_the_worker() {
    let rig = Rig::new(8, 8, plain());
    let _readers = [1, 5].map(|n| rig.start_read(block(n)));
    assert_eq!(rig.disk.pending(), 1);
    rig.work();
    assert_eq!(rig.disk.pending(), 2);
}

#[test]
fn a_crowd_of_submitters_start_their_own_io_however_much_is_in_flight() {
    for mode in [Mode::WriteThrough, Mode::WriteAround] {
        let rig = crowded(Settings { mode, ..plain() });
        let _readers = [1, 5].map(|n| rig.start_read(block(n)));
        let writers = [9, 13].map(|n| rig.start_write(block(n), 7));
        assert_eq!(rig.disk.pending(), 4);
        assert!(!answer(&rig.bells.worker));

        rig.refuse(3);
        writers
            .into_iter()
            .for_each(|write| drop(rig.complete(write)));
        assert_eq!(rig.disk.state().current[104..112], [7; 8]);
        assert_eq!(rig.stat(Stat::WriteErrors), 0);
    }
}

#[test]
fn a_miss_does_not_pass_one_that_the_store_has_turned_down() {
    let rig = crowded(plain());
    let _readers = [1, 3].map(|n| rig.start_read(block(n)));
    rig.refuse(1);
    let _last = rig.start_read(block(5));
    assert_eq!(rig.disk.pending(), 1);
    rig.work();
    assert_eq!(rig.disk.pending(), 3);
}

#[test]
fn eagain_for_the_worker_is_an_error_like_any_other() {
    let rig = Rig::new(4, 8, plain());
    rig.disk.state().sleeps = true;
    let reader = rig.start_read(block(1));
    assert_eq!(rig.disk.pending(), 0);
    rig.work();
    let (tag, _) = rig.disk.finish(0, |_| true);
    rig.answer(tag, Err(Errno::AGAIN));
    rig.work();
    assert_eq!(reader.outcome(), Some(Err(Errno::IO)));
}

#[test]
fn a_partial_write_needs_no_read_and_only_its_sectors_are_written() {
    let rig = Rig::new(4, 8, plain());
    rig.write(9..11, 1);
    rig.write(13..14, 2);
    assert_eq!(rig.stat(Stat::BackingReads), 0);
    assert_eq!(rig.read(block(1)), [0, 1, 1, 0, 0, 2, 0, 0]);
    rig.flush();
    assert_eq!(rig.writes(), [9..11, 13..14]);
}

#[test]
fn write_back_is_clustered_and_ascending() {
    let rig = Rig::new(64, 64, plain());
    for number in [40, 7, 21, 5, 20, 6, 22] {
        rig.write(block(number), 1);
    }
    rig.flush();
    assert_eq!(rig.writes(), [blocks(5..8), blocks(20..23), block(40)]);
}

#[test]
fn waiters_are_handed_a_buffer_in_order_and_one_at_a_time() {
    let rig = Rig::new(4, 8, plain());
    let reader = rig.start_read(block(0));
    let writers: Vec<_> = (1..=32)
        .map(|value| rig.start_write(block(0), value))
        .collect();
    rig.work();
    assert_eq!(rig.stat(Stat::BuffersShared), 1);
    rig.finish(0, |_| false);
    for served in 1..=32 {
        rig.device.work_once(&rig.disk);
        let ended: Vec<bool> = writers
            .iter()
            .map(|writer| writer.outcome().is_some())
            .collect();
        assert_eq!(
            ended,
            (0..32).map(|index| index < served).collect::<Vec<_>>()
        );
    }
    assert_eq!(rig.complete(reader), [0; 8]);
    assert_eq!(rig.read(block(0)), [32; 8]);
    assert_eq!(
        (rig.stat(Stat::WaitsBusy), rig.stat(Stat::Handoffs)),
        (32, 32)
    );
}

#[test]
fn a_miss_gets_a_buffer_although_others_keep_all_of_them_busy() {
    let rig = Rig::new(
        4,
        8,
        Settings {
            mode: Mode::WriteThrough,
            ..plain()
        },
    );
    let start = |index: usize| rig.start_write(block(index as u64 % 4), 1);
    let mut hogs: Vec<_> = (0..32).map(start).collect();
    let miss = rig.start_read(block(7));
    for _ in 0..2000 {
        rig.device.work_once(&rig.disk);
        if rig.disk.pending() > 0 {
            rig.finish(0, |_| false);
        }
        for (index, hog) in hogs.iter_mut().enumerate() {
            if hog.outcome().is_some() {
                *hog = start(index);
            }
        }
    }
    assert_eq!(miss.outcome(), Some(Ok(())));
}

#[test]
fn reads_hit_and_misses_go_around_while_every_buffer_waits_for_the_store() {
    let settings = Settings {
        dirty_percent: 100,
        ..plain()
    };
    let rig = Rig::new(4, 8, settings);
    rig.write(blocks(0..4), 1);
    let (write, miss) = (rig.start_write(block(6), 2), rig.start_read(block(7)));
    rig.work();
    for _ in 0..1000 {
        assert_eq!(rig.start_read(blocks(0..4)).outcome(), Some(Ok(())));
    }
    rig.finish(1, |_| false);
    rig.work();
    assert_eq!((write.outcome(), miss.outcome()), (None, Some(Ok(()))));
    rig.complete(write);
}

#[test]
fn a_dirty_victim_is_written_and_the_next_buffer_taken() {
    let rig = Rig::new(8, 64, plain());
    rig.write(block(0), 1);
    (1..8).for_each(|number| drop(rig.read(block(number * 2))));
    assert_eq!(rig.start_write(block(40), 2).outcome(), Some(Ok(())));
    rig.settle();
    assert_eq!(rig.writes(), [block(0)]);
    assert_eq!(rig.stat(Stat::WritebackEvict), 1);
}

#[test]
fn a_flush_waits_for_writes_in_flight_but_not_for_later_ones() {
    let rig = Rig::new(
        8,
        64,
        Settings {
            age_ms: 0,
            ..plain()
        },
    );
    rig.write(block(0), 1);
    rig.device.bdflush();
    rig.work();
    let flush = rig.start_flush();
    rig.start_write(block(5), 2);
    rig.work();
    assert_eq!((flush.outcome(), rig.disk.pending()), (None, 1));
    rig.complete(flush);
    assert_eq!(rig.disk.state().durable[..8], [1; 8]);
    assert_eq!(rig.device.health(), Health::Dirty);
}

#[test]
fn bdflush_writes_what_is_old_and_wakes_for_the_dirty_share() {
    let rig = Rig::new(10, 64, plain());
    rig.write(block(0), 1);
    later(29_999);
    rig.write(block(2), 1);
    assert_eq!(rig.device.bdflush(), 5000);
    rig.settle();
    assert_eq!(rig.writes(), []);
    later(1);
    rig.device.bdflush();
    rig.settle();
    assert_eq!(rig.writes(), [block(0)]);

    rig.write(blocks(10..13), 1);
    assert!(!answer(&rig.bells.bdflush));
    rig.write(block(20), 1);
    assert!(answer(&rig.bells.bdflush));
    rig.device.bdflush();
    rig.settle();
    assert_eq!(
        (
            rig.stat(Stat::WritebackAge),
            rig.stat(Stat::WritebackPressure)
        ),
        (1, 5)
    );
}

#[test]
fn failed_writes_stay_dirty_and_are_retried_with_back_off() {
    let rig = Rig::new(4, 8, plain());
    rig.write(blocks(0..4), 1);
    let (flush, miss) = (rig.start_flush(), rig.start_read(block(7)));
    rig.settle_failing(|_| true);
    assert_eq!([flush.outcome(), miss.outcome()], [Some(Err(Errno::IO)); 2]);
    assert_eq!(rig.device.health(), Health::Failing);
    assert_eq!(rig.read(blocks(0..4)), [1; 32]);

    let retry = |fails: bool| {
        let sleep = rig.device.bdflush();
        rig.settle_failing(|_| fails);
        later(sleep.into());
        sleep
    };
    assert_eq!([true; 7].map(retry), [100, 200, 400, 800, 1600, 3200, 3200]);
    retry(false);
    assert_eq!(rig.device.health(), Health::Clean);
    assert_eq!(rig.disk.state().current[..32], [1; 32]);
}

#[test]
fn a_bad_sector_costs_only_its_own_block() {
    let is_bad = |extent: Extent| (extent.start..extent.end).contains(&(20 * BLOCK));
    let rig = Rig::new(256, 64, Settings::default());
    for number in 0..40 {
        let read = rig.start_read(block(number));
        rig.settle_failing(is_bad);
        assert_eq!(
            read.outcome().unwrap().is_err(),
            number == 20,
            "block {number}"
        );
    }
    rig.write(blocks(0..40), 1);
    for _ in 0..2 {
        rig.start_flush();
        rig.settle_failing(is_bad);
    }
    assert_eq!(rig.stat(Stat::BuffersDirty), 1);
}

#[test]
fn a_stalled_device_leaves_its_neighbour_a_working_cache() {
    let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, 64).unwrap());
    let stalled = Rig::on(&cache, 8000, plain());
    stalled.read(blocks(0..100));
    let other = Rig::on(&cache, 8000, plain());
    let hog = stalled.start_write(blocks(0..500), 1);
    stalled.work();
    other.write(blocks(0..200), 2);
    other.read(blocks(300..308));
    other.device.reset_stats();
    other.read(blocks(300..308));
    assert_eq!((other.stat(Stat::ReadHits), hog.outcome()), (8, None));
}

#[test]
fn a_scan_cannot_take_a_neighbours_fair_share() {
    let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, 64).unwrap());
    let [quiet, scanner] = [(); 2].map(|()| Rig::on(&cache, 8000, plain()));
    quiet.read(blocks(0..32));
    scanner.read(blocks(0..1000));
    quiet.read(blocks(0..32));
    assert_eq!(quiet.stat(Stat::ReadHits), 32);
}

#[test]
fn a_block_that_is_rewritten_under_write_back_reaches_the_disk_in_order() {
    for fails in [false, true] {
        let rig = Rig::new(64, 8, plain());
        rig.write(block(0), 1);
        let flush = rig.start_flush();
        assert_eq!(rig.start_write(2..4, 2).outcome(), Some(Ok(())));
        let merged = [1, 1, 2, 2, 1, 1, 1, 1];
        assert_eq!(rig.start_read(block(0)).values(), merged);

        let second = rig.start_flush();
        rig.work();
        assert_eq!(rig.disk.pending(), 1);
        rig.finish(0, |_| fails);
        rig.complete(second);
        assert_eq!(flush.outcome().unwrap().is_err(), fails);
        assert_eq!(rig.disk.state().durable[..8], merged);
        assert_eq!(rig.stat(Stat::BuffersFree), 63);
    }
}

#[test]
fn a_flush_waits_for_the_writes_before_it_and_for_no_others() {
    let rig = Rig::new(256, 256, plain());
    let flushes = [0, 2, 4].map(|number| {
        assert_eq!(rig.start_write(block(number), 1).outcome(), Some(Ok(())));
        let flush = rig.start_flush();
        rig.work();
        flush
    });
    assert_eq!(rig.start_write(block(6), 1).outcome(), Some(Ok(())));
    assert_eq!(rig.writes(), [0, 2, 4].map(block), "none waits to begin");
    let ended = || flushes.each_ref().map(|flush| flush.outcome().is_some());
    // The second block, then the first, and then each of the store's flushes.
    for (index, expected) in [(1, 0), (0, 0), (1, 2)] {
        rig.finish(index, |_| false);
        rig.work();
        assert_eq!(ended(), [0, 1, 2].map(|n| n < expected));
    }
}

#[test]
fn a_flush_does_not_wait_for_a_write_that_itself_waits_for_the_store() {
    let settings = Settings {
        mode: Mode::WriteThrough,
        ..plain()
    };
    let rig = Rig::new(256, 256, settings);
    rig.write(block(0), 1);
    let (write, flush) = (rig.start_write(blocks(8..108), 2), rig.start_flush());
    rig.work();
    assert_eq!(rig.writes(), [block(0), blocks(8..108)]);
    rig.finish(1, |_| false);
    rig.work();
    assert_eq!((write.outcome(), flush.outcome()), (None, Some(Ok(()))));
}

#[test]
fn more_flushes_than_there_are_rounds_each_cover_their_write() {
    let rig = Rig::new(512, 512, plain());
    let flushes = (0..150).map(|number| {
        assert_eq!(
            rig.start_write(block(2 * number), 1).outcome(),
            Some(Ok(()))
        );
        rig.start_flush()
    });
    let flushes: Vec<_> = flushes.collect();
    rig.work();
    while flushes.iter().any(|flush| flush.outcome().is_none()) {
        rig.finish(rig.disk.pending() - 1, |_| false);
        rig.work();
        for (number, flush) in flushes.iter().enumerate() {
            assert!(flush.outcome().is_none() || rig.disk.state().durable[16 * number] == 1);
        }
    }
}

#[test]
fn fua_goes_down_as_fua_with_no_flush() {
    let settings = Settings {
        store_fua: true,
        ..plain()
    };
    let (rig, fua) = (
        Rig::new(8, 8, settings),
        Flags {
            fua: true,
            ..Flags::default()
        },
    );
    rig.complete(rig.submit(Op::Write, fua, block(1), 1));
    assert_eq!(rig.disk.state().durable[8..16], [1; 8]);
    rig.flush();
    assert_eq!(rig.disk.state().log.len(), 1);
}

#[test]
fn an_image_is_written_through_and_flushed_once() {
    let settings = Settings {
        powering_down: true,
        writing_image: true,
        ..plain()
    };
    let rig = Rig::new(64, 64, settings);
    (0..8).for_each(|number| rig.write(block(number), 7));
    assert_eq!(rig.disk.state().current[..64], [7; 64]);
    assert_eq!(rig.disk.state().durable[..64], [0; 64]);
    rig.flush();
    assert_eq!(rig.disk.state().durable[..64], [7; 64]);
}

#[test]
fn a_lone_miss_and_a_lone_fsync_need_no_worker() {
    let rig = Rig::new(8, 8, plain());
    rig.disk.state().answers_in_thread = true;
    let read = rig.start_read(block(1));
    rig.finish(0, |_| false);
    rig.start_write(block(2), 1);
    let flush = rig.start_flush();
    (0..2).for_each(|_| rig.finish(0, |_| false));
    assert_eq!([read.outcome(), flush.outcome()], [Some(Ok(())); 2]);
    assert!(!answer(&rig.bells.worker));
}

#[test]
fn a_read_costs_one_backing_read_a_mib_whatever_is_cached() {
    for policy in Policy::ALL {
        let rig = Rig::new(4096, 1024, Settings { policy, ..plain() });
        rig.disk.state().current.fill(1);
        let mut expected = vec![1; 8192];
        for number in (1..1024).step_by(3) {
            let sectors = number * BLOCK..(number + 1) * BLOCK;
            rig.write(sectors.clone(), 2);
            expected[sectors.start as usize..sectors.end as usize].fill(2);
        }
        assert_eq!(rig.read(blocks(0..1024)), expected);
        assert_eq!(rig.stat(Stat::BackingReads), 4, "{policy:?}");
    }
}

#[test]
fn a_hit_under_s3fifo_never_takes_the_caches_lock() {
    let rig = Rig::new(
        64,
        64,
        Settings {
            policy: Policy::S3Fifo,
            ..plain()
        },
    );
    rig.write(blocks(0..16), 1);
    work::take();
    for number in 0..10_000 {
        CPU.set(number as usize % CPUS);
        rig.start_read(block(number % 16));
        rig.start_write(block(number % 16), 2);
    }
    assert_eq!(work::take().holds, 0);
    assert_eq!(
        [Stat::ReadHits, Stat::WriteHits].map(|stat| rig.stat(stat)),
        [10_000; 2]
    );
}

#[test]
fn a_shrink_keeps_the_warmest_blocks_wherever_their_buffers_are() {
    let rig = Rig::new(256, 256, plain());
    rig.write(blocks(0..20), 1);
    rig.read(blocks(20..240));
    rig.write(blocks(240..256), 2);
    let shrunk = rig.device.cache().resize(64, |_| {
        rig.settle();
        true
    });
    assert_eq!((shrunk, rig.writes()), (Ok(()), vec![blocks(0..20)]));
    rig.device.reset_stats();
    assert_eq!(
        rig.read(blocks(192..256)),
        [[0].repeat(384), [2].repeat(128)].concat()
    );
    assert_eq!(rig.stat(Stat::ReadHits), 64);
}

#[test]
fn a_short_last_block_gains_its_other_sectors_when_the_device_grows() {
    for read_has_ended in [false, true] {
        let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, 4).unwrap());
        let mut rig = Rig::on(&cache, 3, plain());
        rig.disk = v6blk_sim::disk::Disk::new(16);
        rig.disk.state().current = (0..16).collect();
        let first = rig.start_read(0..3);
        if read_has_ended {
            rig.settle();
        }
        assert_eq!(rig.start_read(0..4).outcome(), Some(Err(Errno::IO)));
        rig.device.grow(16);
        assert_eq!(rig.read(0..16), Vec::from_iter(0..16));
        assert_eq!(first.values(), [0, 1, 2]);
    }
}
