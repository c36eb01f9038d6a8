// SPDX-License-Identifier: GPL-2.0

//! A request, whatever format it came from.

use std::ops::Range;

use v6blk_cache::Op;

use super::message::Message;

pub const SECTOR: u64 = 512;
/// The longest transfer. The kernel might split a longer one in the middle of a block, which the
/// cache would then look up twice.
pub const PIECE: u64 = 512 << 10;
/// The longest request that the block layer is taken to make out of neighbours.
pub const LONGEST_MERGE: u64 = 1 << 20;
/// The largest `block_size`, which also suits direct I/O.
pub const ALIGNMENT: u64 = 8192;

/// A request as the block layer has it. A flush is a write of no bytes with `preflush`.
#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    pub op: Op,
    pub preflush: bool,
    pub fua: bool,
    pub bytes: Range<u64>,
}

impl Access {
    pub const FLUSH: Self = Self {
        op: Op::Write,
        preflush: true,
        fua: false,
        bytes: 0..0,
    };

    /// A disk moves whole sectors, whatever a program asked for.
    pub fn new(op: Op, start: u64, len: u64) -> Self {
        let end = start.saturating_add(len).checked_next_multiple_of(SECTOR);
        let start = start - start % SECTOR;
        let end = if len > 0 { end } else { Some(start) };
        Self {
            op,
            preflush: false,
            fua: false,
            bytes: start..end.unwrap_or(u64::MAX),
        }
    }

    /// Whether it is a read or a write, and not a flush, a discard or a zeroing.
    pub fn is_transfer(&self) -> bool {
        matches!(self.op, Op::Read | Op::Write) && *self != Self::FLUSH
    }

    /// Whether the block layer could make one request of this one and `next`.
    pub fn can_merge(&self, next: &Self) -> bool {
        // Where a disk hides its flushes, writes have FUA here that had none when they were merged.
        let kind = |access: &Self| (access.op, access.preflush, access.fua);
        kind(self) == kind(next)
            && next.is_transfer()
            && !next.preflush
            && self.bytes.end == next.bytes.start
            && next.bytes.end - self.bytes.start <= LONGEST_MERGE
    }

    /// Grows by `next` if it can, and returns whether it did.
    pub fn merge(&mut self, next: &Self) -> bool {
        let merges = self.can_merge(next);
        if merges {
            self.bytes.end = next.bytes.end;
        }
        merges
    }

    /// The requests that it is made as, of `most` bytes or less: a multiple of [`ALIGNMENT`].
    pub fn pieces(&self, most: u64) -> impl Iterator<Item = Self> {
        let mut rest = self.clone();
        std::iter::from_fn(move || {
            let (start, end) = (rest.bytes.start, rest.bytes.end);
            let cut = end.min((start - start % ALIGNMENT).saturating_add(most));
            let piece = Self {
                bytes: start..cut,
                ..rest
            };
            (rest.bytes.start, rest.preflush) = (cut, false);
            (start < end || piece.preflush).then_some(piece)
        })
    }
}

/// What a line or a record is.
pub enum Entry {
    Access(Access),
    /// The disk has done this, which may be a part of a request or several.
    Completion(Access),
    /// Some other operation.
    Other,
    Message(Message),
    /// No operation, or one that another entry stands for.
    Nothing,
}

impl Entry {
    /// A plain read or write, or with `None` another operation.
    pub fn access(write: Option<bool>, start: u64, len: u64) -> Self {
        let op = write.map(|write| if write { Op::Write } else { Op::Read });
        op.map_or(Self::Other, |op| Self::Access(Access::new(op, start, len)))
    }

    /// A request as the kernel's tracers describe it, by letters such as `FWS`. An F before the
    /// letter of the operation is a flush, and one after it is FUA.
    pub fn from_letters(letters: &[u8], sector: u64, len: u64) -> Self {
        let (preflush, letters) = match letters {
            [b'F', rest @ ..] => (true, rest),
            _ => (false, letters),
        };
        let (op, flags) = match letters {
            [b'W', b'Z', flags @ ..] => (Some(Op::Zero), flags),
            [b'W', flags @ ..] => (Some(Op::Write), flags),
            [b'R', flags @ ..] => (Some(Op::Read), flags),
            [b'D', flags @ ..] => (Some(Op::Discard), flags),
            _ => (None, letters),
        };
        Self::from_kernel(op, preflush, flags.contains(&b'F'), sector, len)
    }

    /// The same from its parts. `op` is `None` for one that no cache sees, such as a zone's reset.
    pub fn from_kernel(op: Option<Op>, preflush: bool, fua: bool, sector: u64, len: u64) -> Self {
        match op {
            Some(op) if len > 0 => Self::Access(Access {
                preflush: preflush && op == Op::Write,
                fua: fua && op == Op::Write,
                ..Access::new(op, sector.saturating_mul(SECTOR), len)
            }),
            _ if preflush => Self::Access(Access::FLUSH),
            _ => Self::Other,
        }
    }

    /// The completion that reads like this request. One with no bytes keeps its place, because a
    /// driver may use a bio up, which leaves only its end.
    pub fn completed(self, sector: u64) -> Self {
        let empty = Access::new(Op::Write, sector.saturating_mul(SECTOR), 0);
        Self::Completion(match self {
            Self::Access(access) if !access.bytes.is_empty() => access,
            Self::Access(Access { preflush, .. }) => Access { preflush, ..empty },
            _ => empty,
        })
    }

    pub fn is_transfer(&self) -> bool {
        matches!(self, Self::Access(access) if access.is_transfer())
    }
}
