// SPDX-License-Identifier: GPL-2.0

//! A request's first look at its blocks: what is counted, what is read, and what is read ahead.

use core::ops::Range;

use super::{
    base::{
        limits::STRETCH,
        ops::Event,
        stats::Stat,
        units::{Block, BufId, Extent, Key, Mask},
    },
    buffer::{header::Buf, platform::Platform, state::Access},
    parts::{
        io::ReadKind,
        streams::{Limits, Route},
        waiters::has_waiters,
    },
    Locked,
};

/// What a reader's first look at a block found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    Hit,
    /// Its read has been started, or will be in its turn.
    Miss,
    /// A miss, and there is no buffer for it yet.
    NoBuffer,
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Which way a read or write goes, given the stream that it is part of.
    pub(crate) fn route(&mut self, write: bool, extent: Extent) -> Route {
        let size = self.block_size();
        let bypass = self.dev.settings.bypass;
        if write {
            self.dev.meter.note_writer(extent.bytes());
        }
        let window = if write { 0 } else { self.largest_window() };
        if window == 0 && bypass == 0 {
            return Route::PLAIN;
        }
        let limits = Limits {
            size,
            end: size.block_after(self.dev.whole),
            window,
            bypass,
        };
        let missed = self.incore(size.block_of(extent.start)).is_none();
        self.dev.streams.follow(write, extent, missed, limits)
    }

    pub(crate) fn forget_streams(&mut self) {
        self.dev.streams.clear();
    }

    /// In blocks. Eight streams fit the cache, and a window of one block is not worth having.
    fn largest_window(&self) -> u64 {
        let fits = (self.pool.share() / 8).min(self.dev.order.room(self.rules()) / 2);
        let allowed = self.block_size().fitting(self.dev.settings.readahead);
        if fits < 2 {
            0
        } else {
            allowed.min(fits.into())
        }
    }

    /// How many blocks a read may look up before it has copied the first.
    pub(crate) fn read_window(&self) -> u32 {
        (self.pool.share() / 2).clamp(1, STRETCH)
    }

    /// Looks up a block for a reader, and starts its read if it is missing. Unless the reader
    /// `waits` for a buffer, a block that can have none is left for later, uncounted.
    pub(crate) fn prefetch(&mut self, block: Block, sectors: Mask, waits: bool) -> Option<Found> {
        let found = self.incore(block);
        let buf = found.or_else(|| self.recycle(block, false));
        if buf.is_none() && (!waits || self.is_out_of_time()) {
            return None;
        }
        if self.note_lookup(found, block, Access::read(sectors)) {
            return Some(Found::Hit);
        }
        let Some(buf) = buf else {
            return Some(Found::NoBuffer);
        };
        if !has_waiters(buf) {
            self.queue_read(buf, ReadKind::Asked);
        }
        Some(Found::Miss)
    }

    /// How far into `blocks` the store is known to be current.
    pub(crate) fn end_of_clean(&self, blocks: Range<Block>) -> Block {
        let mut block = blocks.start;
        for _ in 0..=STRETCH {
            match self
                .next_incore(block)
                .filter(|buf| buf.block() < blocks.end)
            {
                None => return blocks.end,
                Some(buf) if buf.state.get().is_dirty() => return buf.block(),
                Some(buf) => block = buf.block().next(),
            }
        }
        block
    }

    /// Accounts for a request's first look at a block, and says whether it is a hit.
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
            if ahead {
                self.count(if write {
                    Stat::ReadaheadWasted
                } else {
                    Stat::ReadaheadHits
                });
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

    /// Accounts for a hit that took no lock, a while ago.
    #[inline(always)]
    pub(crate) fn note_hit(&mut self, id: BufId, key: Key, write: bool) {
        if let Some(buf) = self
            .buf(id)
            .filter(|buf| buf.key() == key && !buf.state.get().is_orphan())
        {
            self.dev.order.touch(self.table(), buf, false, self.rules());
        }
        self.note_use(key.block(), write, true);
    }

    #[inline(always)]
    fn note_use(&mut self, block: Block, write: bool, hit: bool) {
        self.dev.order.tick();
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
