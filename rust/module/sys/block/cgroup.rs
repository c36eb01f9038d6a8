// SPDX-License-Identifier: GPL-2.0

//! Control groups of the I/O controller.

use core::ptr::{null_mut, NonNull};

use kernel::bindings;

use crate::sys::helpers::*;

/// A group other than the root.
///
/// # Invariants
///
/// It owns a reference to the state that it points to.
#[derive(PartialEq)]
pub(crate) struct Cgroup(NonNull<bindings::cgroup_subsys_state>);

// SAFETY: A reference may be used and dropped by any thread, and in an interrupt.
unsafe impl Send for Cgroup {}
// SAFETY: As above.
unsafe impl Sync for Cgroup {}

impl Cgroup {
    /// # Safety
    ///
    /// `bio` must be valid.
    #[inline]
    pub(super) unsafe fn of(bio: *mut bindings::bio) -> Option<Self> {
        // SAFETY: By the caller's promise.
        let css = NonNull::new(unsafe { v6blk_bio_blkcg_css(bio) })?;
        // SAFETY: The bio has a reference.
        (css.as_ptr() != v6blk_blkcg_root_css()).then(|| unsafe { Self::get(css) })
    }

    /// # Safety
    ///
    /// Someone must have a reference to `css`.
    unsafe fn get(css: NonNull<bindings::cgroup_subsys_state>) -> Self {
        // SAFETY: By the caller's promise.
        unsafe { v6blk_css_get(css.as_ptr()) };
        // INVARIANT: Just taken.
        Self(css)
    }

    /// Null stands for the root.
    pub(super) fn raw(group: Option<&Self>) -> *mut bindings::cgroup_subsys_state {
        group.map_or(null_mut(), |group| group.0.as_ptr())
    }

    /// Charges it for the bios that this kernel thread makes in `work`.
    pub(super) fn charge(&self, work: impl FnOnce()) {
        // SAFETY: By the type's invariants. The thread takes a reference of its own.
        unsafe { v6blk_kthread_associate_blkcg(self.0.as_ptr()) };
        work();
        // SAFETY: Null ends the association.
        unsafe { v6blk_kthread_associate_blkcg(null_mut()) };
    }
}

impl Clone for Cgroup {
    fn clone(&self) -> Self {
        // SAFETY: By the type's invariants.
        unsafe { Self::get(self.0) }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants.
        unsafe { v6blk_css_put(self.0.as_ptr()) };
    }
}
