// SPDX-License-Identifier: GPL-2.0

//! What recovery accepts and refuses, and its parser under fuzzing.

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{
    host::Host,
    log::{Image, Platter},
    rig::{block, plain, Rig},
    seeds,
};

use super::world::Logged;

const RING: usize = 2 * LOG_BLOCK;
/// Each transaction of [`crashed`] takes this much.
const TRANSACTION: usize = 2 * LOG_BLOCK;

fn logged() -> Logged {
    Logged::new(
        Rig::new(64, 32, plain()),
        Geometry::new(64 << 10, 16 << 10).unwrap(),
    )
}

/// A store with 7 in block 0, and a log that has 1, 2 and 3 for those blocks, a commit for each.
fn crashed() -> (Platter, Image) {
    let log = logged();
    log.write(block(0), 7);
    log.commit();
    log.install();
    log.open(2);
    for number in 1..=3 {
        log.write(block(number), number as u32);
        log.commit();
    }
    let image = Image(log.rig.disk.state().durable.clone());
    (log.platter.into_inner(), image)
}

fn recover(platter: &mut Platter, image: &mut Image, how: Recovery) -> Report {
    recover_from_log::<Host>(platter, image, how).unwrap()
}

fn first_blocks(image: &Image) -> [u32; 4] {
    [0, 8, 16, 24].map(|sector| image.0[sector])
}

/// Checks that it is refused with nothing written, and gives the blocks after a forced replay.
fn refused(mut platter: Platter, mut image: Image, objection: Objection) -> [u32; 4] {
    let before = (platter.bytes.clone(), image.clone());
    for how in [Recovery::Check, Recovery::Replay] {
        let report = recover(&mut platter, &mut image, how);
        assert_eq!((report.objection, report.emptied), (Some(objection), false));
        assert!(before == (platter.bytes.clone(), image.clone()));
    }
    recover(&mut platter, &mut image, Recovery::Force);
    first_blocks(&image)
}

#[test]
fn a_check_writes_nothing_and_a_replay_is_made_once() {
    let (mut platter, mut image) = crashed();
    let report = recover(&mut platter, &mut image, Recovery::Check);
    assert_eq!(
        (report.transactions, report.bytes, report.emptied),
        (3, 3 * 4096, false)
    );
    assert_eq!(first_blocks(&image), [7, 0, 0, 0]);
    recover(&mut platter, &mut image, Recovery::Replay);
    assert_eq!(first_blocks(&image), [7, 1, 2, 3]);
    assert_eq!(
        recover(&mut platter, &mut image, Recovery::Replay).transactions,
        0
    );
}

#[test]
fn a_torn_last_commit_is_dropped() {
    let (mut platter, mut image) = crashed();
    platter.bytes[RING + 2 * TRANSACTION + 1000] ^= 1;
    assert!(recover(&mut platter, &mut image, Recovery::Replay).torn);
    assert_eq!(first_blocks(&image), [7, 1, 2, 0]);
}

#[test]
fn damage_before_the_last_commit_needs_force() {
    for byte in [0, 9, 17, 45, 1000] {
        let (mut platter, image) = crashed();
        platter.bytes[RING + TRANSACTION + byte] ^= 1;
        assert_eq!(refused(platter, image, Objection::Damage), [7, 1, 0, 3]);
    }
}

#[test]
fn a_repair_knows_that_the_last_commit_was_not_torn() {
    let log = logged();
    log.write(block(1), 1);
    log.commit();
    log.rig.device.strand_log();
    let (mut platter, how) = (log.platter.borrow().clone(), log.rig.device.log_recovery());
    platter.bytes[RING + 1000] ^= 1;
    let report = recover(&mut platter, &mut Image(vec![0; 256]), how);
    assert_eq!(report.objection, Some(Objection::Damage));
}

