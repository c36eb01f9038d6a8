// SPDX-License-Identifier: GPL-2.0

//! The copy stage: a request takes its buffers a few at a time, and copies with the lock released.

use super::{
    buf::Buf,
    getblk::Held,
    member::Locked,
    pool::STRETCH,
    request::{Progress, Request},
    state::Access,
    table::Table,
    units::BufId,
    waiters::Want,
    Bio, Block, Event, Op, Platform, Stat,
};

/// The most buffers that are copied between two turns at a lock.
pub(super) const BATCH: usize = 16;

/// Copies the next sectors of a bio to or from a buffer that is held for them.
#[inline(always)]
pub(super) fn copy<P: Platform>(table: &Table<P>, id: BufId, access: Access, bio: &mut P::Bio) {
    if let Some((chunk, start)) = table.data(id) {
        let (offset, len) = access.sectors.bytes();
        bio.copy(chunk, start + offset, len);
    }
}

/// The holds of a running request, on consecutive blocks from its position on.
pub(super) struct Holds<P: Platform> {
    held: [Option<Held>; BATCH],
    len: usize,
    /// The version of the table that they are in.
    table: Option<P::Shared<Table<P>>>,
}

impl<P: Platform> Holds<P> {
    pub(super) fn new() -> Self {
        Self {
            held: [const { None }; BATCH],
            len: 0,
            table: None,
        }
    }

    /// Adds a hold, for which there must be room.
    pub(super) fn push(&mut self, table: &P::Shared<Table<P>>, held: Held) {
        self.table.get_or_insert_with(|| table.clone());
        if let Some(entry) = self.held.get_mut(self.len) {
            *entry = Some(held);
            self.len += 1;
        }
    }

    /// Needs no lock, and must have none: it may free a table that a shrink has left behind.
    pub(super) fn copy(&mut self, bio: &mut P::Bio) {
        if let Some(table) = self.table.take() {
            for held in self.held.iter().take(self.len).flatten() {
                copy(&table, held.id, held.access, bio);
            }
        }
    }

    pub(super) fn release(&mut self, cache: &mut Locked<'_, P>) {
        for entry in self.held.iter_mut().take(core::mem::take(&mut self.len)) {
            entry.take().into_iter().for_each(|held| cache.brelse(held));
        }
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Takes holds on a request's next blocks, or puts it to sleep on the first of them.
    pub(super) fn hold_next(&mut self, request: &mut Request<P>, holds: &mut Holds<P>) -> Progress {
        let size = self.table.block_size;
        let (extent, write) = (request.bio.extent(), request.bio.op() == Op::Write);
        if extent.is_empty() {
            return Progress::Finished;
        }
        let (first, end) = (size.block_of(extent.start), size.block_after(extent));
        let access = |block| Access {
            write,
            sectors: size.mask(block, extent),
        };

        if !write {
            self.bread(request, first, end);
            if request.seen >= end && !request.ahead.is_empty() {
                self.breada(&mut request.ahead);
                if !request.ahead.is_empty() && holds.len == 0 {
                    return Progress::Unlock;
                }
            }
        }
        while holds.len < BATCH && first.plus(holds.len as u32) < end {
            let block = first.plus(holds.len as u32);
            if block >= request.seen {
                if !write {
                    break;
                }
                request.seen = block.next();
                self.look_up(self.incore(block), block, access(block));
            }
            match self.getblk(block, access(block)) {
                Some(held) => holds.push(self.table, held),
                None => break,
            }
        }
        if holds.len > 0 {
            return Progress::Unlock;
        }
        let own_io = request.fetched.contains(&first);
        self.sleep(request.id, first, Want::Hold(access(first)), own_io);
        Progress::Asleep
    }

    /// Looks up a window of a read's blocks, and starts reading all that are missing, so that they
    /// travel together. Look-ups keep their order, and with it the order of replacement.
    fn bread(&mut self, request: &mut Request<P>, first: Block, end: Block) {
        let window = (self.room() / 2).clamp(1, STRETCH);
        if request.seen.since(first) > u64::from(window / 2) {
            return;
        }
        request.seen = request.seen.max(first);
        while request.seen < end.min(first.plus(window)) {
            let block = request.seen;
            let found = self.incore(block);
            let buf = found.or_else(|| self.assign(block));
            if buf.is_none() && block != first {
                break;
            }
            request.seen = block.next();
            let sectors = self.table.block_size.mask(block, request.range);
            if self.look_up(
                found,
                block,
                Access {
                    write: false,
                    sectors,
                },
            ) {
                continue;
            }
            if request.fetched.is_empty() {
                request.fetched.start = block;
            }
            request.fetched.end = block.next();
            match buf {
                Some(buf) if buf.waiters().is_empty() => self.start_filling(buf, false, false),
                Some(_) => (),
                None => break,
            }
        }
    }

    /// Accounts for a request's first look at a block, and says whether it is a hit.
    fn look_up(&mut self, found: Option<Buf<'a>>, block: Block, access: Access) -> bool {
        let Access { write, sectors } = access;
        let mut hit = false;
        if let Some(buf) = found {
            let state = buf.state.get();
            hit = write || state.is_filling() || state.valid().covers(sectors);
            let ahead = buf.state.take_ahead();
            if ahead {
                self.count(if write {
                    Stat::ReadaheadWasted
                } else {
                    Stat::ReadaheadHits
                });
            }
            self.touch(buf, ahead);
        }
        self.record_use(block, write, hit);
        self.trace(Event::Getblk { block, write, hit });
        hit
    }

    /// Counts one block of a request, wherever it was served.
    #[inline(always)]
    pub(super) fn record_use(&mut self, block: Block, write: bool, hit: bool) {
        self.tick();
        self.count(match (write, hit) {
            (false, true) => Stat::ReadHits,
            (false, false) => Stat::ReadMisses,
            (true, true) => Stat::WriteHits,
            (true, false) => Stat::WriteMisses,
        });
        let key = self.key(block);
        if let Some(curve) = &mut self.dev.curve {
            curve.record(key);
        }
    }
}
