// SPDX-License-Identifier: GPL-2.0

//! The copy stage: a request takes its buffers a few at a time, and copies with the lock released.

use core::ops::Range;

use super::{
    base::{
        limits::COPY_BATCH,
        ops::{Cause, Op},
        units::Block,
    },
    bio::{Found, Held, Locked},
    buffer::{platform::Platform, state::Access, table::Table},
    parts::{io::Plug, waiters::Want},
    Progress, Request,
};

/// The holds of a running request, on consecutive blocks from its position on.
pub(crate) struct Holds<P: Platform> {
    held: [Option<Held>; COPY_BATCH],
    len: usize,
    /// The version of the table that they are in.
    table: Option<P::Shared<Table<P>>>,
    /// The writes of those that it has released.
    pub(super) plug: Plug,
}

impl<P: Platform> Holds<P> {
    pub(crate) fn new() -> Self {
        Self {
            held: [const { None }; COPY_BATCH],
            len: 0,
            table: None,
            plug: Plug::default(),
        }
    }

    /// Adds a hold, for which there must be room.
    #[inline(always)]
    pub(super) fn push(&mut self, cache: &Locked<'_, P>, held: Held) {
        self.table.get_or_insert_with(|| cache.shared_table());
        if let Some(entry) = self.held.get_mut(self.len) {
            *entry = Some(held);
            self.len += 1;
        }
    }

    /// The first of `blocks` that it does not hold, if there is room for it.
    fn next_of(&self, blocks: &Range<Block>) -> Option<Block> {
        let next = blocks.start.plus(self.len as u32);
        (self.len < COPY_BATCH && next < blocks.end).then_some(next)
    }

    /// Needs no lock, and must have none: it may free a table that a resize has left behind.
    pub(crate) fn copy(&mut self, bio: &mut P::Bio) {
        if let Some(table) = self.table.take() {
            for held in self.held.iter().take(self.len).flatten() {
                table.copy(held.id, held.access, bio);
            }
        }
    }

    pub(crate) fn release(&mut self, cache: &mut Locked<'_, P>, request: &Request<P>) {
        cache.set_payer(request.flags.payer);
        let entries = self.held.iter_mut().take(core::mem::take(&mut self.len));
        for held in entries.filter_map(Option::take) {
            if request.fua {
                cache.require_fua(&held);
            }
            match request.through {
                Some(cause) => cache.brelse_to_store(held, cause, &mut self.plug),
                None => cache.brelse(held),
            }
        }
        if self.plug.is_full() {
            cache.unplug_writes(&mut self.plug, request.is_paced());
        }
    }
}

impl<P: Platform> Request<P> {
    /// Takes holds on its next blocks, or sleeps on the first of them.
    #[inline(always)]
    pub(super) fn hold_next(
        &mut self,
        cache: &mut Locked<'_, P>,
        holds: &mut Holds<P>,
    ) -> Progress {
        let extent = self.rest;
        if extent.is_empty() {
            return Progress::Finished;
        }
        let size = cache.block_size();
        let blocks = size.blocks_of(extent);
        if self.op == Op::Write {
            self.hold_to_write(cache, holds, blocks)
        } else if holds.next_of(&blocks).is_none()
            && self.seen >= blocks.end
            && self.ahead.blocks.is_empty()
        {
            // It was woken with the one block that it had left.
            Progress::Unlock
        } else {
            self.hold_to_read(cache, holds, blocks)
        }
    }

    #[inline(always)]
    fn access(&self, cache: &Locked<'_, P>, block: Block) -> Access {
        Access {
            write: self.op == Op::Write,
            sectors: cache.block_size().mask(block, self.rest),
        }
    }

    /// Why a write may not be delayed.
    fn why_through(&self, cache: &mut Locked<'_, P>) -> Option<Cause> {
        let flags = self.flags;
        if flags.fua || flags.postflush {
            Some(Cause::Flush)
        } else if flags.undelayed || cache.settings().writes_through() {
            Some(Cause::Mode)
        } else if cache.would_slow_flush(self.rest) {
            cache.write_behind();
            Some(Cause::Pressure)
        } else {
            None
        }
    }

    /// Whether it is a write that only `flush_ms` keeps from being delayed, and nobody waits for.
    pub(super) fn is_paced(&self) -> bool {
        self.through == Some(Cause::Pressure) && self.flags.background
    }

    /// Whether a write that has yet to take a buffer should do without.
    fn is_better_around(&self, cache: &Locked<'_, P>, blocks: Range<Block>) -> bool {
        let no_room = cache
            .is_too_dirty_to_write(blocks.end.since(blocks.start), self.through.is_some())
            || !self.flags.background && cache.is_clogged_by_background();
        // Around dirty blocks of its own range it would have to wait for their writes.
        no_room && cache.end_of_clean(blocks.clone()) == blocks.end
    }