#[test]
fn a_store_that_has_changed_or_shrunk_is_refused() {
    for sector in [0, 2, 128] {
        let (platter, mut image) = crashed();
        image.0[sector] = 99;
        assert_eq!(refused(platter, image, Objection::Store)[1..], [1, 2, 3]);
    }
    let (platter, mut image) = crashed();
    image.0.truncate(255);
    assert_eq!(refused(platter, image, Objection::Region), [7, 0, 0, 0]);
}

#[test]
fn an_empty_log_that_has_been_put_to_another_use_is_foreign() {
    for copy in [0, LOG_BLOCK] {
        let (mut platter, mut image) = crashed();
        recover(&mut platter, &mut image, Recovery::Replay);
        platter.bytes[copy..][..446].fill(0);
        assert_eq!(
            read_head::<Host>(&mut platter).err(),
            Some(Unusable::Foreign)
        );
    }
}

#[test]
fn only_force_passes_over_a_block_that_cannot_be_read() {
    struct Scratched(Platter);
    impl Medium for Scratched {
        fn size(&self) -> u64 {
            self.0.size()
        }
        fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome {
            let bad = (RING + TRANSACTION + LOG_BLOCK) as u64;
            match (offset..offset + bytes.len() as u64).contains(&bad) {
                true => Err(Errno::IO),
                false => self.0.read(offset, bytes),
            }
        }
        fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
            self.0.write(offset, bytes)
        }
        fn flush(&mut self) -> Outcome {
            Ok(())
        }
    }
    let (platter, mut image) = crashed();
    let mut medium = Scratched(platter);
    let mut recover = |how| recover_from_log::<Host>(&mut medium, &mut image, how);
    assert_eq!(recover(Recovery::Replay), Err(Unusable::Log(Errno::IO)));
    assert_eq!(recover(Recovery::Force).map(|report| report.damaged), Ok(1));
    assert_eq!(first_blocks(&image), [7, 1, 0, 3]);
}

#[test]
fn a_discarded_witness_can_hold_anything_but_vouches_for_no_other_name() {
    struct Renamed(Image);
    impl Target for Renamed {
        fn name(&self) -> &[u8] {
            b"/dev/other"
        }
        fn differs_from_file(&self, _: &[u8]) -> bool {
            false
        }
        fn region(&self) -> Region {
            self.0.region()
        }
        fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
            self.0.read(sector, block)
        }
        fn apply(&mut self, _: Change<'_>) -> Outcome {
            unreachable!()
        }
        fn flush(&mut self) -> Outcome {
            unreachable!()
        }
    }
    let objections = |mut platter: Platter, mut image: Image| {
        let renamed = &mut Renamed(image.clone());
        let renamed = recover_from_log::<Host>(&mut platter, renamed, Recovery::Check).unwrap();
        [recover(&mut platter, &mut image, Recovery::Check), renamed].map(|report| report.objection)
    };
    let (platter, image) = crashed();
    assert_eq!(objections(platter, image), [None, None]);

    let log = logged();
    log.complete(log.rig.submit(Op::Discard, Flags::default(), 0..256, 0));
    let noise = Image(vec![99; 256]);
    assert_eq!(
        objections(log.platter.into_inner(), noise),
        [None, Some(Objection::Store)]
    );
}

#[test]
fn either_copy_of_the_head_will_do_and_a_later_version_is_named() {
    for (bad, expected) in [
        (&[30][..], Ok(3)),
        (&[LOG_BLOCK + 30], Ok(3)),
        (&[30, LOG_BLOCK + 30], Err(Unusable::Head)),
        (&[8, LOG_BLOCK + 8], Err(Unusable::Version(3))),
        (&[0, LOG_BLOCK], Err(Unusable::Foreign)),
    ] {
        let (mut platter, mut image) = crashed();
        bad.iter().for_each(|&byte| platter.bytes[byte] ^= 2);
        let report = recover_from_log::<Host>(&mut platter, &mut image, Recovery::Replay);
        assert_eq!(report.map(|report| report.transactions), expected);
    }
}

