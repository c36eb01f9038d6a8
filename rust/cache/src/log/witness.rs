// SPDX-License-Identifier: GPL-2.0

//! The sectors by which a log knows its store, which has no metadata of ours.
//!
//! They are where a partition table is, or the superblock of ext4, XFS or btrfs. So they differ
//! between stores, and change when a filesystem is mounted for writing.

use super::{
    base::{
        ops::Op,
        units::{Extent, SECTOR_SIZE},
    },
    buffer::platform::Platform,
    format::Change,
};

const SECTORS: [u64; 5] = [0, 1, 2, 3, 128];
const UNKNOWN: u64 = 0;

/// The checksum of each of those sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Witness(pub(super) [u64; SECTORS.len()]);

impl Witness {
    pub(super) fn sectors() -> impl Iterator<Item = u64> {
        SECTORS.into_iter()
    }

    pub(super) fn is_in(extent: Extent) -> bool {
        Self::sectors().any(|sector| (extent.start..extent.end).contains(&sector))
    }

    /// That of a store in which every byte is `byte`.
    fn of_blank<P: Platform>(byte: u8) -> Self {
        Self([P::checksum(&[byte; SECTOR_SIZE], 0); SECTORS.len()])
    }

    /// Notes that `extent` holds `data`, or else something that is not known.
    pub(super) fn note<P: Platform>(&mut self, extent: Extent, data: &[u8]) {
        for (sector, checksum) in Self::sectors().zip(&mut self.0) {
            if (extent.start..extent.end).contains(&sector) {
                let mut sectors = data.chunks_exact(SECTOR_SIZE);
                let bytes = sectors.nth((sector - extent.start) as usize);
                *checksum = bytes.map_or(UNKNOWN, |bytes| P::checksum(bytes, 0));
            }
        }
    }

    /// Forgets the sectors for which `forgets` is true, given ours and the same one of `other`.
    fn forget(&mut self, other: Self, forgets: impl Fn(u64, u64) -> bool) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            if forgets(*ours, theirs) {
                *ours = UNKNOWN;
            }
        }
    }

    /// The sectors that lie in `extent`, and no others.
    fn within(mut self, extent: Extent) -> Self {
        for (sector, checksum) in Self::sectors().zip(&mut self.0) {
            if !(extent.start..extent.end).contains(&sector) {
                *checksum = UNKNOWN;
            }
        }
        self
    }
}

/// Sees whether the witness sectors of a store are as a log can have left them.
pub(super) struct Trial {
    /// Those that have no version which the log knows or allows.
    unexplained: Witness,
    /// Those that are not blank, and the ones among them that have no version which the log knows.
    marked: Witness,
    unknown: Witness,
}

impl Trial {
    /// For a store that has `found`, and had `at_tail` before the log's changes.
    pub(super) fn new<P: Platform>(found: Witness, at_tail: Witness) -> Self {
        let mut marked = found;
        for byte in [0, 0xff] {
            marked.forget(Witness::of_blank::<P>(byte), |ours, blank| ours == blank);
        }
        let mut trial = Self {
            unexplained: found,
            marked,
            unknown: marked,
        };
        trial.unexplained.forget(at_tail, |_, was| was == UNKNOWN);
        trial.allow(at_tail);
        trial
    }

    fn allow(&mut self, version: Witness) {
        for sectors in [&mut self.unexplained, &mut self.unknown] {
            sectors.forget(version, |ours, theirs| ours == theirs);
        }
    }

    /// Takes in a change that may have reached the store.
    pub(super) fn hear<P: Platform>(&mut self, Change { op, extent, data }: Change<'_>) {
        let mut written = Witness::default();
        match op {
            Op::Write => written.note::<P>(extent, data),
            Op::Zero => written = Witness::of_blank::<P>(0).within(extent),
            // A discarded sector can read as anything, and on an encrypted disk it does.
            _ => self.unexplained.note::<P>(extent, &[]),
        }
        self.allow(written);
    }

    /// Whether it is the log's store, unless the sectors do not show that.
    pub(super) fn verdict(&self) -> Option<bool> {
        if self.unexplained != Witness::default() {
            return Some(false);
        }
        (self.unknown != self.marked).then_some(true)
    }
}
