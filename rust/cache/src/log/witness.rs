// SPDX-License-Identifier: GPL-2.0

//! The sectors by which a log knows its store, which has no metadata of ours.
//!
//! They are where a partition table is, or the superblock of ext4, XFS or btrfs. So they differ
//! between stores, and change when a filesystem is mounted for writing.

use super::{
    base::units::{Extent, SECTOR_SIZE},
    buffer::platform::Platform,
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
    pub(super) fn of_blank<P: Platform>(byte: u8) -> Self {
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

    /// Forgets the sectors that lie in `extent`, and in which `other` has the same.
    pub(super) fn forget_matches(&mut self, other: Self, extent: Extent) {
        for ((sector, ours), theirs) in Self::sectors().zip(&mut self.0).zip(other.0) {
            if *ours == theirs && (extent.start..extent.end).contains(&sector) {
                *ours = UNKNOWN;
            }
        }
    }

    /// Keeps only the sectors that `other` knows to be different.
    pub(super) fn keep_differences(&mut self, other: Self) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            if *ours == theirs || theirs == UNKNOWN {
                *ours = UNKNOWN;
            }
        }
    }

    pub(super) fn knows_nothing(self) -> bool {
        self == Self::default()
    }
}