    #[inline(never)]
    fn hold_to_write(
        &mut self,
        cache: &mut Locked<'_, P>,
        holds: &mut Holds<P>,
        blocks: Range<Block>,
    ) -> Progress {
        // A write that waits for the store cannot outrun it.
        self.through = self.through.or_else(|| self.why_through(cache));
        let waits = self.through.is_some();
        cache.set_hurried(waits);
        if self.seen <= blocks.start && self.rest == self.range {
            if self.is_better_around(cache, blocks.clone()) {
                self.stages.write_around();
                return Progress::Unlock;
            } else if !waits {
                cache.note_delayed_write(self.range.bytes());
            }
        }
        while let Some(block) = holds.next_of(&blocks) {
            let (found, access) = (cache.incore(block), self.access(cache, block));
            if block >= self.seen {
                self.seen = block.next();
                cache.note_lookup(found, block, access);
            }
            let is_dirty = found.is_some_and(|buf| buf.state.get().is_dirty());
            if !(waits || is_dirty || cache.may_dirty(self.id)) {
                if holds.len > 0 {
                    break;
                }
                cache.wait_for_room(self.id, blocks);
                return Progress::Asleep;
            }
            match cache.getblk(found, block, access) {
                Some(held) => holds.push(cache, held),
                None if waits && found.is_none() && holds.len == 0 && !cache.is_out_of_time() => {
                    self.stages.write_around();
                    return Progress::Unlock;
                }
                None => break,
            }
        }
        self.copy_or_sleep(cache, holds, blocks.start)
    }

    #[inline(never)]
    fn hold_to_read(
        &mut self,
        cache: &mut Locked<'_, P>,
        holds: &mut Holds<P>,
        blocks: Range<Block>,
    ) -> Progress {
        let (first, end) = (blocks.start, blocks.end);
        let resumed = core::mem::take(&mut self.plugged);
        if resumed {
            cache.unplug();
        }
        // A read that cannot have its buffers all at once, or has lost them to others, would be cut
        // into many small ones.
        let several = end.since(first) > 1;
        if several && self.seen > first {
            self.around |= cache.incore(first).is_none();
        } else if several && cache.is_too_busy_to_read(end.since(first)) {
            let last = Block(end.0 - 1);
            self.around |= cache.incore(first).and(cache.incore(last)).is_none();
        }
        if self.around {
            return self.read_around(cache, holds, blocks);
        }
        // A window at a time, and the next when half of it is left.
        let (window, unseen) = (cache.read_window(), self.seen <= first);
        if resumed || self.seen.since(first) <= u64::from(window / 2) {
            if !resumed {
                self.window_end = end.min(self.seen.max(first).plus(window));
            }
            let limit = self.window_end;
            self.prefetch(cache, first, limit);
            if self.seen < limit && self.seen > first && cache.is_out_of_time() && holds.len == 0 {
                self.plugged = true;
                cache.plug();
                return Progress::Unlock;
            }
            if several && !cache.is_out_of_time() && cache.incore(first).is_none() {
                self.around = true;
                return self.read_around(cache, holds, blocks);
            }
        }
        if self.seen >= end && !self.ahead.blocks.is_empty() {
            cache.breada(&mut self.ahead);
            if !self.ahead.blocks.is_empty() && holds.len == 0 {
                if cache.is_out_of_time() {
                    self.plugged = true;
                    cache.plug();
                }
                return Progress::Unlock;
            }
        }
        if unseen && self.missed.contains(&first) {
            return self.copy_or_sleep(cache, holds, first);
        }
        while let Some(block) = holds.next_of(&(first..self.seen)) {
            let found = cache.incore(block);
            if block > first && found.is_none() {
                break;
            }
            match cache.bread(found, block, self.access(cache, block).sectors) {
                Some(held) => holds.push(cache, held),
                None => break,
            }
        }
        self.copy_or_sleep(cache, holds, first)
    }

    /// Copies the blocks that are cached. From the first that is not, it hands the store all
    /// up to the next dirty one, so it never waits for a write.
    #[inline(never)]
    fn read_around(
        &mut self,
        cache: &mut Locked<'_, P>,
        holds: &mut Holds<P>,
        blocks: Range<Block>,
    ) -> Progress {
        while let Some(block) = holds.next_of(&blocks) {
            let access = self.access(cache, block);
            let found = cache.incore(block).filter(|buf| {
                let state = buf.state.get();
                state.is_dirty() || state.valid().covers(access.sectors)
            });
            if found.is_none() && holds.len == 0 {
                let end = cache.end_of_clean(block.next()..blocks.end);
                let end = cache.block_size().start_of(end);
                self.forward_end = end.min(self.range.end);
                cache.forward(self.id, Op::Read, self.to_forward());
                return Progress::Asleep;
            }
            if found.is_some() && block >= self.seen {
                self.seen = block.next();
                cache.note_lookup(found, block, access);
            }
            match found.and_then(|_| cache.bread(found, block, access.sectors)) {
                Some(held) => holds.push(cache, held),
                None => break,
            }
        }
        self.copy_or_sleep(cache, holds, blocks.start)
    }

    #[inline(always)]
    fn copy_or_sleep(&self, cache: &mut Locked<'_, P>, holds: &Holds<P>, first: Block) -> Progress {
        if holds.len > 0 {
            Progress::Unlock
        } else if cache.is_out_of_time() {
            Progress::Yield
        } else {
            let want = Want::Hold(self.access(cache, first));
            cache.sleep(self.id, first, want, self.missed.contains(&first));
            Progress::Asleep
        }
    }

    /// Looks up a window of a read's blocks, and starts reading all that are missing, so that they
    /// travel together. Look-ups keep their order, and with it the order of replacement.
    fn prefetch(&mut self, cache: &mut Locked<'_, P>, first: Block, end: Block) {
        self.seen = self.seen.max(first);
        while self.seen < end {
            let block = self.seen;
            let sectors = cache.block_size().mask(block, self.range);
            let Some(found) = cache.prefetch(
                block,
                sectors,
                block.since(first) as u32,
                !self.missed.is_empty(),
            ) else {
                break;
            };
            self.seen = block.next();
            if found == Found::Trigger {
                self.ahead = cache.triggered(block, self.range);
            } else if found != Found::Hit {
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
