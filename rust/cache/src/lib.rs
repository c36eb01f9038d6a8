// SPDX-License-Identifier: GPL-2.0

//! The Unix V6 buffer cache, for many CPUs and for requests that cannot sleep.
//!
//! This crate is the whole algorithm and nothing else. Memory, locks, time and I/O come from a
//! [`Platform`], so the same files run in the kernel and under a simulator on the host.
//!
//! # The rules
//!
//! 1. A block has at most one buffer.
//! 2. A buffer is held by one writer or by any number of readers, and only for a copy.
//! 3. A request holds nothing while it waits, so requests cannot wait for each other in a circle,
//!    and one buffer is enough for a request of any size.
//! 4. Waiters queue in order. A release hands the buffer to the first of them, and a buffer that is
//!    wanted is not recycled.
//! 5. A dirty buffer is written before it is reassigned. If the write fails, it stays dirty.
//! 6. A flush ends after every buffer that was dirty when it arrived has been written, and the
//!    store has been flushed after that.
//!
//! # Sleeping without a thread
//!
//! V6 sleeps in `getblk` and `iowait`. A Linux block driver may not, so a request here is a small
//! state machine (`request`). Where V6 would sleep, it is parked on a queue (`waiters`); where V6
//! would wake it, it moves to the ready queue, and the device's worker carries on with it. The
//! worker also talks to the backing store (`strategy`), except that a submitter may start its own
//! read.
//!
//! # Two paths
//!
//! One lock guards all of a cache's lists and queues, and is never held for a copy or for I/O.
//! Hits do not take it (`hit`): they find the buffer through atomic links, hold it with one
//! compare-and-swap on its state word (`state`), and note the use in a per-CPU log that is applied
//! in batches. Whenever the locked side needs to hear of a release it sets `WANTED` in that word,
//! which also keeps new lock-free holders out.
//!
//! # Lock order
//!
//! 1. One lane of `hit`.
//! 2. The cache's lock.
//!
//! Neither is taken in interrupt context: [`Device::iodone`] uses atomics alone.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

#[cfg(feature = "audit")]
mod audit;
#[path = "buffer/header.rs"]
mod buf;
#[path = "request/copy.rs"]
mod copy;
#[path = "parts/curve.rs"]
mod curve;
mod device;
#[path = "parts/flush.rs"]
mod flush;
#[path = "bio/handoff.rs"]
mod getblk;
#[path = "parts/order/ghosts.rs"]
mod ghosts;
mod hit;
#[path = "base/list.rs"]
mod list;
#[path = "parts/mailbox.rs"]
mod mailbox;
#[path = "bio/context.rs"]
mod member;
#[path = "parts/batch.rs"]
mod plan;
#[path = "buffer/platform.rs"]
mod platform;
#[path = "parts/order/mod.rs"]
mod policy;
#[path = "cache.rs"]
mod pool;
#[path = "parts/streams.rs"]
mod readahead;
#[path = "bio/replace.rs"]
mod replace;
mod request;
mod resize;
#[path = "base/settings.rs"]
mod settings;
#[path = "parts/split.rs"]
mod split;
#[path = "request/stages.rs"]
mod stages;
#[path = "buffer/state.rs"]
mod state;
#[path = "base/stats.rs"]
mod stats;
#[path = "bio/strategy.rs"]
mod strategy;
#[path = "request/range.rs"]
mod sweep;
#[path = "buffer/table.rs"]
mod table;
#[path = "base/units.rs"]
mod units;
#[path = "bio/evict.rs"]
mod victim;
#[path = "parts/waiters.rs"]
mod waiters;
#[path = "bio/writeback.rs"]
mod writeback;

pub use self::{
    buf::Header,
    curve::{Estimate, CURVE_SIZES},
    device::Device,
    mailbox::Tag,
    platform::{
        Backlog, Bio, Chunk, Daemons, Errno, Event, Flags, Lock, LockClass, NoMemory, Op, Outcome,
        Platform, Store,
    },
    pool::{Cache, MAX_BUFFERS, MAX_DEVICES, MIN_BUFFERS},
    replace::Rewrite,
    resize::ResizeError,
    settings::{Mode, Policy, Settings},
    stats::{Health, Loss, Stat},
    strategy::{Transfer, MAX_CLUSTER},
    table::CHUNK_BUFFERS,
    units::{Block, BlockSize, Extent, SECTOR_SIZE},
    writeback::Cause,
};

/// The atomics that are used outside the lock. `loom` substitutes its own to explore them.
mod atomic {
    #[cfg(not(loom))]
    pub(super) use core::sync::atomic::{AtomicBool, AtomicI16, AtomicU32, AtomicU64};
    #[cfg(loom)]
    pub(super) use loom::sync::atomic::{AtomicBool, AtomicI16, AtomicU32, AtomicU64};
}
