// SPDX-License-Identifier: GPL-2.0

//! A block device, claimed exclusively.

use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
    types::Opaque,
};

use super::{
    bio::{code, REQ_FUA},
    disk::{Disk, DiskId, Driver},
    holder::{BdevId, Holder, HOLDER_OPS},
    io::{Io, REQ_URGENT},
    limits::{limits_of, QueueLimits},
    throttle::Throttle,
};
use crate::{
    cache::Op,
    sys::{
        helpers::*,
        mm::segments::{Segments, Vecs},
    },
};

/// # Invariants
///
/// `file` is an open file of `bdev`, and this owns a reference to it. It has the claim of `_holder`.
pub(crate) struct BlockDevice {
    file: *mut bindings::file,
    bdev: *mut bindings::block_device,
    /// Whether it has its links in sysfs.
    linked: Atomic<bool>,
    _holder: Arc<Holder>,
}

// SAFETY: A block device may be used and closed by any thread.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    pub(crate) fn claim(path: &CStr, writable: bool, holder: Arc<Holder>) -> Result<Self> {
        let mode = V6BLK_BLK_OPEN_READ | if writable { V6BLK_BLK_OPEN_WRITE } else { 0 };
        // SAFETY: The path is a C string, and the holder outlives the claim.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_path(
                path.as_char_ptr(),
                mode,
                Arc::as_ptr(&holder).cast_mut().cast(),
                &HOLDER_OPS,
            )
        })?;
        // INVARIANT: Just opened.
        let device = Self {
            file,
            // SAFETY: It is a block device's file.
            bdev: unsafe { bindings::file_bdev(file) },
            linked: Atomic::new(false),
            _holder: holder,
        };
        // Our bios pass the page cache by, where an earlier writer may have left data.
        // SAFETY: The device is open.
        to_result(unsafe { bindings::sync_blockdev(device.bdev) })?;
        Ok(device)
    }

    pub(crate) fn id(&self) -> BdevId {
        BdevId(self.bdev.addr())
    }

    pub(crate) fn disk(&self) -> DiskId {
        // SAFETY: The device is open.
        DiskId::of(unsafe { (*self.bdev).bd_disk })
    }

    /// Puts `disk` among its `holders` in sysfs, and itself among that disk's `slaves`.
    pub(crate) fn link(&self, disk: &Disk<impl Driver>) -> Result {
        // SAFETY: The device is open and claimed, and the disk has been added.
        to_result(unsafe { v6blk_bd_link_disk_holder(self.bdev, disk.raw()) })?;
        self.linked.store(true, Relaxed);
        self.announce();
        Ok(())
    }

    /// Undoes a [`BlockDevice::link`], if that succeeded.
    pub(crate) fn unlink(&self, disk: &Disk<impl Driver>) {
        if self.linked.xchg(false, Relaxed) {
            // SAFETY: The device is open, and the disk has not been deleted.
            unsafe { v6blk_bd_unlink_disk_holder(self.bdev, disk.raw()) };
        }
    }

    /// Has udev look again at its disk and that disk's partitions.
    fn announce(&self) {
        // SAFETY: The device is open, and keeps its disk. The mutex keeps a live one in sysfs.
        unsafe {
            let disk = (*self.bdev).bd_disk;
            bindings::mutex_lock(&raw mut (*disk).open_mutex);
            if v6blk_disk_live(disk) {
                bindings::disk_uevent(disk, bindings::kobject_action_KOBJ_CHANGE);
            }
            bindings::mutex_unlock(&raw mut (*disk).open_mutex);
        }
    }

    fn limits(&self) -> bindings::queue_limits {
        // SAFETY: The device is open.
        unsafe { limits_of(self.bdev) }
    }

    pub(crate) fn bytes(&self) -> u64 {
        // SAFETY: The device is open.
        u64::try_from(unsafe { v6blk_bdev_nr_bytes(self.bdev) }).unwrap_or(0)
    }

    pub(crate) fn sector_size(&self) -> u32 {
        self.limits().logical_block_size
    }

    /// What positions, lengths and addresses must be multiples of.
    pub(crate) fn alignment(&self) -> u32 {
        let limits = self.limits();
        limits
            .logical_block_size
            .max(limits.dma_alignment.saturating_add(1))
    }

    /// Passes its geometry on to a disk that begins at its sector `start`.
    pub(crate) fn stack_limits(&self, limits: &mut QueueLimits, start: u64) {
        // SAFETY: The device is open.
        unsafe { limits.stack(self.bdev, start) };
    }

    /// How many requests it takes before a submitter must wait. A stacked device has no limit.
    pub(crate) fn queue_depth(&self) -> u32 {
        // SAFETY: The device is open, and keeps its queue. The depth is a word that is written whole.
        unsafe {
            let queue = (*self.bdev).bd_queue;
            if (*queue).mq_ops.is_null() {
                return u32::MAX;
            }
            let depth = (&raw const (*queue).nr_requests).read_volatile();
            u32::try_from(u64::from(depth)).unwrap_or(u32::MAX)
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

    pub(crate) fn throttle(&self) -> Throttle {
        // SAFETY: The device is open.
        unsafe { Throttle::of(self.bdev) }
    }

    /// Starts a read, a write or a flush.
    pub(crate) fn submit(&self, io: Io, sector: u64) {
        // SAFETY: The device belongs to the request's owner, which closes it only when it has no
        // request out.
        unsafe { io.submit(self.bdev, sector) };
    }

    /// Carries out a read or a write, and waits.
    pub(crate) fn transfer(&self, io: &mut Io, sector: u64) -> Result {
        // SAFETY: The device is open.
        unsafe { io.submit_and_wait(self.bdev, sector) }
    }

    /// Reads or writes `segments`, and waits. It needs no memory.
    pub(crate) fn transfer_segments(
        &self,
        segments: &mut Segments<'_, impl Vecs>,
        sector: u64,
    ) -> Result {
        self.transfer_with(0, segments, sector)
    }

    /// The same for a write that is to be durable when it ends.
    pub(crate) fn write_durably(
        &self,
        segments: &mut Segments<'_, impl Vecs>,
        sector: u64,
    ) -> Result {
        self.transfer_with(REQ_FUA, segments, sector)
    }

    fn transfer_with(
        &self,
        flags: u32,
        segments: &mut Segments<'_, impl Vecs>,
        sector: u64,
    ) -> Result {
        let op = if segments.is_write() {
            code(Op::Write) | REQ_URGENT | flags
        } else {
            code(Op::Read)
        };
        let (len, vecs) = (segments.len(), segments.vecs());
        let bio = Opaque::<bindings::bio>::uninit();
        let bio = bio.get();
        // SAFETY: The device is open. The bio is initialised first, takes the segments as they are,
        // and has ended before it or they go away.
        unsafe {
            bindings::bio_init(bio, self.bdev, vecs.as_mut_ptr(), vecs.len() as u16, op);
            (*bio).bi_vcnt = vecs.len() as u16;
            (*bio).bi_iter.bi_size = len as u32;
            (*bio).bi_iter.bi_sector = sector;
            let errno = bindings::submit_bio_wait(bio);
            bindings::bio_uninit(bio);
            to_result(errno)
        }
    }

    /// Flushes it, and waits.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.bdev) })
    }

    /// Discards sectors, and waits.
    pub(crate) fn discard(&self, sector: u64, sectors: u64) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.bdev, sector, sectors, V6BLK_GFP_NOIO)
        })
    }

    /// Zeroes sectors, and waits. If the device cannot, whoever asked decides whether to write zeroes.
    pub(crate) fn zero(&self, sector: u64, sectors: u64, no_unmap: bool) -> Result {
        let flags = bindings::BLKDEV_ZERO_NOFALLBACK
            | if no_unmap {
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
        // SAFETY: By the type's invariants. `bdev_fput` gives up the claim before it returns, and
        // the extra reference keeps the device open after that.
        unsafe {
            // Whoever else has it open must not go on reading what was there before our writes.
            bindings::invalidate_bdev(self.bdev);
            bindings::get_file(self.file);
            bindings::bdev_fput(self.file);
            self.announce();
            bindings::fput(self.file);
        }
    }
}
