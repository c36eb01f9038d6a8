// SPDX-License-Identifier: GPL-2.0

//! The vocabulary: units, limits, requests, settings and counters. It uses nothing else.

pub(crate) mod heap;
pub(crate) mod invariant;
pub(crate) mod limits;
pub(crate) mod list;
pub(crate) mod ops;
pub(crate) mod settings;
pub(crate) mod stats;
pub(crate) mod units;

/// The atomics that are used outside the lock. `loom` substitutes its own to explore them.
pub(crate) mod atomic {
    #[cfg(not(loom))]
    pub(crate) use core::sync::atomic::{AtomicBool, AtomicI16, AtomicU32, AtomicU64};
    #[cfg(loom)]
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicI16, AtomicU32, AtomicU64};
}
