// SPDX-License-Identifier: GPL-2.0

//! Which cgroups a disk may hold back.

use kernel::{
    bindings::{self, block_device, kobject},
    container_of,
    sync::{
        atomic::{Atomic, Relaxed},
        rcu,
    },
};

use super::nodes::{any, children, name, target};
use crate::sys::system::jiffies;

/// The controllers' state is private to the block layer. But `io.cost` sets the first of these for
/// as long as it is enabled, `io.latency` sets the second, and nothing else sets either.
const SHARED_OUT: usize =
    1 << bindings::QUEUE_FLAG_RQ_ALLOC_TIME | 1 << bindings::QUEUE_FLAG_BIO_ISSUE_TIME;

/// How many members of members are followed.
const LEVELS: u32 = 6;

/// Stacked devices, each with the tick in which its members were last looked at, and in bit 0
/// whether one of them was shared out.
static SEEN: [Atomic<u64>; 32] = [const { Atomic::new(0) }; 32];

/// Whom a disk may hold back. It never holds back the root.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Throttle {
    Nobody,
    /// The groups that have an `io.max`. Their bios wait in a queue, and the submitter goes on.
    Some,
    /// Any group, by `io.cost` or `io.latency` on it or on a disk below. The submitter sleeps, even
    /// with `REQ_NOWAIT`.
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
            if is_shared_out(bdev) || lies_on_shared_out(bdev) {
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

/// Those controllers work only on a disk that queues requests. A stacked device, such as LVM's or
/// md's, passes bios down to one in the thread that submitted them.
///
/// # Safety
///
/// `bdev` must be open.
unsafe fn lies_on_shared_out(bdev: *mut block_device) -> bool {
    // SAFETY: An open device keeps its queue.
    let (number, stacked) = unsafe { ((*bdev).bd_dev, (*(*bdev).bd_queue).mq_ops.is_null()) };
    let Some(slot) = SEEN.get(number as usize % SEEN.len()).filter(|_| stacked) else {
        return false;
    };
    let now = u64::from(number) << 32 | u64::from((jiffies() as u32) << 1);
    let mut seen = slot.load(Relaxed);
    if seen & !1 != now {
        let _rcu = rcu::read_lock();
        // SAFETY: The device is open, and this is under RCU.
        seen = now | u64::from(unsafe { has_shared_out_member(bdev, LEVELS) });
        slot.store(seen, Relaxed);
    }
    seen & 1 != 0
}

/// # Safety
///
/// The caller must be under RCU, and `bdev` must have been open at some time since that began.
#[inline(never)]
unsafe fn has_shared_out_member(bdev: *mut block_device, levels: u32) -> bool {
    // SAFETY: Nodes, block devices, disks and queues are freed only after a grace period. `slaves`
    // has only links to the directories of block devices, each of which is open for as long as its
    // link is there, and the node of a directory points to its kobject.
    unsafe {
        let whole = (*(*bdev).bd_disk).part0;
        let directory = (&raw const (*whole).bd_device.kobj.sd).read_volatile();
        any(children(directory), &|entry| {
            name(entry) == b"slaves"
                && any(children(entry), &|link| {
                    let target = target(link);
                    if target.is_null() {
                        return false;
                    }
                    let kobj = (*target).priv_.cast::<kobject>();
                    let member = container_of!(kobj, block_device, bd_device.kobj);
                    is_shared_out(member) || levels > 1 && has_shared_out_member(member, levels - 1)
                })
        })
    }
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
