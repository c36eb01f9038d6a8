// SPDX-License-Identifier: GPL-2.0

//! Which cgroups a disk may hold back.

use kernel::bindings::{self, block_device};

/// The controllers' state is private to the block layer. But `io.cost` sets the first of these for
/// as long as it is enabled, `io.latency` sets the second, and nothing else sets either.
const SHARED_OUT: usize =
    1 << bindings::QUEUE_FLAG_RQ_ALLOC_TIME | 1 << bindings::QUEUE_FLAG_BIO_ISSUE_TIME;

/// Whom a disk may hold back. It never holds back the root.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Throttle {
    Nobody,
    /// The groups that have an `io.max`. Their bios wait in a queue, and the submitter goes on.
    Some,
    /// Any group, by `io.cost` or `io.latency`. The submitter sleeps, even with `REQ_NOWAIT`.
    All,
}

impl Throttle {
    /// This never sleeps.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(in crate::sys) unsafe fn of(bdev: *mut block_device) -> Self {
        // SAFETY: By the caller's promise.
        unsafe {
            if is_shared_out(bdev) {
                Self::All
            } else if has_had_limit(bdev) {
                Self::Some
            } else {
                Self::Nobody
            }
        }
    }
}

/// # Safety
///
/// `bdev` and its queue must be valid.
unsafe fn is_shared_out(bdev: *mut block_device) -> bool {
    // SAFETY: By the caller's promise. The flags are a word that is written whole.
    unsafe { (&raw const (*(*bdev).bd_queue).queue_flags).read_volatile() & SHARED_OUT != 0 }
}

/// Whether any group has ever had an `io.max` on the disk of `bdev`.
///
/// # Safety
///
/// `bdev` must be open.
#[cfg(CONFIG_BLK_DEV_THROTTLING)]
unsafe fn has_had_limit(bdev: *mut block_device) -> bool {
    // SAFETY: An open device keeps its queue. The pointer is a word that is written whole.
    !unsafe { (&raw const (*(*bdev).bd_queue).td).read_volatile() }.is_null()
}

/// # Safety
///
/// There is no condition.
#[cfg(not(CONFIG_BLK_DEV_THROTTLING))]
unsafe fn has_had_limit(_: *mut block_device) -> bool {
    false
}
