// SPDX-License-Identifier: GPL-2.0

//! A value that is read without a lock, and replaced once in a long while.

use core::{cell::UnsafeCell, ops::Deref};

use super::gate::Gate;
use crate::sys::system::sleep_ms;

/// # Invariants
///
/// `value` is borrowed only by those who have entered `readers`, and changed only while it is closed.
pub(crate) struct Replaceable<T> {
    readers: Gate,
    value: UnsafeCell<T>,
}

// SAFETY: By the type's invariants. Any thread may borrow the value, or take it away.
unsafe impl<T: Send + Sync> Sync for Replaceable<T> {}

impl<T> Replaceable<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            readers: Gate::new_open(),
            value: UnsafeCell::new(value),
        }
    }

    /// Never sleeps, and gives `None` at the moment of a replacement.
    #[inline]
    pub(crate) fn try_get(&self) -> Option<Borrowed<'_, T>> {
        self.readers.enter().then(|| Borrowed(self))
    }

    pub(crate) fn get(&self) -> Borrowed<'_, T> {
        loop {
            match self.try_get() {
                Some(borrowed) => return borrowed,
                None => sleep_ms(1),
            }
        }
    }

    /// Exchanges the value with `other`, unless it is borrowed.
    pub(crate) fn try_swap(&self, other: &mut T) -> bool {
        let closed = self.readers.close_if_unused();
        if closed {
            // SAFETY: By the type's invariants, as this thread closed the gate.
            core::mem::swap(unsafe { &mut *self.value.get() }, other);
            self.readers.open();
        }
        closed
    }
}

/// Has entered `readers`.
pub(crate) struct Borrowed<'a, T>(&'a Replaceable<T>);

impl<T> Deref for Borrowed<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: By the invariants of `Replaceable`.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> Drop for Borrowed<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.readers.leave();
    }
}
