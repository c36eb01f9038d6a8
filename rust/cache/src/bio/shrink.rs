// SPDX-License-Identifier: GPL-2.0

//! Giving up buffers for a shrink.
//!
//! A shrink must empty the buffers with the highest indices, but should lose the coldest blocks. So
//! it evicts as a miss would, and moves each block that stays into a buffer that stays.

use super::{
    base::stats::Stat,
    buffer::{header::Buf, platform::Platform},
    parts::{
        dirty::{status, Status},
        index::set_of,
        order::{Next, Searcher},
        waiters,
    },
    Locked,
};

impl<'a, P: Platform> Locked<'a, P> {
    /// Takes one step towards giving up the device's part of the excess. Returns whether it could.
    pub(crate) fn yield_to_shrink(&mut self) -> bool {
        let (table, rules) = (self.table(), self.rules());
        let fair = self
            .pool
            .nbuf()
            .checked_div(self.pool.devices())
            .unwrap_or(0);
        let excess = self.owned().saturating_sub(fair).min(self.pool.excess());
        // Victims that are being written count already. Passing them by would cost warmer blocks.
        let coming = self
            .dev
            .order
            .skipped()
            .saturating_sub(self.dev.dirty.failed());
        let on_credit = coming >= excess;
        if excess == 0 || (on_credit && self.dev.shrink_credit == 0) {
            return false;
        }
        let buf = match self.dev.order.next(table, Searcher::default(), rules) {
            Next::Victim(buf) => buf,
            Next::Spared => return true,
            Next::Nothing => return false,
        };
        let for_readers = self.pool.share() / 4;
        let is_last_clean = self.owned() - self.dev.dirty.count() <= for_readers;
        if coming > 0 && is_last_clean && status(buf) == Status::Clean {
            return false;
        }
        if self.evict_or_skip(buf) {
            self.dev.shrink_credit -= u32::from(on_credit);
            self.pool.give_back(table, buf);
            // At once, or a waiting miss would have it.
            self.pool.stock_spare(table);
        }
        true
    }

    /// How many buffers the device has, if any of them is clean and idle.
    pub(crate) fn owned_if_any_clean(&self) -> Option<u32> {
        (self.stat(Stat::BuffersClean) > 0).then(|| self.owned())
    }

    /// Takes one step towards freeing the coldest clean buffer. As for a read that misses, the dirty
    /// ones before it are written and not waited for. Returns `false` if there is none.
    pub(crate) fn yield_to_reclaim(&mut self) -> bool {
        let (table, rules) = (self.table(), self.rules());
        match self.dev.order.next(table, Searcher::default(), rules) {
            Next::Victim(buf) if self.evict_or_skip(buf) => self.pool.give_back(table, buf),
            Next::Victim(_) | Next::Spared => (),
            Next::Nothing => return false,
        }
        true
    }

    /// Has `bdflush` see that what is dirty is now a larger part of the cache.
    pub(crate) fn note_reclaim(&mut self) {
        self.alert_bdflush_if_too_dirty();
    }

    /// Moves the block of a buffer that is leaving to the spare one, and gives that.
    #[cold]
    pub(super) fn try_relocate(&mut self, old: Buf<'a>) -> Option<Buf<'a>> {
        let (table, key, set) = (self.table(), old.key(), set_of(old));
        let new = self.buf(self.pool.spare()?)?;
        let state = old.state.try_vacate()?;
        self.pool.take_spare();
        table.copy_buffer(old.id, new.id);

        self.dev.index.file(table, old, None);
        table.unhash(old);
        table.hash(new, key);
        self.dev.index.file(table, new, set);
        self.dev.order.relocate(table, old, new);
        self.dev.dirty.relocate(table, old, new);
        waiters::relocate(old, new);
        new.state.restore(state);
        self.pool.give_back(table, old);
        Some(new)
    }
}
