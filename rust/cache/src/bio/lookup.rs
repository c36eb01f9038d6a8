// SPDX-License-Identifier: GPL-2.0

//! A request's first look at its blocks: what is counted, and what is read.

use core::ops::Range;

use super::{
    base::{
        limits::STRETCH,
        ops::Event,
        settings::Policy,
        stats::Stat,
        units::{Block, BufId, Key, Mask},
    },
    buffer::{
        header::{Buf, Headers},
        platform::Platform,
        state::Access,
    },
    parts::{io::ReadKind, waiters::has_waiters},
    Locked,
};

/// How many blocks are looked up in one hold of the lock, where nothing is done with them.
const MOST_PROBES: u32 = 8 * STRETCH;

/// What a reader's first look at a block found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    Hit,
    /// A hit on the block that calls for more read-ahead.
    Trigger,
    /// Its read has been started, or will be in its turn.
    Miss,
    /// A miss, and there is no buffer for it yet.
    NoBuffer,
}

/// A hit that took no lock.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    pub(crate) key: Key,
    pub(crate) id: BufId,
    /// The block was read ahead, and this is its first use.
    pub(crate) first: bool,
}

/// Hits that took no lock and need no list changed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    /// Of the reads, those of blocks that were read ahead.
    pub(crate) ahead: u64,
}

impl<'a, P: Platform> Locked<'a, P> {
    /// How many blocks a read may look up before it has copied the first.
    pub(crate) fn read_window(&self) -> u32 {
        (self.pool.share() / 2).clamp(1, STRETCH)
    }

    /// Looks up a block for a reader, and starts its read if it is missing. The reader has yet
    /// to copy `pending` blocks before it, and some of them may have `missed`. A block that can have
    /// no buffer is left for later, uncounted, unless it is the one to be copied next.
    #[inline(always)]
    pub(crate) fn prefetch(
        &mut self,
        block: Block,
        sectors: Mask,
        pending: u32,
        missed: bool,
    ) -> Option<Found> {
        self.pending = pending + 1;
        let found = self.incore(block);
        let buf = found.or_else(|| self.recycle(block, false));
        if buf.is_none() && (pending > 0 || self.is_out_of_time()) {
            return None;
        }
        if self.note_lookup(found, block, Access::read(sectors)) {
            let trigger = buf.is_some_and(|buf| buf.state.take_trigger());
            return Some(if trigger { Found::Trigger } else { Found::Hit });
        }
        let Some(buf) = buf else {
            return Some(Found::NoBuffer);
        };
        if !has_waiters(buf) {
            self.queue_read(buf, ReadKind::Asked, missed);
        }
        Some(Found::Miss)
    }

    /// How far into `blocks` the store is known to be current.
    pub(crate) fn end_of_clean(&self, blocks: Range<Block>) -> Block {
        let delayed = self
            .dev
            .index
            .next_delayed(self.table(), self.key(blocks.start));
        let end = delayed.map_or(blocks.end, |buf| buf.block().min(blocks.end));
        if self.dev.dirty.count() == self.dev.dirty.delayed() {
            return end;
        }
        // Those that are being written, or have failed, are in no order.
        let end = end.min(blocks.start.plus(MOST_PROBES));
        let is_dirty = |&block: &Block| {
            self.incore(block)
                .is_some_and(|buf| buf.state.get().is_dirty())
        };
        (blocks.start.0..end.0)
            .map(Block)
            .find(is_dirty)
            .unwrap_or(end)
    }

    /// Does a small write's `getblk` and `bdwrite` at once, if it need not wait. The caller has the
    /// buffer as a hit would, and so copies and lets go without the lock.
    pub(crate) fn claim_for_write(&mut self, block: Block, access: Access) -> Option<BufId> {
        let (found, settings) = (self.incore(block), &self.dev.settings);
        let sectors = self.block_size().first_run(block, access.sectors);
        let plain = settings.delays_writes() && settings.bypass == 0;
        if !(plain
            && self.has_room_for_anyone()
            && !self.would_slow_flush(sectors)
            && found.is_none_or(|buf| !buf.state.get().is_busy()))
        {
            return None;
        }
        let buf = found.or_else(|| self.recycle(block, true))?;
        if !(self.is_next_in_line(buf, access) && buf.state.try_hold(access)) {
            return None;
        }
        self.note_lookup(found, block, access);
        self.note_delayed_write(sectors.bytes());
        if !buf.state.dirty_early(access.sectors).is_dirty() {
            self.bdwrite(buf);
        }
        Some(buf.id)
    }

    /// Accounts for a request's first look at a block, and says whether it is a hit.
    #[inline(always)]
    pub(crate) fn note_lookup(
        &mut self,
        found: Option<Buf<'a>>,
        block: Block,
        access: Access,
    ) -> bool {
        let Access { write, sectors } = access;
        let mut hit = false;
        if let Some(buf) = found {
            let state = buf.state.get();
            hit = write || state.is_filling() || state.valid().covers(sectors);
            let ahead = buf.state.take_ahead();
            if ahead && write {
                self.count(Stat::ReadaheadWasted);
            } else if ahead {
                self.note_ahead_hits(1);
            }
            self.dev.order.touch(self.table(), buf, ahead, self.rules());
        }
        self.note_use(block, write, hit);
        self.trace(Event::Getblk { block, write, hit });
        hit
    }

    /// Accounts for a read that has had to wait for so long.
    pub(crate) fn note_read_wait(&mut self, ns: u64) {
        self.count(Stat::ReadWaits);
        self.add(Stat::ReadWaitUs, ns / 1000);
    }

    /// Records the uses of hits that took no lock, a while ago. They are counted by a [`Tally`].
    #[inline(always)]
    pub(crate) fn note_hits<'h>(&mut self, hits: impl Iterator<Item = &'h Hit> + Clone) {
        let (table, rules, dev) = (self.table(), self.rules(), &mut *self.dev);
        for hit in hits.clone() {
            let current = |buf: &Buf<'_>| buf.key() == hit.key && !buf.state.get().is_orphan();
            if let Some(buf) = table.get(hit.id).filter(current) {
                dev.order.touch(table, buf, hit.first, rules);
            }
            dev.order.tick(1);
        }
        if let Some(curve) = &mut dev.curve {
            hits.for_each(|hit| curve.record(hit.key));
        }
    }

    /// Counts such hits, of which `unlogged` have not been through [`Locked::note_hits`].
    pub(crate) fn note_tally(&mut self, tally: Tally, unlogged: u32) {
        self.add(Stat::ReadHits, tally.reads);
        self.add(Stat::WriteHits, tally.writes);
        self.note_ahead_hits(tally.ahead);
        self.dev.order.tick(unlogged);
    }

    fn note_ahead_hits(&mut self, blocks: u64) {
        self.add(Stat::ReadaheadHits, blocks);
        self.dev
            .streams
            .note_used(blocks.min(u32::MAX.into()) as u32);
    }

    /// Whether a hit must be logged, for the order of replacement or for the curve.
    pub(crate) fn wants_hits_logged(&self) -> bool {
        self.dev.settings.policy != Policy::S3Fifo || self.dev.curve.is_some()
    }

    pub(crate) fn clock(&self) -> u32 {
        self.dev.order.clock()
    }

    #[inline(always)]
    fn note_use(&mut self, block: Block, write: bool, hit: bool) {
        self.dev.order.tick(1);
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
