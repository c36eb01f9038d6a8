// SPDX-License-Identifier: GPL-2.0

//! The buffer header: V6's `struct buf`.

use core::{
    ops::Deref,
    sync::atomic::{AtomicU8, Ordering::Relaxed},
};

use super::{
    atomic::{AtomicU32, AtomicU64},
    list::{Guarded, Link},
    split::Split,
    state::StateWord,
    units::{Block, BufId, Key},
    waiters::Queue,
    Cause,
};

/// Which list `Header::order` is on, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// No list: past `nbuf`, and not part of the cache.
    Retired,
    /// The unassigned buffers.
    Free,
    /// Its device's buffers that are recycled first.
    Cold,
    /// Its device's other buffers.
    Hot,
    /// Its device's dirty victims, which wait their turn to be written.
    Condemned,
    /// No list: it was in use or could not be written when its turn came.
    Aside,
}

/// A flag that only the locked side uses.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// Dirty and on a dirty list, with no write asked for: V6's `B_DELWRI`.
    Delayed = 1,
    /// Dirty, and to be written as soon as its holder lets go.
    Due = 2,
    /// Its last write failed.
    Failed = 4,
    /// Its read travels alone, so that an error is known to be its own.
    Alone = 8,
    /// The flush era in which it became dirty.
    Era = 16,
    /// It was dirty when its turn came, so it goes first once it is clean.
    Victim = 32,
    /// Its latest read was a read-ahead, whose failure harms nobody.
    Unasked = 64,
}

/// All that is known about a buffer. Its data lies elsewhere in the same chunk.
pub struct Header {
    // Read without the lock.
    key: AtomicU64,
    pub(super) state: StateWord,
    /// The next buffer in the same hash bucket.
    pub(super) chain: AtomicU32,
    /// The first buffer in the bucket with this header's index. See `table`.
    pub(super) bucket: AtomicU32,

    // Guarded by the lock.
    /// Its position in the order of replacement.
    pub(super) order: Link,
    /// Its position among the delayed or the failed buffers.
    pub(super) dirty: Link,
    /// The next buffer in the same I/O queue or transfer.
    pub(super) io_next: Guarded,
    /// The policy's clock at its last use.
    pub(super) used_at: Guarded,
    /// The low bits of the time at which it became dirty. While it is clean, the store's epoch in
    /// which it was written, or 0.
    pub(super) dirtied_ms: Guarded,
    place: AtomicU8,
    marks: AtomicU8,
    /// The cause of its write in the low three bits, and above them how that is split.
    cause: AtomicU8,
    waiters: AtomicU8,
}

// With more, a chunk's headers would no longer fit one page.
#[cfg(not(loom))]
const _: () = assert!(size_of::<Header>() == 56);

impl Default for Header {
    fn default() -> Self {
        Self {
            key: AtomicU64::new(Key::NONE.0),
            state: StateWord::default(),
            chain: AtomicU32::new(BufId::NONE.0),
            bucket: AtomicU32::new(BufId::NONE.0),
            order: Link::default(),
            dirty: Link::default(),
            io_next: Guarded::default(),
            used_at: Guarded::default(),
            dirtied_ms: Guarded::default(),
            place: AtomicU8::new(Place::Retired as u8),
            marks: AtomicU8::new(0),
            cause: AtomicU8::new(0),
            waiters: AtomicU8::new(Queue::default().into()),
        }
    }
}

impl Header {
    /// The key changes only while no sector is valid, before the state word says otherwise, so it
    /// is stable and current for anyone with a hold.
    pub(super) fn key(&self) -> Key {
        Key(self.key.load(Relaxed))
    }

    pub(super) fn set_key(&self, key: Key) {
        self.key.store(key.0, Relaxed);
    }

    pub(super) fn block(&self) -> Block {
        self.key().block()
    }

    pub(super) fn place(&self) -> Place {
        match self.place.load(Relaxed) {
            1 => Place::Free,
            2 => Place::Cold,
            3 => Place::Hot,
            4 => Place::Condemned,
            5 => Place::Aside,
            _ => Place::Retired,
        }
    }

    pub(super) fn set_place(&self, place: Place) {
        self.place.store(place as u8, Relaxed);
    }

    pub(super) fn is(&self, mark: Mark) -> bool {
        self.marks.load(Relaxed) & mark as u8 != 0
    }

    /// Sets or clears a mark, and returns what it was.
    pub(super) fn mark(&self, mark: Mark, on: bool) -> bool {
        let (marks, bit) = (self.marks.load(Relaxed), mark as u8);
        let changed = if on { marks | bit } else { marks & !bit };
        self.marks.store(changed, Relaxed);
        marks & bit != 0
    }

    /// Why it is being written.
    pub(super) fn cause(&self) -> Cause {
        match self.cause.load(Relaxed) & 7 {
            0 => Cause::Evict,
            1 => Cause::Age,
            2 => Cause::Pressure,
            3 => Cause::Flush,
            _ => Cause::Mode,
        }
    }

    /// Starts a new write, which is not split.
    pub(super) fn set_cause(&self, cause: Cause) {
        self.cause.store(cause as u8, Relaxed);
    }

    pub(super) fn split(&self) -> Split {
        (self.cause.load(Relaxed) >> 3).into()
    }

    pub(super) fn set_split(&self, split: Split) {
        let bits = self.cause() as u8 | (u8::from(split) << 3);
        self.cause.store(bits, Relaxed);
    }

    pub(super) fn waiters(&self) -> Queue {
        self.waiters.load(Relaxed).into()
    }

    pub(super) fn set_waiters(&self, queue: Queue) {
        self.waiters.store(queue.into(), Relaxed);
    }
}

/// A header and its index.
#[derive(Clone, Copy)]
pub(super) struct Buf<'a> {
    pub(super) id: BufId,
    pub(super) header: &'a Header,
}

impl Deref for Buf<'_> {
    type Target = Header;

    fn deref(&self) -> &Header {
        self.header
    }
}
