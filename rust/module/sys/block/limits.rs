// SPDX-License-Identifier: GPL-2.0

//! What a disk tells the block layer about itself.

use kernel::{bindings, prelude::*};

use crate::sys::helpers::*;

/// The most sectors in a read or write, and in a discard or a zeroing, unless a disk below says.
const MAX_SECTORS: u32 = 8 << 10;
const MAX_RANGE_SECTORS: u32 = 2 << 20;

/// # Safety
///
/// `bdev` must be open.
pub(in crate::sys) unsafe fn limits_of(
    bdev: *mut bindings::block_device,
) -> bindings::queue_limits {
    // SAFETY: By the caller's promise. Each field is a word, and drivers read them unlocked.
    unsafe { v6blk_bdev_limits(bdev).read_volatile() }
}

pub(crate) struct QueueLimits(pub(super) bindings::queue_limits);

impl QueueLimits {
    /// For a write cache over a store that has no geometry. It takes memory in any shape.
    pub(crate) fn new(sector_size: u32) -> Self {
        Self(bindings::queue_limits {
            features: V6BLK_BLK_FEAT_WRITE_CACHE
                | V6BLK_BLK_FEAT_FUA
                | V6BLK_BLK_FEAT_NOWAIT
                | V6BLK_BLK_FEAT_IO_STAT,
            logical_block_size: sector_size,
            max_hw_sectors: MAX_SECTORS,
            max_segments: u16::MAX,
            max_segment_size: u32::MAX,
            ..Default::default()
        })
    }

    pub(crate) fn allow_discards_and_zeroes(&mut self, granularity: u32) {
        self.0.max_write_zeroes_sectors = MAX_RANGE_SECTORS;
        self.0.max_hw_discard_sectors = MAX_RANGE_SECTORS;
        self.0.discard_granularity = granularity;
    }

    pub(crate) fn set_rotational(&mut self) {
        self.0.features |= V6BLK_BLK_FEAT_ROTATIONAL;
    }

    /// Asks that data is left alone while it is being written.
    pub(crate) fn require_stable_writes(&mut self) {
        self.0.features |= V6BLK_BLK_FEAT_STABLE_WRITES;
    }

    /// Takes over what device-mapper would for a disk that begins at sector `start` of `bdev`, but
    /// for the shape of memory, which is copied, and for the operations that are not passed on.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(super) unsafe fn stack(&mut self, bdev: *mut bindings::block_device, start: u64) {
        let (ours, mut stacked) = (&mut self.0, bindings::queue_limits::default());
        // SAFETY: `stacked` is valid for writing, the device is open, and the prefix is a C string.
        let can_discard = unsafe {
            bindings::blk_set_stacking_limits(&mut stacked);
            stacked.logical_block_size = ours.logical_block_size;
            stacked.physical_block_size = ours.logical_block_size;
            stacked.io_min = ours.logical_block_size;
            bindings::queue_limits_stack_bdev(&mut stacked, bdev, start, c"v6blk".as_char_ptr());
            limits_of(bdev).max_discard_sectors > 0
        };
        let inherited = V6BLK_BLK_FEAT_ROTATIONAL
            | V6BLK_BLK_FEAT_RAID_PARTIAL_STRIPES_EXPENSIVE
            // Buffers never change under I/O, but the pages of a write around the cache could.
            | V6BLK_BLK_FEAT_STABLE_WRITES;
        ours.features |= stacked.features & inherited;
        ours.flags = stacked.flags;
        ours.physical_block_size = stacked.physical_block_size;
        ours.alignment_offset = stacked.alignment_offset;
        (ours.io_min, ours.io_opt) = (stacked.io_min, stacked.io_opt);
        ours.chunk_sectors = stacked.chunk_sectors;
        ours.max_hw_sectors = stacked.max_hw_sectors;
        ours.max_dev_sectors = stacked.max_dev_sectors;
        ours.max_user_sectors = stacked.max_user_sectors;
        ours.max_write_zeroes_sectors = stacked.max_write_zeroes_sectors;
        if can_discard {
            ours.max_hw_discard_sectors = stacked.max_hw_discard_sectors;
            ours.discard_granularity = stacked.discard_granularity;
            ours.discard_alignment = stacked.discard_alignment;
        }
    }
}
