// SPDX-License-Identifier: GPL-2.0

//! The buffer header, V6's `struct buf`, and the states that a buffer can be in.
//!
//! A buffer's state has three sides. Each is a type, and has one owner.
//!
//! | side                        | type            | owner          |
//! |-----------------------------|-----------------|----------------|
//! | its sectors, and who has it | `state::State`  | `state`        |
//! | its turn to be recycled     | `order::Place`  | `parts::order` |
//! | its way to the store        | `dirty::Status` | `parts::dirty` |
//!
//! These are the ways in which they go together, and `audit` checks them.
//!
//! | the buffer is | dirty sectors | I/O      | `Status`  | `Place`                              |
//! |---------------|---------------|----------|-----------|--------------------------------------|
//! | unassigned    | no            |          | `Clean`   | `Free`, `Retired`                    |
//! | clean         | no            | may fill | `Clean`   | `Cold`, `Hot`; `Isolated` while busy |
//! | delayed       | yes           | may fill | `Delayed` | as if clean, or `Reclaim`            |
//! | failed        | yes           | may fill | `Delayed` | `Cold`, `Hot`, `Isolated`            |
//! | due           | yes           | may fill | `Due`     | `Cold`, `Hot`, `Isolated`            |
//! | cleaning      | yes           | a write  | `Writing` | `Cold`, `Hot`, `Isolated`            |
//! | an orphan     | until written | a write  | `Writing` | `Isolated`, and it is not hashed     |
//!
//! A buffer that is due, or has waiters, is busy. Those, an orphan, and a clean one that is
//! `Isolated` are `WANTED`, so that the release that ends the wait is heard. Every buffer that has
//! a block and data, or is filling, is in `parts::index`: as `Set::Delayed` in the row "delayed".

use core::{ops::Deref, sync::atomic::Ordering::Relaxed};

use super::{
    base::{
        atomic::{locked::AtomicU8, AtomicU32, AtomicU64},
        list::{Guarded, OneWay, TwoWay},
        units::{Block, BufId, Key},
    },
    state::StateWord,
};

/// A byte of a header whose meaning is private to one part. It starts as 0.
#[derive(Default)]
pub(crate) struct Marks(AtomicU8);

impl Marks {
    /// The bits that `field` covers, as a number.
    #[inline(always)]
    pub(crate) fn get(&self, field: u8) -> u8 {
        (self.0.load(Relaxed) & field) >> field.trailing_zeros()
    }

    #[inline(always)]
    pub(crate) fn set(&self, field: u8, value: u8) {
        let others = self.0.load(Relaxed) & !field;
        self.0
            .store(others | (value << field.trailing_zeros()), Relaxed);
    }

    /// Moves all of them to another header.
    pub(crate) fn move_to(&self, other: &Self) {
        other.set(u8::MAX, self.get(u8::MAX));
        self.set(u8::MAX, 0);
    }

    #[inline(always)]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.get(flag) != 0
    }
}

/// All that is known about a buffer. Its data lies elsewhere in the same chunk.
pub struct Header {
    // Read without the lock.
    key: AtomicU64,
    pub(crate) state: StateWord,
    /// The next buffer in the same hash bucket.
    pub(super) chain: AtomicU32,
    /// The first buffer in the bucket with this header's index. See `table`.
    pub(super) bucket: AtomicU32,

    // The rest is guarded by the lock, and each group belongs to one part. These are `order`'s.
    pub(crate) order_link: TwoWay,
    pub(crate) used_at: Guarded,
    pub(crate) order_marks: Marks,

    // `dirty`'s.
    pub(crate) dirty_link: TwoWay,
    pub(crate) dirty_stamp: Guarded,
    pub(crate) dirty_marks: Marks,

    // `index`'s.
    pub(crate) index_links: [Guarded; 2],

    // `io`'s.
    pub(crate) io_link: OneWay,
    pub(crate) io_marks: Marks,

    // `waiters`'.
    pub(crate) waiter_marks: Marks,
}

// A cache line each, and a page for a chunk's.
#[cfg(not(loom))]
const _: () = assert!(size_of::<Header>() == 64);

impl Default for Header {
    fn default() -> Self {
        Self {
            key: AtomicU64::new(Key::NONE.0),
            state: StateWord::default(),
            chain: AtomicU32::new(BufId::NONE.0),
            bucket: AtomicU32::new(BufId::NONE.0),
            order_link: TwoWay::default(),
            used_at: Guarded::default(),
            order_marks: Marks::default(),
            dirty_link: TwoWay::default(),
            dirty_stamp: Guarded::default(),
            dirty_marks: Marks::default(),
            index_links: Default::default(),
            io_link: OneWay::default(),
            io_marks: Marks::default(),
            waiter_marks: Marks::default(),
        }
    }
}

impl Header {
    /// The key changes only while no sector is valid, before the state word says otherwise, so it
    /// is stable and current for anyone with a hold.
    pub(crate) fn key(&self) -> Key {
        Key(self.key.load(Relaxed))
    }

    pub(super) fn set_key(&self, key: Key) {
        self.key.store(key.0, Relaxed);
    }

    pub(crate) fn block(&self) -> Block {
        self.key().block()
    }
}

/// A header and its index.
#[derive(Clone, Copy)]
pub(crate) struct Buf<'a> {
    pub(crate) id: BufId,
    pub(crate) header: &'a Header,
}

impl Deref for Buf<'_> {
    type Target = Header;

    fn deref(&self) -> &Header {
        self.header
    }
}

/// Buffers by their index or their key: all that a part sees of the table.
pub(crate) trait Headers {
    /// Needs the lock.
    fn find(&self, key: Key) -> Option<Buf<'_>>;
    fn get(&self, id: BufId) -> Option<Buf<'_>>;
}

/// A table for the parts' own tests, in which buffer `n` has block `n`.
#[cfg(test)]
pub(crate) struct TestTable(Vec<Header>);

#[cfg(test)]
impl TestTable {
    pub(crate) fn new(nbuf: u64) -> Self {
        let table = Self((0..nbuf).map(|_| Header::default()).collect());
        (0..nbuf).for_each(|n| table.buf(n as u32).set_key(Key(n)));
        table
    }

    pub(crate) fn buf(&self, index: u32) -> Buf<'_> {
        self.get(BufId(index)).unwrap()
    }
}

#[cfg(test)]
impl Headers for TestTable {
    fn find(&self, key: Key) -> Option<Buf<'_>> {
        self.get(BufId(key.0.try_into().ok()?))
    }

    fn get(&self, id: BufId) -> Option<Buf<'_>> {
        let header = self.0.get(id.0 as usize)?;
        Some(Buf { id, header })
    }
}
