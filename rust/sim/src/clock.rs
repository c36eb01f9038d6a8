// SPDX-License-Identifier: GPL-2.0

//! Virtual time. Each thread has its own, which moves only when it is told to.

use std::{cell::Cell, time::Duration};

thread_local! {
    /// It starts just before its milliseconds outgrow 32 bits, so that every run crosses that.
    static NOW: Cell<Duration> = const { Cell::new(Duration::from_millis(u32::MAX as u64 - 20_000)) };
}

pub fn now() -> Duration {
    NOW.get()
}

pub fn advance(by: Duration) {
    NOW.set(now() + by);
}

/// Does nothing if `time` is past.
pub fn advance_to(time: Duration) {
    NOW.set(now().max(time));
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
