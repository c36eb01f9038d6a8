// SPDX-License-Identifier: GPL-2.0

//! What the cache needs from its surroundings.

use core::ops::{Deref, DerefMut};

use super::{Block, Cause, Extent, Header, Tag, Transfer, CHUNK_BUFFERS};

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// A negative error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i16);

impl Errno {
    /// `EIO`.
    pub const IO: Self = Self(-5);
    /// `EAGAIN`: an eager transfer could not start at once.
    pub const AGAIN: Self = Self(-11);

    /// Whether it says that the store as a whole is out of reach: `ENXIO`, `ENODEV`, `ENOLINK` or
    /// `ETIMEDOUT`.
    pub(super) fn is_unreachable(self) -> bool {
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

/// What a request asks for besides its [`Op`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// Make all earlier writes durable first.
    pub preflush: bool,
    /// Make this write durable.
    pub fua: bool,
    /// Make this and all earlier writes durable, because no flush will ever come.
    pub postflush: bool,
    /// Go around the cache.
    pub swap: bool,
}

/// A request from above. It is owned, so it ends exactly once.
pub trait Bio<C> {
    /// What it asks for.
    fn op(&self) -> Op;
    /// What else it asks for.
    fn flags(&self) -> Flags;
    /// The sectors that have not been copied yet.
    fn extent(&self) -> Extent;
    /// Copies its next `len` bytes, from the chunk for a read and to it for a write.
    fn copy(&mut self, chunk: &C, offset: usize, len: usize);
    /// Completes it.
    fn end(self, outcome: Outcome);
}

/// A first-in, first-out queue of bios that never allocates.
pub trait Backlog<B>: Default {
    /// Appends a bio.
    fn push(&mut self, bio: B);
    /// Takes the oldest.
    fn pop(&mut self) -> Option<B>;
    /// Whether there is none.
    fn is_empty(&self) -> bool;
}

/// A counted reference to [`CHUNK_BUFFERS`] buffers: their headers and their data.
pub trait Chunk: Clone {
    /// Allocates default headers and `bytes` of data.
    fn new(bytes: usize) -> Result<Self, NoMemory>;
    /// The headers.
    fn headers(&self) -> &[Header; CHUNK_BUFFERS];
}

/// A lock that does not sleep.
pub trait Lock<T> {
    /// Takes it.
    fn lock(&self) -> impl DerefMut<Target = T>;
}

/// A lock's place in the lock order.
#[derive(Clone, Copy)]
pub enum LockClass {
    /// A lane of the hit path.
    Lane,
    /// A cache's own lock.
    Cache,
}

/// The threads behind one device. Called under the cache's lock.
pub trait Daemons: Clone {
    /// Has [`Device::work`](super::Device::work) called soon, never twice at once.
    fn wake_worker(&self);
    /// Has [`Device::bdflush`](super::Device::bdflush) called soon.
    fn wake_bdflush(&self);
    /// The store began or ceased to fail. Calls alternate, starting with `true`.
    fn set_failing(&self, failing: bool);
    /// Reports an event to whoever listens.
    fn trace(&self, event: Event);
}

/// The backing store. Each call is answered by one [`Device::iodone`](super::Device::iodone) with
/// its tag, before or after it returns. No lock is held, and the caller is the worker unless a
/// transfer [is eager](Transfer::is_eager).
pub trait Store<P: Platform> {
    /// Whether it can start a read without sleeping. Asked under the cache's lock.
    fn takes_eager_reads(&self) -> bool;
    /// Reads or writes a run of buffers.
    fn transfer(&self, tag: Tag, transfer: &Transfer<P>);
    /// Carries out the rest of a request as it stands.
    fn forward(&self, tag: Tag, bio: &P::Bio);
    /// Makes every completed write durable.
    fn flush(&self, tag: Tag);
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
}

/// The kernel, or a simulation of it.
pub trait Platform: Sized {
    /// Requests.
    type Bio: Bio<Self::Chunk>;
    /// Requests for which there is no slot yet.
    type Backlog: Backlog<Self::Bio>;
    /// Buffer memory.
    type Chunk: Chunk;
    /// A device's threads.
    type Daemons: Daemons;
    /// A heap array of fixed length.
    type Array<T>: DerefMut<Target = [T]>;
    /// A counted reference.
    type Shared<T>: Deref<Target = T> + Clone;
    /// A lock and what it guards.
    type Lock<T: Unpin>: Lock<T>;

    /// Allocates an array, making each element from its index.
    fn array<T>(
        len: usize,
        element: impl FnMut(usize) -> Result<T, NoMemory>,
    ) -> Result<Self::Array<T>, NoMemory>;
    /// Moves a value to the heap.
    fn share<T>(value: T) -> Result<Self::Shared<T>, NoMemory>;
    /// Puts a value under a lock.
    fn lock<T: Unpin>(class: LockClass, value: T) -> Result<Self::Lock<T>, NoMemory>;

    /// A cheap, coarse, monotonic clock.
    fn now_ms() -> u64;
    /// The number of CPUs.
    fn cpus() -> usize;
    /// The CPU that the caller was on a moment ago.
    fn cpu() -> usize;
    /// Lets others run, in the middle of long work. No lock is held.
    fn relax();
}
