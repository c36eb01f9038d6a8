// SPDX-License-Identifier: GPL-2.0

//! Giving memory back when the kernel asks for it.

use core::ptr::NonNull;

use kernel::{bindings, error::to_result, page::PAGE_SIZE, prelude::*, sync::Arc, types::Opaque};

use crate::sys::helpers::*;

/// How many bytes reclaim asks for at a time.
const BATCH_BYTES: usize = 2 << 20;
/// How many are freed in place of a kill.
const OOM_BYTES: u64 = 8 << 20;

/// Both methods run in reclaim. They may sleep, but must not allocate, wait for I/O, or wait for a
/// lock whose holder does.
pub(crate) trait Reclaim: Send + Sync + 'static {
    /// How many bytes reclaim should count on.
    fn count(&self) -> u64;
    /// Frees about `bytes`, and returns how many it has.
    fn free(&self, bytes: u64) -> u64;
}

#[repr(C)]
struct Block<T> {
    oom: Opaque<bindings::notifier_block>,
    owner: Arc<T>,
}

/// Has reclaim call on a `T` until this is dropped.
///
/// The OOM killer asks too, before it kills. The page allocator does not count what shrinkers hold
/// when it decides to give up, so it would otherwise kill after one unlucky round of reclaim.
///
/// # Invariants
///
/// `raw` is an allocated shrinker, whose private data is `block`. That is on the OOM chain.
pub(crate) struct Shrinker<T: Reclaim> {
    raw: NonNull<bindings::shrinker>,
    block: Pin<KBox<Block<T>>>,
}

// SAFETY: Any thread may unregister both, and `T` is `Sync`.
unsafe impl<T: Reclaim> Send for Shrinker<T> {}
// SAFETY: It has no shared use.
unsafe impl<T: Reclaim> Sync for Shrinker<T> {}

fn pages(bytes: u64) -> c_ulong {
    (bytes / PAGE_SIZE as u64) as c_ulong
}

impl<T: Reclaim> Shrinker<T> {
    pub(crate) fn register(name: &CStr, owner: Arc<T>) -> Result<Self> {
        let oom = Opaque::new(bindings::notifier_block {
            notifier_call: Some(Self::on_oom),
            priority: 0,
            next: core::ptr::null_mut(),
        });
        let block = KBox::pin(Block { oom, owner }, GFP_KERNEL)?;
        // SAFETY: The format takes one string, which is copied.
        let raw = unsafe { bindings::shrinker_alloc(0, c"%s".as_char_ptr(), name.as_char_ptr()) };
        // INVARIANT: Established below. Taking a block off a chain that it is not on does nothing.
        let this = Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            block,
        };
        // SAFETY: The shrinker is ours until it is registered. The block stays in place until both
        // have been unregistered.
        unsafe {
            (*raw).count_objects = Some(Self::count);
            (*raw).scan_objects = Some(Self::scan);
            (*raw).batch = (BATCH_BYTES / PAGE_SIZE) as c_long;
            (*raw).private_data = core::ptr::from_ref(&*this.block).cast_mut().cast();
            bindings::shrinker_register(raw);
            to_result(register_oom_notifier(this.block.oom.get()))?;
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// Only as a callback of the shrinker of a `Shrinker<T>`.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        _: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: By the type's invariants, and freeing the shrinker waits for this call.
        let block = unsafe { &*(*raw).private_data.cast::<Block<T>>() };
        pages(block.owner.count())
    }

    /// # Safety
    ///
    /// As for `count`.
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: As in `count`, and `control` is valid for the call.
        let (block, wanted) = unsafe {
            let block = &*(*raw).private_data.cast::<Block<T>>();
            (block, (*control).nr_to_scan as u64)
        };
        // One count can lead to many scans, and the first may have been enough.
        if block.owner.count() == 0 {
            return bindings::SHRINK_STOP as c_ulong;
        }
        let freed = pages(block.owner.free(wanted.saturating_mul(PAGE_SIZE as u64)));
        v6blk_account_reclaimed_pages(freed);
        freed
    }

    /// # Safety
    ///
    /// Only as the callback of a `Block<T>` on the OOM chain.
    unsafe extern "C" fn on_oom(
        raw: *mut bindings::notifier_block,
        _: c_ulong,
        freed: *mut c_void,
    ) -> c_int {
        // SAFETY: `raw` begins a `Block`, and unregistering waits for this call. The chain passes
        // the address of its count of pages.
        let (block, freed) = unsafe { (&*raw.cast::<Block<T>>(), &mut *freed.cast::<c_ulong>()) };
        if *freed == 0 {
            *freed = pages(block.owner.free(OOM_BYTES));
        }
        bindings::NOTIFY_OK as c_int
    }
}

impl<T: Reclaim> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. Each waits for the calls that are running.
        unsafe {
            unregister_oom_notifier(self.block.oom.get());
            bindings::shrinker_free(self.raw.as_ptr());
        }
    }
}
