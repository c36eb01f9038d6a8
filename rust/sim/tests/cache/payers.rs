// SPDX-License-Identifier: GPL-2.0

//! Who is charged for the store's work, and who waits for a payer that it holds back.

use std::ops::Range;

use v6blk_cache::*;
use v6blk_sim::rig::*;

fn by(payer: u8, limited: bool) -> Flags {
    Flags {
        payer: Payer(payer),
        limited,
        ..Flags::default()
    }
}

fn charges(rig: &Rig) -> Vec<(Op, Range<u64>, u8)> {
    let all = std::mem::take(&mut rig.disk.state().charges).into_iter();
    all.map(|(op, extent, payer)| (op, extent.start / BLOCK..extent.end / BLOCK, payer.0))
        .collect()
}

#[test]
fn write_back_is_charged_to_whoever_made_the_buffer_dirty() {
    let rig = Rig::new(64, 64, plain());
    rig.complete(rig.submit(Op::Read, by(9, false), blocks(0..8), 0));
    for (payer, range) in [(1, 0..3), (2, 3..4), (63, 4..6), (2, 0..1), (0, 6..7)] {
        rig.complete(rig.submit(Op::Write, by(payer, false), blocks(range), 1));
    }
    rig.flush();
    let writes = [(0..3, 1), (3..4, 2), (4..6, 63), (6..7, 0)];
    let writes = writes.map(|(range, payer)| (Op::Write, range, payer));
    assert_eq!(
        charges(&rig),
        [&[(Op::Read, 0..8, 9)], &writes[..]].concat()
    );
}

#[test]
fn read_ahead_is_charged_to_its_stream() {
    let rig = Rig::new(1024, 4096, Settings::default());
    for number in 0..200 {
        for (payer, base) in [(1, 0), (2, 2048)] {
            rig.complete(rig.submit(Op::Read, by(payer, false), block(base + number), 0));
        }
    }
    assert!(rig.stat(Stat::ReadaheadIssued) > 300);
    let is_fair =
        |(_, range, payer): &(Op, Range<u64>, u8)| *payer == 1 + (range.start / 2048) as u8;
    assert!(charges(&rig).iter().all(is_fair));
}

#[test]
fn a_payer_that_is_held_back_for_ever_stops_nobody_else() {
    let settings = Settings {
        read_depth: 2,
        ..plain()
    };
    let rig = Rig::new(256, 4096, settings);
    let flood = |op, base: u64| -> Vec<_> {
        let start = |n: u64| rig.submit(op, by(1, true), block(base + 2 * n), 1);
        (0..400).map(start).collect()
    };
    let held = [flood(Op::Write, 1000), flood(Op::Read, 2000)];
    rig.work();
    let stuck = rig.disk.pending();
    let see_through = |receipt: std::sync::Arc<v6blk_sim::host::Receipt>| {
        rig.work();
        while rig.disk.pending() > stuck {
            rig.finish(stuck, |_| false);
            rig.work();
        }
        assert_eq!(receipt.outcome(), Some(Ok(())));
    };
    see_through(rig.start_read(blocks(0..4)));
    see_through(rig.start_write(blocks(0..4), 2));
    see_through(rig.start_flush());
    see_through(rig.submit(Op::Write, by(2, true), block(9), 3));
    assert!(held.iter().flatten().all(|one| one.outcome().is_none()));

    rig.settle();
    assert!(held
        .iter()
        .flatten()
        .all(|one| one.outcome() == Some(Ok(()))));
    assert!(rig.device.is_idle());
}
