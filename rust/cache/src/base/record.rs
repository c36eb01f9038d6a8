// SPDX-License-Identifier: GPL-2.0

//! A buffer as a listing shows it, and the bytes in which that leaves the kernel.

use super::units::Block;

/// Where a buffer is in the order of replacement. They are listed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// Its turn has come, and it waits to be written.
    Victim,
    /// Among those that are recycled first.
    Cold,
    /// Among the rest.
    Hot,
    /// Set aside while it is busy, or cannot be written.
    Aside,
}

/// One buffer at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its block.
    pub block: Block,
    /// How many blocks the device has been asked for since this one was.
    pub age: u32,
    /// For how long it has been dirty.
    pub dirty_ms: u32,
    /// A bit for each sector that it has.
    pub valid: u16,
    /// A bit for each sector that the store has yet to get.
    pub dirty: u16,
    /// Some of the constants below.
    pub flags: u16,
    /// How many requests wait for it.
    pub waiters: u8,
    /// Its place.
    pub rank: Rank,
}

impl Record {
    /// A request holds it, or it is under I/O.
    pub const BUSY: u16 = 1 << 0;
    /// It is being read.
    pub const READ: u16 = 1 << 1;
    /// It is being written.
    pub const WRITE: u16 = 1 << 2;
    /// No request waits for that I/O.
    pub const ASYNC: u16 = 1 << 3;
    /// It has data, and no read is under way.
    pub const DONE: u16 = 1 << 4;
    /// It is dirty, and no write is under way.
    pub const DELWRI: u16 = 1 << 5;
    /// Its last write failed.
    pub const ERROR: u16 = 1 << 6;
    /// It has waiters.
    pub const WANTED: u16 = 1 << 7;

    /// Its length as bytes.
    pub const BYTES: usize = 24;

    /// The fields in their order, little-endian.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let times = u64::from(self.age) | (u64::from(self.dirty_ms) << 32);
        let rest = u64::from(self.valid)
            | (u64::from(self.dirty) << 16)
            | (u64::from(self.flags) << 32)
            | (u64::from(self.waiters) << 48)
            | ((self.rank as u64) << 56);
        let mut bytes = [0; Self::BYTES];
        for (place, word) in bytes.chunks_exact_mut(8).zip([self.block.0, times, rest]) {
            place.copy_from_slice(&word.to_le_bytes());
        }
        bytes
    }

    /// The reverse.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let [block, times, rest] = [0, 8, 16].map(|at| {
            let word = bytes.iter().skip(at).take(8).rev();
            word.fold(0, |word, &byte| (word << 8) | u64::from(byte))
        });
        Self {
            block: Block(block),
            age: times as u32,
            dirty_ms: (times >> 32) as u32,
            valid: rest as u16,
            dirty: (rest >> 16) as u16,
            flags: (rest >> 32) as u16,
            waiters: (rest >> 48) as u8,
            rank: match rest >> 56 {
                0 => Rank::Victim,
                1 => Rank::Cold,
                2 => Rank::Hot,
                _ => Rank::Aside,
            },
        }
    }

    /// Its flags, in V6's words.
    pub fn words(self) -> impl Iterator<Item = &'static str> {
        let all = [
            "B_BUSY", "B_READ", "B_WRITE", "B_ASYNC", "B_DONE", "B_DELWRI", "B_ERROR", "B_WANTED",
        ];
        let set = (0..)
            .zip(all)
            .filter(move |(bit, _)| self.flags & (1 << bit) != 0);
        set.map(|(_, word)| word)
    }
}