#[test]
fn only_a_medium_that_is_wholly_blank_is_taken() {
    for erased in [0, 0xff] {
        let mut platter = Platter::blank(MIN_LOG_BYTES);
        platter.bytes.fill(erased);
        assert!(matches!(read_head::<Host>(&mut platter), Ok(None)));
        for byte in [0, 1024, 3 << 20, MIN_LOG_BYTES as usize - 1] {
            platter.bytes[byte] ^= 1;
            assert_eq!(
                read_head::<Host>(&mut platter).err(),
                Some(Unusable::Foreign)
            );
            platter.bytes[byte] ^= 1;
        }
    }
}

#[test]
fn a_block_that_is_rewritten_goes_once_to_the_log_and_once_to_the_store() {
    let log = logged();
    for value in 1..=100 {
        log.write(block(1), value);
        if value % 50 == 0 {
            log.commit();
        }
    }
    log.install();
    assert_eq!(log.rig.stat(Stat::LogWriteBytes), 2 * TRANSACTION as u64);
    assert_eq!(log.rig.writes(), [block(1)]);
}

/// Takes whatever lies within it, since fuzzed data is not made of values.
struct Sink(Image);

impl Target for Sink {
    fn region(&self) -> Region {
        self.0.region()
    }

    fn name(&self) -> &[u8] {
        b""
    }

    fn differs_from_file(&self, _: &[u8]) -> bool {
        false
    }

    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
        self.0.read(sector, block)
    }

    fn apply(&mut self, Change { op, extent, data }: Change<'_>) -> Outcome {
        assert!(!extent.is_empty() && extent.end <= self.0 .0.len() as u64);
        assert_eq!(
            data.len() as u64,
            if op == Op::Write { extent.bytes() } else { 0 }
        );
        Ok(())
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}

/// Changes some numbers of the heads, the headers and the records, and mostly mends the checksums.
fn mutate(bytes: &mut [u8], rng: &mut Rng) {
    let get = |bytes: &[u8], at: usize| u64::from_le_bytes(bytes[at..][..8].try_into().unwrap());
    let put = |bytes: &mut [u8], at: usize, value: u64| {
        bytes[at..][..8].copy_from_slice(&value.to_le_bytes())
    };
    let starts = [0, 1, 2].map(|index| RING + index * TRANSACTION);
    for _ in 0..rng.u8(1..4) {
        let at = match rng.bool() {
            true => 8 * rng.usize(..15),
            false => rng.choice(starts).unwrap() + 8 * rng.usize(..7),
        };
        let (old, bit, any) = (get(bytes, at), 1 << rng.u32(..64), rng.u64(..));
        let values = [
            0,
            1,
            u64::MAX,
            any,
            bit,
            old ^ bit,
            old.wrapping_add(4096),
            old.wrapping_sub(1),
        ];
        put(bytes, at, rng.choice(values).unwrap());
    }
    if rng.u8(..8) > 0 {
        let identity = get(bytes, 24);
        put(bytes, 504, Host::checksum(&bytes[..504], 0));
        for at in starts {
            let len = get(bytes, at + 16).clamp(40, 4 * LOG_BLOCK as u64) as usize;
            put(
                bytes,
                at + 24,
                Host::checksum(&bytes[at + 40..at + len], identity),
            );
            put(
                bytes,
                at + 32,
                Host::checksum(&bytes[at..at + 32], identity),
            );
        }
    }
    bytes.copy_within(..LOG_BLOCK, LOG_BLOCK);
}

#[test]
fn no_log_makes_recovery_panic_or_write_outside_the_region() {
    seeds::each("LOG_SEEDS", 0..150, |seed| {
        let (mut rng, (sound, image)) = (Rng::with_seed(seed), crashed());
        for _ in 0..40 {
            let mut platter = sound.clone();
            mutate(&mut platter.bytes, &mut rng);
            let mut store = Sink(image.clone());
            if recover_from_log::<Host>(&mut platter, &mut store, Recovery::Force)
                .is_ok_and(|report| report.emptied)
            {
                let again = recover_from_log::<Host>(&mut platter, &mut store, Recovery::Check);
                assert_eq!(again.map(|report| report.transactions), Ok(0));
            }
        }
    });
}
