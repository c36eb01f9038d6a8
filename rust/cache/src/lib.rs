// SPDX-License-Identifier: GPL-2.0

//! The Unix V6 buffer cache, for many CPUs and for requests that cannot sleep.
//!
//! This crate is the whole algorithm and nothing else. Memory, locks, time and I/O come from a
//! [`Platform`], so the same files run in the kernel and under a simulator on the host.
//!
//! Start with `bio/mod.rs`, which has V6's operations. The layers, each using only those before it,
//! are `base`, `buffer`, `parts`, `bio`, `request`, and the files beside this one. `log` is xv6's
//! log, which a device can have on top of all that.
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
//! would wake it, it moves to the ready queue, and whoever woke it or the device's worker carries on
//! with it (`run`). A submitter starts its own I/O if it can, and the worker starts the rest
//! (`strategy`).
//!
//! # Two paths
//!
//! One lock guards all of a cache's lists and queues, and is never held for a copy or for I/O.
//! Hits do not take it (`hit`): they find the buffer through atomic links, hold it with one
//! compare-and-swap on its state word (`state`), and note the use in a per-CPU log that is applied
//! in batches. Whenever the locked side needs to hear of a release it sets `WANTED` in that word,
//! which also keeps new lock-free holders out.
//!
//! While that lock is saturated, some read misses do without it too (`detour`).
//!
//! # Lock order
//!
//! 1. One lane of `hit`.
//! 2. The cache's lock.
//!
//! A lane of `detour` is held with neither, and a log's lock with no other. [`Device::iodone`] takes
//! those two and the cache's lock, so on a platform that calls it from soft interrupts they must keep
//! them out.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    deny(
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::unwrap_used
    )
)]

// The layers. The module mounts this file as `mod cache`, so paths start from `super`, and each
// layer's `mod.rs` names those that it may use.
mod base;
mod bio;
mod buffer;
mod log;
mod parts;
mod request;

// The top, which alone takes locks.
#[cfg(feature = "audit")]
mod audit;
#[allow(clippy::module_inception)]
mod cache;
mod detour;
mod device;
mod hit;
mod logging;
mod reclaim;
mod resize;
mod run;

#[cfg(feature = "count-writes")]
pub use self::base::atomic::locked::shared_writes;
pub use self::{
    base::{
        heap::NoMemory,
        limits::{
            CHUNK_BUFFERS, MAX_BUFFERS, MAX_CLUSTER, MAX_DEVICES, MAX_LISTINGS, MAX_PAYERS,
            MIN_BUFFERS,
        },
        ops::{Cause, Errno, Event, Flags, Op, Outcome, Payer},
        record::{Rank, Record},
        settings::{Mode, Policy, Settings},
        stats::{Health, Loss, Stat},
        units::{Block, BlockSize, Extent, SECTOR_SIZE},
    },
    bio::{Listing, Rewrite},
    buffer::{
        header::Header,
        platform::{Backlog, Bio, Chunk, Daemons, Lock, LockClass, Platform},
        store::{Segment, Store, Tag, Transfer},
    },
    cache::Cache,
    device::Device,
    log::{
        discard_log, read_head, recover_from_log, recover_with, Change, Commit, Geometry, Head,
        HeadBlock, Install, LogState, Medium, Objection, Recovery, Region, Report, Target,
        Unusable, LOG_BLOCK, MAX_LOG_BYTES, MAX_TRANSACTION, MIN_LOG_BYTES,
    },
    logging::LogWriter,
    parts::curve::{Estimate, CURVE_SIZES},
    reclaim::Demand,
    resize::ResizeError,
    run::Context,
};
