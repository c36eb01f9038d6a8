// SPDX-License-Identifier: GPL-2.0

//! Whether an md array lies on a device.
//!
//! A driver is not told who claims its disk. The one record is the `holders` directory in sysfs,
//! which md links itself into before it writes.

use kernel::{
    bindings::{self, kernfs_node},
    container_of,
    sync::{
        atomic::{Atomic, Relaxed},
        rcu,
    },
};

use super::nodes::{any, children, name, target};
use crate::sys::{helpers::__this_module, system::jiffies};

/// How many holders of holders are followed.
const LEVELS: u32 = 6;

/// Devices, each with the tick in which nothing above it was found to be md. A device can have
/// hundreds of volumes on it, and an array takes longer than a tick to start.
static CLEARED: [Atomic<u64>; 32] = [const { Atomic::new(0) }; 32];

/// # Safety
///
/// `bdev` must be open or null.
#[inline(always)]
pub(super) unsafe fn is_below_md(bdev: *mut bindings::block_device) -> bool {
    // SAFETY: An open device keeps its directory. The pointers are words that are written whole.
    unsafe {
        !bdev.is_null()
            && !(&raw const (*bdev).bd_holder).read_volatile().is_null()
            && !children((*(*bdev).bd_holder_dir).sd).is_null()
            && search(bdev)
    }
}

/// # Safety
///
/// `bdev` must be open.
#[inline(never)]
unsafe fn search(bdev: *mut bindings::block_device) -> bool {
    // SAFETY: An open device keeps its directory.
    let (number, holders) = unsafe { ((*bdev).bd_dev, (*(*bdev).bd_holder_dir).sd) };
    let now = u64::from(number) << 32 | u64::from(jiffies() as u32);
    let slot = CLEARED.get(number as usize % CLEARED.len());
    let recent = slot.is_some_and(|slot| slot.load(Relaxed) == now);
    let _rcu = rcu::read_lock();
    // SAFETY: Under RCU. A member of an array has that one holder, so the first tells.
    unsafe {
        if recent {
            let first = children(holders);
            return !first.is_null()
                && name(container_of!(first, kernfs_node, rb)).starts_with(b"md");
        }
        if has_md(holders, LEVELS) {
            return true;
        }
    }
    slot.inspect(|slot| slot.store(now, Relaxed));
    false
}

/// Whether one of the links in a `holders` directory is to md, or to a disk that md lies on.
///
/// # Safety
///
/// The node must be valid, and the caller under RCU.
unsafe fn has_md(holders: *mut kernfs_node, levels: u32) -> bool {
    // SAFETY: Nodes and their names are freed only after a grace period. The directory has only
    // links to disks, and a disk's subdirectories that begin with its name are its partitions.
    unsafe {
        let holds_md = |node| name(node) == b"holders" && levels > 1 && has_md(node, levels - 1);
        any(children(holders), &|link| {
            let (disk, entries) = (name(link), children(target(link)));
            disk.starts_with(b"md")
                || any(entries, &|node| {
                    holds_md(node)
                        || name(node).starts_with(disk) && any(children(node), &holds_md)
                        || name(node) == b"slaves" && may_be_dm_raid(node)
                })
        })
    }
}

/// Whether the disk with this `slaves` directory could be dm-raid's, which runs md's code. Nothing
/// shows a mapped disk's target, so any with several members counts while that module is loaded.
///
/// # Safety
///
/// As for [`has_md`].
unsafe fn may_be_dm_raid(slaves: *mut kernfs_node) -> bool {
    // SAFETY: As there. Our own directory is in /sys/module for as long as we are.
    unsafe {
        let first = children(slaves);
        let has_several = any(first, &|member| &raw mut (*member).rb != first);
        let modules = (*__this_module.mkobj.kobj.sd).__parent;
        has_several && any(children(modules), &|module| name(module) == b"dm_raid")
    }
}
