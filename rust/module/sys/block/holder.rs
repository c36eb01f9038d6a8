// SPDX-License-Identifier: GPL-2.0

//! What a block device tells whoever has claimed it.

use kernel::{
    bindings,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full, Relaxed, Release},
        Arc, ArcBorrow,
    },
};

use crate::sys::{helpers::*, system::sleep_ms};

/// Tells block devices apart for as long as they are open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BdevId(pub(super) usize);

/// Who claims a block device. One holder can claim the same device twice.
pub(crate) struct Holder(pub(crate) KBox<dyn HolderOps>);

/// What a holder is told.
pub(crate) trait HolderOps: Send + Sync + 'static {
    /// The device is going away. Unless that comes as a `surprise`, it works until this returns.
    fn mark_dead(&self, bdev: BdevId, surprise: bool);
    /// Writes to the device all that is held for it.
    fn sync(&self, bdev: BdevId);
    /// The same, and keeps it consistent until `thaw`. That may also come with no `freeze` before it.
    fn freeze(&self, bdev: BdevId) -> Result;
    fn thaw(&self, bdev: BdevId);
}

pub(super) static HOLDER_OPS: bindings::blk_holder_ops = bindings::blk_holder_ops {
    mark_dead: Some(mark_dead),
    sync: Some(sync),
    freeze: Some(freeze),
    thaw: Some(thaw),
};

/// How many calls of `HOLDER_OPS` are under way, and whether there has been one. Their callers have
/// no reference to the module.
static CALLS: Atomic<u32> = Atomic::new(0);
static CALLED: Atomic<bool> = Atomic::new(false);

/// Waits until no thread is in a holder's code. It is for unloading, once every claim has been given up.
pub(crate) fn wait_for_holders() {
    while CALLS.load(Acquire) > 0 {
        sleep_ms(1);
    }
    if CALLED.load(Relaxed) {
        // A call has a few instructions left after it is counted out, and none of them sleeps.
        v6blk_wait_for_preempted_tasks();
    }
}

/// # Safety
///
/// The caller must be one of `HOLDER_OPS`, called for `bdev`.
unsafe fn call<R>(
    bdev: *mut bindings::block_device,
    op: impl FnOnce(&dyn HolderOps, BdevId) -> R,
) -> R {
    CALLED.store(true, Relaxed);
    CALLS.fetch_add(1, Full);
    // SAFETY: The kernel holds `bd_holder_lock` for us to release. Giving up the claim takes that
    // lock, so until then `bd_holder` is the `Arc` that a `BlockDevice` keeps.
    let holder = unsafe {
        let holder = Arc::<Holder>::from(ArcBorrow::from_raw((*bdev).bd_holder.cast()));
        bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
        holder
    };
    let result = op(&*holder.0, BdevId(bdev.addr()));
    drop(holder);
    CALLS.fetch_sub(1, Release);
    result
}

/// # Safety
///
/// Only as a member of `HOLDER_OPS`.
unsafe extern "C" fn mark_dead(bdev: *mut bindings::block_device, surprise: bool) {
    // SAFETY: This is one.
    unsafe { call(bdev, |holder, bdev| holder.mark_dead(bdev, surprise)) }
}

/// # Safety
///
/// Only as a member of `HOLDER_OPS`.
unsafe extern "C" fn sync(bdev: *mut bindings::block_device) {
    // SAFETY: This is one.
    unsafe { call(bdev, |holder, bdev| holder.sync(bdev)) }
}

/// # Safety
///
/// Only as a member of `HOLDER_OPS`.
unsafe extern "C" fn freeze(bdev: *mut bindings::block_device) -> c_int {
    // SAFETY: This is one.
    let frozen = unsafe { call(bdev, |holder, bdev| holder.freeze(bdev)) };
    frozen.map_or_else(Error::to_errno, |()| 0)
}

/// # Safety
///
/// Only as a member of `HOLDER_OPS`.
unsafe extern "C" fn thaw(bdev: *mut bindings::block_device) -> c_int {
    // SAFETY: This is one.
    unsafe { call(bdev, |holder, bdev| holder.thaw(bdev)) };
    0
}
