// SPDX-License-Identifier: GPL-2.0

//! What the cache needs from its surroundings.

use core::ops::{Deref, DerefMut};

use super::{
    base::{
        heap::{Heap, NoMemory},
        limits::CHUNK_BUFFERS,
        ops::{Event, Flags, Op, Outcome},
        units::Extent,
    },
    header::Header,
};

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
    /// Passes over its next `len` bytes, which the store has moved.
    fn skip(&mut self, len: usize);
    /// Gives a function that copies out the next bytes of a write, and leaves the bio as it is.
    fn peek(&self) -> impl FnMut(&mut [u8]);
    /// Makes it a plain write, because a log has seen to its flush or its FUA.
    fn forget_flush(&mut self);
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
    /// Memory for one chunk's data.
    type Data;

    /// Allocates default headers and `bytes` of data.
    fn new(bytes: usize) -> Result<Self, NoMemory>;
    /// The headers.
    fn headers(&self) -> &[Header; CHUNK_BUFFERS];
    /// Copies `len` bytes at `from` in `source` to `to` in this chunk. They do not overlap.
    fn copy_from(&self, to: usize, source: &Self, from: usize, len: usize);

    /// Frees the data of chunks whose buffers are all retired, and keeps their headers. It may
    /// sleep, but neither allocates nor waits for I/O.
    fn free_data(chunks: &[Option<&Self>]);
    /// Whether it has memory for its data.
    fn has_data(&self) -> bool;
    /// Allocates `bytes` for [`Chunk::restore_data`].
    fn new_data(bytes: usize) -> Result<Self::Data, NoMemory>;
    /// Gives it memory for its data, unless it has some.
    fn restore_data(&self, data: Self::Data);
}

/// A lock that does not sleep.
pub trait Lock<T> {
    /// Takes it.
    fn lock(&self) -> impl DerefMut<Target = T>;
    /// Whether someone had it a moment ago.
    fn is_locked(&self) -> bool {
        false
    }
}

/// A lock's place in the lock order.
#[derive(Clone, Copy)]
pub enum LockClass {
    /// A lane of the hit path.
    Lane,
    /// A cache's own lock.
    Cache,
    /// A device's log's.
    Log,
    /// A lane of a device's detours.
    Detour,
}

/// The threads behind one device. Called under the cache's lock, or the log's.
pub trait Daemons: Clone {
    /// Has `Device::work` called soon, never twice at once.
    fn wake_worker(&self);
    /// Has `Device::bdflush` called soon.
    fn wake_bdflush(&self);
    /// Has `Device::begin_commit` called soon. Only a device with a log asks.
    fn wake_committer(&self) {}
    /// The same for `Device::next_install`.
    fn wake_installer(&self) {}
    /// The store began or ceased to fail. Calls alternate, starting with `true`.
    fn set_failing(&self, failing: bool);
    /// Reports an event to whoever listens.
    fn trace(&self, event: Event);
}

/// The kernel, or a simulation of it.
pub trait Platform: Sized {
    /// Requests.
    type Bio: Bio<Self::Chunk> + 'static;
    /// Requests for which there is no slot yet.
    type Backlog: Backlog<Self::Bio>;
    /// Buffer memory.
    type Chunk: Chunk;
    /// A device's threads.
    type Daemons: Daemons;
    /// A heap array of fixed length.
    type Array<T>: DerefMut<Target = [T]>;
    /// Memory that a log's disk can read and write.
    type Bytes: DerefMut<Target = [u8]>;
    /// A counted reference.
    type Shared<T>: Deref<Target = T> + Clone;
    /// A lock and what it guards.
    type Lock<T: Unpin>: Lock<T>;

    /// Allocates an array, making each element from its index.
    fn array<T>(
        len: usize,
        element: impl FnMut(usize) -> Result<T, NoMemory>,
    ) -> Result<Self::Array<T>, NoMemory>;
    /// Allocates such memory, zeroed. `len` is a multiple of `LOG_BLOCK`.
    fn bytes(len: usize) -> Result<Self::Bytes, NoMemory>;
    /// Moves a value to the heap.
    fn share<T>(value: T) -> Result<Self::Shared<T>, NoMemory>;
    /// Puts a value under a lock.
    fn lock<T: Unpin>(class: LockClass, value: T) -> Result<Self::Lock<T>, NoMemory>;

    /// XXH64.
    fn checksum(bytes: &[u8], seed: u64) -> u64;

    /// A cheap, coarse, monotonic clock.
    fn now_ms() -> u64;
    /// An exact one, for timing the store.
    fn now_ns() -> u64;
    /// The number of CPUs.
    fn cpus() -> usize;
    /// The CPU that the caller was on a moment ago.
    fn cpu() -> usize;
    /// Lets others run, in the middle of long work. No lock is held.
    fn relax();
}

impl<P: Platform> Heap for P {
    type Slice<T> = P::Array<T>;

    fn slice<T>(len: usize, mut element: impl FnMut() -> T) -> Result<P::Array<T>, NoMemory> {
        P::array(len, |_| Ok(element()))
    }
}
