// SPDX-License-Identifier: GPL-2.0

//! Memory that can be freed, and given again, while references to its owner remain.

// Every copy looks here, and a load of the `kernel` crate's atomics is a call into C.
use core::{
    cell::UnsafeCell,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release, SeqCst},
    },
};

use kernel::{bindings, sync::rcu};

use super::memory::Memory;

const ABSENT: u32 = 0;
const CHANGING: u32 = 1;
const PRESENT: u32 = 2;

/// How many share one grace period.
const BATCH: usize = 32;

/// The `kernel` crate's `Revocable` cannot be filled again.
///
/// # Invariants
///
/// `memory` is read only in an RCU read-side section that has seen `PRESENT`. It is written only by
/// whoever set `CHANGING`, and if that was from `PRESENT`, only after a grace period.
pub(crate) struct RevocableMemory {
    state: AtomicU32,
    memory: UnsafeCell<Option<Memory>>,
}

// SAFETY: By the type's invariants, and `Memory` is `Send` and `Sync`.
unsafe impl Sync for RevocableMemory {}

impl RevocableMemory {
    pub(crate) fn new(memory: Memory) -> Self {
        Self {
            state: AtomicU32::new(PRESENT),
            memory: UnsafeCell::new(Some(memory)),
        }
    }

    pub(crate) fn is_present(&self) -> bool {
        self.state.load(Acquire) == PRESENT
    }

    /// Sets `CHANGING`, if the state is `from`.
    fn claim(&self, from: u32) -> bool {
        self.state
            .compare_exchange(from, CHANGING, SeqCst, Relaxed)
            .is_ok()
    }

    /// The memory, unless it has been revoked.
    #[inline(always)]
    pub(crate) fn get<'a>(&'a self, _reading: &'a rcu::Guard) -> Option<&'a Memory> {
        if !self.is_present() {
            return None;
        }
        // SAFETY: By the type's invariants, nobody writes it while the guard lives.
        unsafe { &*self.memory.get() }.as_ref()
    }

    /// Takes `memory` if it has none, and frees it otherwise.
    pub(crate) fn restore(&self, memory: Memory) {
        if self.claim(ABSENT) {
            // SAFETY: This set `CHANGING`, from `ABSENT`.
            unsafe { *self.memory.get() = Some(memory) };
            self.state.store(PRESENT, Release);
        }
    }

    /// Frees the memory of each. It waits for copies that are under way, and allocates nothing.
    pub(crate) fn revoke<'a>(all: impl Iterator<Item = &'a Self>) {
        let mut claimed = all.filter(|one| one.claim(PRESENT)).fuse();
        while let batch @ [Some(_), ..] = core::array::from_fn::<_, BATCH, _>(|_| claimed.next()) {
            // SAFETY: No precondition. An ordinary grace period would hold up reclaim for many ticks.
            unsafe { bindings::synchronize_rcu_expedited() };
            for one in batch.into_iter().flatten() {
                // SAFETY: This set `CHANGING`, before the grace period.
                unsafe { *one.memory.get() = None };
                one.state.store(ABSENT, Release);
            }
        }
    }
}
