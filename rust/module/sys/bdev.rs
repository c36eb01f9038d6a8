// SPDX-License-Identifier: GPL-2.0

//! A block device, claimed exclusively.

use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    prelude::*,
};

use super::{
    helpers::*,
    io::{Client, Io},
};

/// # Invariants
///
/// `file` is an open file of `bdev`, and this owns a reference to it.
pub(crate) struct BlockDevice {
    file: *mut bindings::file,
    bdev: *mut bindings::block_device,
    /// Its address tells this claim from every other.
    _holder: KBox<u8>,
}

// SAFETY: A block device may be used and closed by any thread.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    pub(crate) fn claim(path: &CStr, writable: bool) -> Result<Self> {
        let mut holder = KBox::new(0, GFP_KERNEL)?;
        let mode = V6BLK_BLK_OPEN_READ | if writable { V6BLK_BLK_OPEN_WRITE } else { 0 };
        // SAFETY: The path is a C string, and the holder is only compared.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_path(
                path.as_char_ptr(),
                mode,
                (&raw mut *holder).cast(),
                core::ptr::null(),
            )
        })?;
        // INVARIANT: Just opened.
        let device = Self {
            file,
            // SAFETY: It is a block device's file.
            bdev: unsafe { bindings::file_bdev(file) },
            _holder: holder,
        };
        // Our bios pass the page cache by, where an earlier writer may have left data.
        // SAFETY: The device is open.
        to_result(unsafe { bindings::sync_blockdev(device.bdev) })?;
        Ok(device)
    }

    fn limits(&self) -> bindings::queue_limits {
        // SAFETY: The device is open. Each field is a word, and drivers read them unlocked.
        unsafe { v6blk_bdev_limits(self.bdev).read_volatile() }
    }

    pub(crate) fn bytes(&self) -> u64 {
        // SAFETY: The device is open.
        u64::try_from(unsafe { v6blk_bdev_nr_bytes(self.bdev) }).unwrap_or(0)
    }

    /// What positions, lengths and addresses must be multiples of.
    pub(crate) fn alignment(&self) -> u32 {
        let limits = self.limits();
        limits
            .logical_block_size
            .max(limits.dma_alignment.saturating_add(1))
    }

    /// In bytes; 0 if it cannot discard.
    pub(crate) fn discard_granularity(&self) -> u32 {
        let limits = self.limits();
        if limits.max_discard_sectors > 0 {
            limits.discard_granularity
        } else {
            0
        }
    }

    /// Whether it takes writes only in order within each zone.
    pub(crate) fn is_zoned(&self) -> bool {
        self.limits().features & V6BLK_BLK_FEAT_ZONED != 0
    }

    /// Whether it checksums data, which must then not change while it is being written.
    pub(crate) fn needs_stable_writes(&self) -> bool {
        self.limits().features & V6BLK_BLK_FEAT_STABLE_WRITES != 0
    }

    /// Whether it can fail a request rather than sleep. A mapped device can change its mind.
    pub(crate) fn has_nowait(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { v6blk_bdev_nowait(self.bdev) }
    }

    /// Starts a read, a write or a flush.
    pub(crate) fn submit<T: Client>(&self, io: Io<T>, sector: u64) {
        // SAFETY: The device belongs to the request's client, which outlives the request.
        unsafe { io.submit(self.bdev, sector) };
    }

    /// Discards sectors, and waits.
    pub(crate) fn discard(&self, sector: u64, sectors: u64) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.bdev, sector, sectors, V6BLK_GFP_NOIO)
        })
    }

    /// Zeroes sectors, by writing zeroes if the device has no better way, and waits.
    pub(crate) fn zero(&self, sector: u64, sectors: u64, keep_space: bool) -> Result {
        let flags = if keep_space {
            bindings::BLKDEV_ZERO_NOUNMAP
        } else {
            0
        };
        // SAFETY: The device is open.
        to_result(unsafe {
            bindings::blkdev_issue_zeroout(self.bdev, sector, sectors, V6BLK_GFP_NOIO, flags)
        })
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. `bdev_fput` gives up the claim before it returns.
        unsafe {
            // Whoever else has it open must not go on reading what was there before our writes.
            bindings::invalidate_bdev(self.bdev);
            bindings::bdev_fput(self.file);
        }
    }
}
