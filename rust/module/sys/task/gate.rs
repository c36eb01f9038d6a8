// SPDX-License-Identifier: GPL-2.0

//! A count of users that can be closed to new ones.

use kernel::sync::atomic::{Acquire, Atomic, Full, Release};

use crate::sys::system::sleep_ms;

const CLOSED: u32 = 1 << 31;

/// Entering and leaving never sleep or spin, so both are safe in any context.
pub(crate) struct Gate(Atomic<u32>);

impl Gate {
    pub(crate) fn new_open() -> Self {
        Self(Atomic::new(0))
    }

    pub(crate) fn new_closed() -> Self {
        Self(Atomic::new(CLOSED))
    }

    /// Whether it was open. If so, the caller must [`leave`](Self::leave).
    #[inline]
    pub(crate) fn enter(&self) -> bool {
        let open = self.0.fetch_add(1, Full) & CLOSED == 0;
        if !open {
            self.leave();
        }
        open
    }

    #[inline]
    pub(crate) fn leave(&self) {
        self.0.fetch_sub(1, Release);
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.load(Acquire) & CLOSED != 0
    }

    /// Only while it is closed.
    pub(crate) fn open(&self) {
        self.0.fetch_sub(CLOSED, Full);
    }

    /// Whether it was open and had no user, and so is closed now.
    pub(crate) fn close_if_unused(&self) -> bool {
        self.0.cmpxchg(0, CLOSED, Full).is_ok()
    }

    /// Only while it is open. Waits until every user has left.
    pub(crate) fn close(&self) {
        self.0.fetch_add(CLOSED, Full);
        while self.0.load(Acquire) != CLOSED {
            sleep_ms(1);
        }
    }
}
