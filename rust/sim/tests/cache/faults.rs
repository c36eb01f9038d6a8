// SPDX-License-Identifier: GPL-2.0

//! Stores with bad sectors, and stores that fail altogether.

use v6blk_cache::*;
use v6blk_sim::rig::*;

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
fn a_write_that_began_before_a_flush_does_not_fail_it() {
    let settings = Settings {
        age_ms: 0,
        ..plain()
    };
    let rig = Rig::new(8, 8, settings);
    rig.write(block(1), 1);
    rig.device.bdflush();
    rig.work();
    let flush = rig.start_flush();
    rig.finish(0, |_| true);
    rig.settle();
    assert_eq!(flush.outcome(), Some(Ok(())));
    assert_eq!(rig.disk.state().durable[8..16], [1; 8]);
}

#[test]
fn requests_succeed_as_soon_as_an_outage_is_over() {
    let rig = Rig::new(4, 8, plain());
    rig.write(blocks(0..4), 1);
    failed_flush(&rig, |_| true);
    rig.write(block(6), 2);
    assert_eq!(rig.read(blocks(5..7)), [[0; 8], [2; 8]].concat());
}

#[test]
fn one_flush_saves_every_block_around_the_bad_sectors() {
    let rig = Rig::new(8192, 4096, plain());
    (0..8).for_each(|n| rig.write(blocks(n * 512..n * 512 + 256), 1));
    failed_flush(&rig, touches(|sector| sector % 4096 == 777));
    assert_eq!(rig.stat(Stat::BuffersDirty), 8);
    assert_eq!(rig.stat(Stat::WriteErrors), 8 * 3);
}

#[test]
fn only_the_bad_sectors_are_abandoned_however_many_they_are() {
    let settings = Settings {
        sector_size: 512,
        ..plain()
    };
    for every in [2, 7, 100, 2048] {
        let bad = move |sector: u64| sector % every == 1;
        let rig = Rig::new(4096, 1280, settings);
        rig.write(blocks(0..1280), 1);
        failed_flush(&rig, touches(bad));
        rig.submit(Op::Abandon, Flags::default(), 0..0, 0);
        rig.settle_failing(touches(bad));

        let lost = blocks(0..1280).filter(|&sector| bad(sector)).count() as u64;
        assert_eq!(rig.device.take_loss().bytes, lost * 512);
        let durable = &rig.disk.state().durable;
        assert!((0..).zip(durable).all(|(at, &value)| bad(at) || value == 1));
    }
}

#[test]
fn a_dead_store_is_not_tried_piece_by_piece_and_recovers_in_clusters() {
    let rig = Rig::new(16384, 6400, plain());
    rig.write(blocks(0..6400), 1);
    failed_flush(&rig, |_| true);
    assert!(rig.stat(Stat::WriteErrors) < 1000);
    rig.flush();
    assert!(rig.stat(Stat::BackingWrites) < 32, "for 25 MiB");
}

#[test]
fn a_bad_sector_fails_only_the_reads_that_ask_for_it() {
    for (bad, dirty) in (0..BLOCK).flat_map(|bad| (0..=BLOCK).map(move |dirty| (bad, dirty))) {
        let rig = Rig::new(8, 8, plain());
        rig.write(dirty..dirty + 1, 1);
        let ranges = (0..BLOCK).flat_map(|start| (start + 1..=BLOCK).map(move |end| start..end));
        let reads: Vec<_> = ranges.map(|at| (rig.start_read(at.clone()), at)).collect();
        rig.settle_failing(touches(|sector| sector == bad));
        for (read, sectors) in reads {
            let readable = !sectors.contains(&bad) || bad == dirty;
            assert_eq!(
                read.outcome().map(|it| it.is_ok()),
                Some(readable),
                "{sectors:?} with {bad} bad"
            );
        }
    }
}

fn write_through(nbuf: u32) -> Rig {
    let settings = Settings {
        mode: Mode::WriteThrough,
        ..plain()
    };
    Rig::new(nbuf, 64, settings)
}

#[test]
fn a_new_store_is_given_what_the_old_one_never_flushed() {
    let rig = write_through(8);
    rig.write(blocks(0..20), 1);
    rig.flush();
    rig.write(blocks(2..5), 2);
    let rewrite = rig.restart_disk();
    assert_eq!((rewrite.buffers, rewrite.lost), (3, false));
    rig.flush();
    assert_eq!(rig.disk.state().durable[16..40], [2; 24]);
}

#[test]
fn a_flush_that_straddles_a_change_of_store_covers_what_is_written_again() {
    let rig = write_through(8);
    rig.write(block(0), 1);
    rig.device.pause_store();
    let flush = rig.start_flush();
    rig.restart_disk();
    rig.complete(flush);
    assert_eq!(rig.disk.state().durable[..8], [1; 8]);
}

#[test]
fn a_read_around_the_cache_that_straddles_a_change_of_store_sees_what_is_written_again() {
    let rig = write_through(8);
    rig.write(block(1), 1);
    rig.device.pause_store();
    let around = Flags {
        swap: true,
        ..Flags::default()
    };
    let read = rig.submit(Op::Read, around, blocks(0..2), u32::MAX);
    rig.restart_disk();
    assert_eq!(rig.complete(read), [[0; 8], [1; 8]].concat());
}

#[test]
fn one_flush_fails_if_unflushed_writes_have_left_the_cache() {
    let leave: [fn(&Rig); 2] = [
        |rig| rig.write(blocks(0..9), 1),
        |rig| drop(rig.complete(rig.submit(Op::Zero, Flags::default(), block(0), 0))),
    ];
    for leave in leave {
        let rig = write_through(8);
        leave(&rig);
        assert!(rig.restart_disk().lost);
        failed_flush(&rig, |_| false);
        rig.flush();
    }
}

#[test]
fn a_write_that_overtook_one_around_the_cache_is_not_lost_in_silence() {
    let settings = Settings {
        store_fua: true,
        ..plain()
    };
    let rig = Rig::new(8, 8, settings);
    let flags = Flags {
        fua: true,
        swap: true,
        ..Flags::default()
    };
    let around = rig.submit(Op::Write, flags, block(0), 1);
    rig.work();
    // The disk has stored it, but its answer is still on the way.
    let (tag, outcome) = rig.disk.finish(0, |_| false);
    rig.device
        .configure(|settings| settings.mode = Mode::WriteThrough);
    rig.write(block(0), 2);
    rig.answer(tag, outcome);
    rig.complete(around);
    assert!(rig.restart_disk().lost);
}
