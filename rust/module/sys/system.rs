// SPDX-License-Identifier: GPL-2.0

//! Time, scheduling, and the module itself.

use kernel::{
    bindings,
    page::PAGE_SIZE,
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
    time::{delay::fsleep, msecs_to_jiffies, Delta},
};

use super::helpers::*;

#[inline]
pub(super) fn jiffies() -> usize {
    // SAFETY: `jiffies` is an aligned word that is always valid and is written whole.
    unsafe { (&raw const bindings::jiffies).read_volatile() }
}

/// A monotonic clock that costs one load, and moves once a tick.
#[inline]
pub(crate) fn now_ms() -> u64 {
    (jiffies() as u64).wrapping_mul(1000) / u64::from(bindings::CONFIG_HZ)
}

/// An exact one.
#[inline]
pub(crate) fn now_ns() -> u64 {
    // SAFETY: No precondition.
    unsafe { bindings::ktime_get() as u64 }
}

pub(crate) fn sleep_ms(ms: u32) {
    fsleep(Delta::from_millis(ms.into()));
}

/// Whether the caller has a fatal signal pending.
pub(crate) fn is_killed() -> bool {
    v6blk_is_killed()
}

/// Calls `attempt` until it gives something, or fails with `EINTR` once the caller is killed.
pub(crate) fn poll_killable<T>(mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
    loop {
        match attempt() {
            Some(value) => return Ok(value),
            None if is_killed() => return Err(EINTR),
            None => sleep_ms(2),
        }
    }
}

/// Waits for as long as it takes. Minutes on a slow store are no hung task.
///
/// # Safety
///
/// `done` must be initialised.
pub(super) unsafe fn wait_patiently(done: *mut bindings::completion) {
    // SAFETY: By the caller's promise.
    while unsafe { bindings::wait_for_completion_timeout(done, msecs_to_jiffies(1000)) } == 0 {}
}

pub(crate) fn random() -> u64 {
    get_random_u64()
}

/// XXH64.
pub(crate) fn checksum(bytes: &[u8], seed: u64) -> u64 {
    // SAFETY: It reads the slice, and nothing else.
    unsafe { xxh64(bytes.as_ptr().cast(), bytes.len(), seed) }
}

pub(crate) fn cond_resched() {
    v6blk_cond_resched();
}

/// Whether a message that could come in floods may be logged now.
pub(crate) fn ratelimit() -> bool {
    v6blk_ratelimit()
}

/// Whether the caller has `CAP_SYS_ADMIN` in the initial user namespace.
pub(crate) fn is_admin() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as i32) }
}

/// The bytes that could be allocated without swapping.
pub(crate) fn memory_available() -> u64 {
    // SAFETY: No precondition.
    let pages = unsafe { bindings::si_mem_available() };
    u64::try_from(pages)
        .unwrap_or(0)
        .saturating_mul(PAGE_SIZE as u64)
}

/// The bytes of RAM that the kernel manages.
pub(crate) fn memory_total() -> u64 {
    (v6blk_totalram_pages() as u64).saturating_mul(PAGE_SIZE as u64)
}

/// A reference that, while it is held, makes `rmmod` fail.
pub(crate) struct ModulePin {
    /// Whether this owns a reference to the module.
    held: Atomic<bool>,
}

impl ModulePin {
    pub(crate) fn new() -> Self {
        Self {
            held: Atomic::new(false),
        }
    }

    /// Takes or drops the reference. Taking it does nothing once the module is unloading.
    pub(crate) fn set(&self, hold: bool) {
        let module = &raw mut __this_module;
        // SAFETY: The module exists while its code runs.
        let taken = hold && unsafe { bindings::try_module_get(module) };
        if self.held.xchg(taken, Relaxed) {
            // SAFETY: The exchange took over the reference that `held` stood for. If it is the
            // last, unloading still waits for every thread that can be here.
            unsafe { bindings::module_put(module) };
        }
    }
}
