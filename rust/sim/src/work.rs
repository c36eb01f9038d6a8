// SPDX-License-Identifier: GPL-2.0

//! What the cache does under its lock, counted in the buffer headers that it looks at.
//!
//! Only a debug build counts, so that a long trace is not slowed.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// How often a cache's lock was taken.
    pub holds: u64,
    /// The headers looked at, with the lock or without.
    pub headers: u64,
    /// The most in one hold.
    pub longest_hold: u64,
}

const COUNTS: bool = cfg!(debug_assertions);

thread_local! {
    static WORK: Cell<Work> = const { Cell::new(Work { holds: 0, headers: 0, longest_hold: 0 }) };
}

/// This thread's work since the last call.
pub fn take() -> Work {
    COUNTS
        .then(|| WORK.take())
        .expect("a release build counts no work")
}

fn update(change: impl FnOnce(&mut Work)) {
    if COUNTS {
        let mut work = WORK.get();
        change(&mut work);
        WORK.set(work);
    }
}

#[inline]
pub(crate) fn note_header() {
    update(|work| work.headers += 1);
}

/// Counts a hold of the lock when it is dropped.
pub(crate) struct Hold(u64);

impl Hold {
    pub(crate) fn begin() -> Self {
        Self(WORK.get().headers)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        update(|work| {
            work.holds += 1;
            work.longest_hold = work.longest_hold.max(work.headers - self.0);
        });
    }
}
