// SPDX-License-Identifier: GPL-2.0

//! The block devices of a disk of ours, and what their holders can be told.

use core::{marker::PhantomData, ptr::NonNull};

use kernel::{bindings, error::to_result, prelude::*, sync::rcu};

/// A partition, or the whole disk.
///
/// # Invariants
///
/// It owns a reference to the device that it points to.
pub(crate) struct Partition(NonNull<bindings::block_device>);

// SAFETY: The reference may be used and dropped by any thread.
unsafe impl Send for Partition {}

impl Partition {
    /// Whether it has no holder. If so, `ops` are called in a holder's place until the next claim.
    ///
    /// # Safety
    ///
    /// `ops` must be safe to call for as long as the device can be opened.
    pub(super) unsafe fn stand_in(&self, ops: &'static bindings::blk_holder_ops) -> bool {
        let bdev = self.0.as_ptr();
        // SAFETY: By the type's invariants. The lock guards both fields.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            let unclaimed = (*bdev).bd_holder.is_null();
            if unclaimed {
                (*bdev).bd_holder_ops = ops;
            }
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
            unclaimed
        }
    }

    /// Says that it is going away, and waits while its holder writes what it has, unless it is a
    /// `surprise`. A filesystem then shuts down.
    pub(crate) fn mark_dead(&self, surprise: bool) {
        // SAFETY: By the type's invariants.
        unsafe { bindings::bdev_mark_dead(self.0.as_ptr(), surprise) };
    }

    /// Has its holder write what it has, or else its page cache.
    pub(crate) fn sync(&self) {
        let bdev = self.0.as_ptr();
        // SAFETY: By the type's invariants. The lock keeps the holder, whose `sync` releases it.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            if let Some(sync) = (*bdev).bd_holder_ops.as_ref().and_then(|ops| ops.sync) {
                return sync(bdev);
            }
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
            bindings::sync_blockdev(bdev);
        }
    }

    /// The same, and a filesystem then writes nothing more until the result is dropped.
    pub(crate) fn freeze(self) -> Result<Frozen> {
        // SAFETY: By the type's invariants.
        to_result(unsafe { bindings::bdev_freeze(self.0.as_ptr()) }).map(|()| Frozen(self))
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants.
        unsafe { bindings::kobject_put(&raw mut (*self.0.as_ptr()).bd_device.kobj) };
    }
}

pub(crate) struct Frozen(Partition);

impl Drop for Frozen {
    fn drop(&mut self) {
        // SAFETY: By the invariants of `Partition`. A filesystem that cannot thaw says so in the log.
        unsafe { bindings::bdev_thaw(self.0 .0.as_ptr()) };
    }
}

/// # Invariants
///
/// `disk` is valid for `'a`.
pub(crate) struct Partitions<'a> {
    disk: *mut bindings::gendisk,
    index: c_ulong,
    _disk: PhantomData<&'a ()>,
}

impl Partitions<'_> {
    /// # Safety
    ///
    /// `disk` must outlive the result.
    pub(super) unsafe fn of(disk: *mut bindings::gendisk) -> Self {
        Self {
            disk,
            index: 0,
            _disk: PhantomData,
        }
    }
}

impl Iterator for Partitions<'_> {
    type Item = Partition;

    fn next(&mut self) -> Option<Partition> {
        let _rcu = rcu::read_lock();
        loop {
            // SAFETY: By the type's invariants. The table holds block devices, which are freed only
            // after a grace period.
            unsafe {
                let table = &raw mut (*self.disk).part_tbl;
                let found =
                    bindings::xa_find(table, &mut self.index, c_ulong::MAX, bindings::XA_PRESENT);
                let bdev = NonNull::new(found.cast::<bindings::block_device>())?;
                self.index += 1;
                if !bindings::kobject_get_unless_zero(&raw mut (*bdev.as_ptr()).bd_device.kobj)
                    .is_null()
                {
                    // INVARIANT: Just taken.
                    return Some(Partition(bdev));
                }
            }
        }
    }
}
