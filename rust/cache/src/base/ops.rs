// SPDX-License-Identifier: GPL-2.0

//! Requests, how they end, and the events that they cause.

use super::units::{Block, Extent};

/// A negative error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i16);

impl Errno {
    /// `EIO`.
    pub const IO: Self = Self(-5);
    /// `EAGAIN`: a transfer could not start at once.
    pub const AGAIN: Self = Self(-11);
    /// `ENOMEM`.
    pub const NO_MEMORY: Self = Self(-12);
    /// `EOPNOTSUPP`.
    pub const UNSUPPORTED: Self = Self(-95);

    /// Whether it says that the store as a whole is out of reach: `ENXIO`, `ENODEV`, `ENOLINK` or
    /// `ETIMEDOUT`.
    pub(crate) fn is_unreachable(self) -> bool {
        matches!(self.0, -6 | -19 | -67 | -110)
    }
}

/// How a request or a transfer ended.
pub type Outcome = Result<(), Errno>;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Read sectors.
    Read,
    /// Write sectors. A flush is a write with [`Flags::preflush`], often of no sectors.
    Write,
    /// The sectors' contents are no longer needed.
    Discard,
    /// Make the sectors read as zeroes.
    Zero,
    /// Flush, then forget every clean block of the device.
    Drop,
    /// Save what can be saved of the buffers that have failed, then forget every block of the
    /// device, dirty or not.
    Abandon,
}

/// Who is charged for I/O to the store: a number below `MAX_PAYERS` that stands for a cgroup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Payer(pub u8);

impl Payer {
    /// The system as a whole.
    pub const NOBODY: Self = Self(0);
}

/// What a request asks for besides its [`Op`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// Make all earlier writes durable first.
    pub preflush: bool,
    /// Make this write durable.
    pub fua: bool,
    /// Make this and all earlier writes durable, because no flush will ever come.
    pub postflush: bool,
    /// Its submitter would ignore a failed flush, so this write may not be delayed.
    pub undelayed: bool,
    /// Nobody is told if this flush fails, so it leaves the report of lost writes to the next.
    pub unheard: bool,
    /// Nobody waits for this write, as for those of the page cache's own write-back.
    pub background: bool,
    /// Go around the cache.
    pub swap: bool,
    /// Its I/O priority, which is passed on to the store.
    pub priority: u16,
    /// The task that the page cache or a filesystem reads this for, or 0. One task's reads overlap,
    /// and yet only that task waits for them.
    pub reader: u16,
    /// Who pays for what it reads, and for what it makes dirty.
    pub payer: Payer,
    /// The store may hold back that payer's I/O of this direction, for any length of time. So a
    /// write goes around the cache, where no flush need wait for it, and neither kind may take what
    /// others need.
    pub limited: bool,
}

/// Why a buffer is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is needed for another block.
    Evict,
    /// It has been dirty for long enough, or its last write failed.
    Age,
    /// Too much is dirty: for the cache, or for a flush to be quick.
    Pressure,
    /// A flush, a FUA write, or a request going around the cache needs it on the store.
    Flush,
    /// The write mode says so.
    Mode,
}

/// Something the cache did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)] // The fields are as their variants describe them.
pub enum Event {
    /// A request looked a block up.
    Getblk {
        block: Block,
        write: bool,
        hit: bool,
    },
    /// A request waits for its block's buffer, or for a free one.
    Wait { block: Block, free: bool },
    /// A block lost its buffer.
    Evict { block: Block },
    /// Blocks are being read ahead.
    Breada { block: Block, count: u32 },
    /// A clean buffer became dirty.
    Bdwrite { block: Block },
    /// A dirty buffer's write began.
    Writeback {
        block: Block,
        cause: Cause,
        age_ms: u32,
    },
    /// The store finished something: a flush if there is no `op`.
    Iodone {
        op: Option<Op>,
        extent: Extent,
        outcome: Outcome,
    },
    /// The log was written with the transaction of this number.
    Commit {
        sequence: u64,
        bytes: u64,
        outcome: Outcome,
    },
    /// The log's tail was moved to that transaction, past so many bytes.
    Install {
        sequence: u64,
        bytes: u64,
        outcome: Outcome,
    },
}
