// SPDX-License-Identifier: GPL-2.0

//! A transaction in RAM: the bytes that its commit will write, and which blocks they have.

use super::{
    base::{
        heap::NoMemory,
        ops::Op,
        units::{Block, BlockSize, Extent, Key, Mask},
    },
    buffer::platform::{Bio, Platform},
    format::{padded, put_record, Geometry, Mark, HEADER, LOG_BLOCK, RECORD},
    witness::Witness,
};

/// Rewrites are absorbed in blocks of this size, whatever the cache's is.
const SIZE: BlockSize = BlockSize::DEFAULT;

/// Where the latest data of a block is.
#[derive(Clone, Copy)]
struct Logged {
    /// The entry is vacant unless this is the transaction's, so the table is never cleared.
    sequence: u64,
    block: Block,
    sectors: Mask,
    at: u32,
}

pub(super) struct Transaction<P: Platform> {
    pub(super) start: Mark,
    /// `None` while it is being written.
    pub(super) image: Option<P::Bytes>,
    len: usize,
    /// The last record, if it is a write that the next may lengthen: where it is, and its sectors.
    last_write: Option<(usize, Extent)>,
    /// Data before this may not absorb a write, because a zeroing or a discard follows it.
    sealed: usize,
    /// A hash table with linear probing, which is never more than half full.
    table: P::Array<Logged>,
    blocks: usize,
}

impl<P: Platform> Transaction<P> {
    pub(super) fn new(geometry: Geometry) -> Result<Self, NoMemory> {
        let vacant = Logged {
            sequence: u64::MAX,
            block: Block(0),
            sectors: Mask::NONE,
            at: 0,
        };
        let entries = (2 * geometry.transaction() / LOG_BLOCK).next_power_of_two();
        Ok(Self {
            start: Mark::default(),
            image: Some(P::bytes(geometry.transaction())?),
            len: HEADER,
            last_write: None,
            sealed: 0,
            table: P::array(entries, |_| Ok(vacant))?,
            blocks: 0,
        })
    }

    /// Empties it. A number with which it has had a change must not come again.
    pub(super) fn restart(&mut self, start: Mark) {
        self.start = start;
        (self.len, self.last_write, self.sealed, self.blocks) = (HEADER, None, 0, 0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == HEADER
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Where it ends in the log.
    pub(super) fn end(&self) -> u64 {
        let len = if self.is_empty() { 0 } else { padded(self.len) };
        self.start.position + len as u64
    }

    /// Where it would end at most with one more change, or `None` if that might not fit.
    pub(super) fn end_with(&self, op: Op, extent: Extent) -> Option<u64> {
        let (blocks, bytes) = match op {
            Op::Write => (SIZE.blocks_in(extent) as usize, extent.bytes() as usize),
            _ => (1, 0),
        };
        let len = self.len + bytes + blocks * RECORD;
        let fits =
            len <= self.image.as_ref()?.len() && self.blocks + blocks <= self.table.len() / 2;
        fits.then(|| self.start.position + padded(len) as u64)
    }

    /// The index of a block's entry, and that entry unless it is vacant.
    fn find(&self, block: Block) -> (usize, Option<Logged>) {
        let mut index = Key(block.0).scramble() as usize;
        loop {
            index &= self.table.len() - 1;
            match self
                .table
                .get(index)
                .filter(|entry| entry.sequence == self.start.sequence)
            {
                Some(entry) if entry.block != block => index += 1,
                found => return (index, found.copied()),
            }
        }
    }

    /// Whether it has data for a block of `extent`.
    pub(super) fn has(&self, extent: Extent) -> bool {
        let blocks = SIZE.blocks_of(extent);
        self.blocks > 0
            && (blocks.start.0..blocks.end.0).any(|block| self.find(Block(block)).1.is_some())
    }

    /// Adds a change that fits, and notes it in `witness`. Returns how many of its bytes were absorbed.
    pub(super) fn add(&mut self, bio: &P::Bio, witness: &mut Witness) -> u64 {
        let (op, extent) = (bio.op(), bio.extent());
        if op != Op::Write {
            let at = self.len;
            put_record(self.bytes(), at, op, extent);
            (self.len, self.last_write, self.sealed) = (at + RECORD, None, at);
            witness.note::<P>(extent, &[]);
            return 0;
        }
        let (blocks, mut next_bytes, mut absorbed) = (SIZE.blocks_of(extent), bio.peek(), 0);
        for block in (blocks.start.0..blocks.end.0).map(Block) {
            let sectors = SIZE.mask(block, extent);
            let (piece, (offset, len)) = (SIZE.first_run(block, sectors), sectors.bytes());
            // Recovery must know every version of a witness sector that may have reached the store.
            let is_witness = Witness::is_in(piece);
            let at = match self.find(block) {
                (_, Some(old))
                    if old.sectors.covers(sectors)
                        && old.at as usize > self.sealed
                        && !is_witness =>
                {
                    absorbed += piece.bytes();
                    old.at as usize + offset - old.sectors.bytes().0
                }
                (index, old) => {
                    self.blocks += usize::from(old.is_none());
                    let (sequence, at) = (self.start.sequence, self.append(piece));
                    if let Some(entry) = self.table.get_mut(index) {
                        *entry = Logged {
                            sequence,
                            block,
                            sectors,
                            at: at as u32,
                        };
                    }
                    at
                }
            };
            let data = self.bytes().get_mut(at..at + len).unwrap_or_default();
            next_bytes(data);
            if is_witness {
                witness.note::<P>(piece, data);
            }
        }
        absorbed
    }

    /// Makes room at the end for the data of `piece`, and says where.
    fn append(&mut self, piece: Extent) -> usize {
        let (record, start) = match self.last_write {
            Some((record, last)) if last.end == piece.start => (record, last.start),
            _ => {
                self.len += RECORD;
                (self.len - RECORD, piece.start)
            }
        };
        let (extent, at) = (Extent { start, ..piece }, self.len);
        put_record(self.bytes(), record, Op::Write, extent);
        self.last_write = Some((record, extent));
        self.len += piece.bytes() as usize;
        at
    }

    fn bytes(&mut self) -> &mut [u8] {
        self.image.as_deref_mut().unwrap_or_default()
    }
}
