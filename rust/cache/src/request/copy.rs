// SPDX-License-Identifier: GPL-2.0

//! The copy stage: a request takes its buffers a few at a time, and copies with the lock released.

use super::{
    base::{limits::COPY_BATCH, ops::Op, units::Block},
    bio::{Found, Held, Locked},
    buffer::{
        platform::{Bio, Platform},
        state::Access,
        table::Table,
    },
    parts::waiters::Want,
    Progress, Request,
};

/// The holds of a running request, on consecutive blocks from its position on.
pub(crate) struct Holds<P: Platform> {
    held: [Option<Held>; COPY_BATCH],
    len: usize,
    /// The version of the table that they are in.
    table: Option<P::Shared<Table<P>>>,
}

impl<P: Platform> Holds<P> {
    pub(crate) fn new() -> Self {
        Self {
            held: [const { None }; COPY_BATCH],
            len: 0,
            table: None,
        }
    }

    /// Adds a hold, for which there must be room.
    pub(super) fn push(&mut self, cache: &Locked<'_, P>, held: Held) {
        self.table.get_or_insert_with(|| cache.shared_table());
        if let Some(entry) = self.held.get_mut(self.len) {
            *entry = Some(held);
            self.len += 1;
        }
    }

    /// Needs no lock, and must have none: it may free a table that a shrink has left behind.
    pub(crate) fn copy(&mut self, request: &mut Request<P>) {
        if let Some(table) = self.table.take() {
            for held in self.held.iter().take(self.len).flatten() {
                table.copy(held.id, held.access, &mut request.bio);
            }
        }
    }

    pub(crate) fn release(&mut self, cache: &mut Locked<'_, P>) {
        for entry in self.held.iter_mut().take(core::mem::take(&mut self.len)) {
            entry.take().into_iter().for_each(|held| cache.brelse(held));
        }
    }
}

impl<P: Platform> Request<P> {
    /// Takes holds on its next blocks, or sleeps on the first of them.
    pub(super) fn hold_next(
        &mut self,
        cache: &mut Locked<'_, P>,
        holds: &mut Holds<P>,
    ) -> Progress {
        let size = cache.block_size();
        let (extent, write) = (self.bio.extent(), self.bio.op() == Op::Write);
        if extent.is_empty() {
            return Progress::Finished;
        }
        let (first, end) = (size.block_of(extent.start), size.block_after(extent));
        let access = |block| Access {
            write,
            sectors: size.mask(block, extent),
        };

        if !write {
            self.prefetch(cache, first, end);
            if self.seen >= end && !self.ahead.is_empty() {
                cache.breada(&mut self.ahead);
                if !self.ahead.is_empty() && holds.len == 0 {
                    return Progress::Unlock;
                }
            }
        }
        while holds.len < COPY_BATCH && first.plus(holds.len as u32) < end {
            let block = first.plus(holds.len as u32);
            let held = if write {
                if block >= self.seen {
                    self.seen = block.next();
                    cache.note_lookup(cache.incore(block), block, access(block));
                }
                cache.getblk(block, access(block))
            } else if block < self.seen {
                cache.bread(block, access(block).sectors)
            } else {
                None
            };
            match held {
                Some(held) => holds.push(cache, held),
                None => break,
            }
        }
        if holds.len > 0 {
            return Progress::Unlock;
        }
        let own_io = self.missed.contains(&first);
        cache.sleep(self.id, first, Want::Hold(access(first)), own_io);
        Progress::Asleep
    }

    /// Looks up a window of a read's blocks, and starts reading all that are missing, so that they
    /// travel together. Look-ups keep their order, and with it the order of replacement.
    fn prefetch(&mut self, cache: &mut Locked<'_, P>, first: Block, end: Block) {
        let window = cache.read_window();
        if self.seen.since(first) > u64::from(window / 2) {
            return;
        }
        self.seen = self.seen.max(first);
        while self.seen < end.min(first.plus(window)) {
            let block = self.seen;
            let sectors = cache.block_size().mask(block, self.range);
            let Some(found) = cache.prefetch(block, sectors, block == first) else {
                break;
            };
            self.seen = block.next();
            if found != Found::Hit {
                if self.missed.is_empty() {
                    self.missed.start = block;
                }
                self.missed.end = block.next();
            }
            if found == Found::NoBuffer {
                break;
            }
        }
    }
}
