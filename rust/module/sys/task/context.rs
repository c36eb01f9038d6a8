// SPDX-License-Identifier: GPL-2.0

//! Where code is running, and keeping soft interrupts out.

use kernel::types::NotThreadSafe;

use crate::sys::helpers::*;

/// Whether this is a thread that may sleep and has half of its stack left. An answer from a disk
/// can end a request whose own answer ends another, for as many devices as are stacked.
///
/// A kernel that cannot tell whether a lock is held says no.
#[inline]
pub(in crate::sys) fn is_roomy_thread() -> bool {
    let here = 0u8;
    let left = || {
        (&raw const here)
            .addr()
            .wrapping_sub(v6blk_task_stack().addr())
    };
    v6blk_preemptible() && v6blk_rcu_preempt_depth() == 0 && left() > V6BLK_THREAD_SIZE as usize / 2
}

/// Keeps soft interrupts off this CPU until it is dropped.
pub(crate) struct BhDisabled(NotThreadSafe);

impl BhDisabled {
    #[inline]
    pub(crate) fn new() -> Self {
        // SAFETY: Dropping the value undoes it, on the same thread.
        unsafe { v6blk_local_bh_disable() };
        Self(NotThreadSafe)
    }
}

impl Drop for BhDisabled {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This pairs with `new`. Nothing that takes a lock runs with interrupts off.
        unsafe { v6blk_local_bh_enable() };
    }
}
