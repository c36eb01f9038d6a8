// SPDX-License-Identifier: GPL-2.0

//! Sectors, blocks and the masks that relate them.
//!
//! Positions are checked against a device's capacity when a request arrives, and a capacity is
//! below 2^54 sectors, so the arithmetic here has bits to spare.

use core::ops::{BitAnd, BitOr, Sub};

use super::limits::{MAX_CLUSTER, MAX_CLUSTER_BYTES};

/// Bytes in the block layer's unit of position.
pub const SECTOR_SIZE: usize = 512;

/// The number of a buffer-sized piece of a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block(pub u64);

impl Block {
    pub(crate) fn plus(self, blocks: u32) -> Self {
        Self(self.0 + u64::from(blocks))
    }

    pub(crate) fn next(self) -> Self {
        self.plus(1)
    }

    /// How far this lies past `earlier`; 0 if it does not.
    pub(crate) fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The sectors from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first sector.
    pub start: u64,
    /// The sector after the last.
    pub end: u64,
}

impl Extent {
    /// The length in sectors.
    pub fn sectors(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// The length in bytes.
    pub fn bytes(self) -> u64 {
        self.sectors().saturating_mul(SECTOR_SIZE as u64)
    }

    /// Whether it has no sector.
    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }
}

/// A set of the sectors of one block, a bit each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mask(pub(crate) u16);

impl Mask {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub(crate) fn sectors(self) -> u32 {
        self.0.count_ones()
    }

    /// The lowest run of adjacent sectors, as its first sector and its length.
    fn first_run(self) -> (u32, u32) {
        let first = self.0.trailing_zeros();
        (first, (u32::from(self.0) >> first).trailing_ones())
    }

    /// Each run of adjacent sectors, from the lowest up.
    pub(crate) fn runs(mut self) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            // Adding its lowest bit carries through the lowest run.
            let rest = Self(self.0 & self.0.wrapping_add(self.0 & self.0.wrapping_neg()));
            Some(core::mem::replace(&mut self, rest) - rest).filter(|run| !run.is_empty())
        })
    }

    /// The lowest run, as an offset into the buffer and a length, in bytes.
    pub(crate) fn bytes(self) -> (usize, usize) {
        let (first, len) = self.first_run();
        (first as usize * SECTOR_SIZE, len as usize * SECTOR_SIZE)
    }
}

impl BitOr for Mask {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Mask {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Mask {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// The size of a buffer: a power of two from 512 to 8192 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize {
    /// The base 2 logarithm of the sectors in a block.
    shift: u8,
    all: Mask,
}

impl BlockSize {
    /// 4096 bytes.
    pub const DEFAULT: Self = Self::with_shift(3);

    const fn with_shift(shift: u8) -> Self {
        let all = Mask(((1u32 << (1 << shift)) - 1) as u16);
        Self { shift, all }
    }

    /// `None` unless `bytes` is one of the sizes.
    pub fn new(bytes: u64) -> Option<Self> {
        (0..=4)
            .map(Self::with_shift)
            .find(|size| u64::from(size.bytes()) == bytes)
    }

    /// The size in bytes.
    pub fn bytes(self) -> u32 {
        (SECTOR_SIZE as u32).wrapping_shl(self.shift.into())
    }

    pub(crate) fn sectors(self) -> u64 {
        1u64.wrapping_shl(self.shift.into())
    }

    /// The most blocks in one transfer.
    pub fn cluster_limit(self) -> u32 {
        MAX_CLUSTER.min(self.fitting(MAX_CLUSTER_BYTES) as u32)
    }

    /// How many whole blocks `bytes` make.
    pub(crate) fn fitting(self, bytes: u64) -> u64 {
        (bytes / SECTOR_SIZE as u64).wrapping_shr(self.shift.into())
    }

    pub(crate) fn block_of(self, sector: u64) -> Block {
        Block(sector.wrapping_shr(self.shift.into()))
    }

    pub(crate) fn start_of(self, block: Block) -> u64 {
        block.0.wrapping_shl(self.shift.into())
    }

    /// The block after the last one that `extent` touches.
    pub(crate) fn block_after(self, extent: Extent) -> Block {
        self.block_of(extent.end.saturating_add(self.sectors() - 1))
    }

    pub(crate) fn blocks_of(self, extent: Extent) -> core::ops::Range<Block> {
        self.block_of(extent.start)..self.block_after(extent)
    }

    pub(crate) fn blocks_in(self, extent: Extent) -> u64 {
        self.block_after(extent).since(self.block_of(extent.start))
    }

    /// Whether `extent` covers no block in part.
    pub(crate) fn is_whole(self, extent: Extent) -> bool {
        self.fitting(extent.bytes()) == self.blocks_in(extent)
    }

    /// The sectors of `block` that lie in `extent`.
    #[inline(always)]
    pub(crate) fn mask(self, block: Block, extent: Extent) -> Mask {
        let (start, sectors) = (self.start_of(block), self.sectors());
        if extent.start <= start && start.wrapping_add(sectors) <= extent.end {
            return self.all();
        }
        let below =
            |sector: u64| Mask(((1u32 << sector.saturating_sub(start).min(sectors)) - 1) as u16);
        below(extent.end) - below(extent.start)
    }

    /// Every sector of a block.
    #[inline(always)]
    pub(crate) fn all(self) -> Mask {
        self.all
    }

    /// Where the lowest run of `mask` in `block` lies on the device.
    #[inline(always)]
    pub(crate) fn first_run(self, block: Block, mask: Mask) -> Extent {
        let (first, len) = if mask == self.all {
            (0, self.sectors() as u32)
        } else {
            mask.first_run()
        };
        let start = self.start_of(block) + u64::from(first);
        Extent {
            start,
            end: start + u64::from(len),
        }
    }
}

/// A device's number among those that share a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DevId(pub(crate) u8);

/// A device and one of its blocks, in a word that can be read atomically.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(pub(crate) u64);

impl Key {
    /// The key of an unassigned buffer. Its device is none that exists.
    pub(crate) const NONE: Self = Self(u64::MAX);
    const BLOCK_BITS: u32 = 56;

    pub(crate) fn new(dev: DevId, block: Block) -> Self {
        Self((u64::from(dev.0) << Self::BLOCK_BITS) | block.0)
    }

    pub(crate) fn dev(self) -> DevId {
        DevId((self.0 >> Self::BLOCK_BITS) as u8)
    }

    pub(crate) fn block(self) -> Block {
        Block(self.0 & ((1 << Self::BLOCK_BITS) - 1))
    }

    /// That of a nearby block. Before block 0 it is one that no buffer is hashed under.
    pub(crate) fn step(self, blocks: i32) -> Self {
        Self(self.0.wrapping_add_signed(blocks.into()))
    }

    /// A hash in which every bit depends on every bit of the key.
    pub(crate) fn scramble(self) -> u64 {
        let round = |x: u64| (x ^ (x >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = round(round(self.0.wrapping_add(1)));
        mixed ^ (mixed >> 32)
    }
}

/// The index of a buffer in its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BufId(pub(crate) u32);

impl BufId {
    /// Past the end of every table, so looking it up gives `None`.
    pub(crate) const NONE: Self = Self(u32::MAX);
}
