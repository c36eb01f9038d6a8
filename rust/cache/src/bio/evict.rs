// SPDX-License-Identifier: GPL-2.0

//! Finding a buffer for a block that has none: the second half of V6's `getblk`.
//!
//! The search takes the buffers that it cannot have out of the order of replacement, each once,
//! which makes it O(1) on average.
//!
//! Devices that share a cache take buffers from each other only to even out their holdings, and
//! only clean ones. A device waits for its own buffers alone, and goes around the cache if it has
//! none. So no device's progress depends on another's, even when one is stacked on the other.

use super::{
    base::{
        limits::STRETCH,
        ops::Event,
        settings::Policy,
        stats::Stat,
        units::{Block, DevId},
    },
    buffer::{header::Buf, platform::Platform, state::State},
    parts::{
        dirty::{self, Status},
        order::{place, Next, Place, Searcher},
        waiters::{has_waiters, Wake},
    },
    DevState, Locked,
};

/// How many of another device's buffers a search passes by before it takes one of its own.
const NEIGHBOURLY: u32 = 8;

/// How a search ended.
enum Search<'a> {
    Found(Buf<'a>),
    /// Every buffer is in use, or on its way to the store.
    Exhausted,
    /// It has held the lock long enough.
    CutShort,
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Gives `block` an empty buffer, unless that means waiting or jumping the queue.
    #[inline(always)]
    pub(super) fn recycle(&mut self, block: Block, write: bool) -> Option<Buf<'a>> {
        let write = write && !self.hurried;
        // Writers that wait have been offered every buffer that they would take.
        if !self.dev.free_readers.is_empty() || (write && self.has_free_waiters()) {
            return None;
        }
        self.reassign_oldest(block)
            .or_else(|| self.search_and_assign(block, write))
    }

    /// All that a search comes to in a full cache of one device under LRU, if the oldest buffer can
    /// be had. It stays the device's, and moves in the order as if it had been used.
    #[inline(always)]
    fn reassign_oldest(&mut self, block: Block) -> Option<Buf<'a>> {
        let (table, rules, pool) = (self.table(), self.rules(), &*self.pool);
        if pool.free() > 0
            || pool.excess() > 0
            || pool.devices() > 1
            || rules.policy != Policy::Lru
            || self.is_out_of_time()
        {
            return None;
        }
        let buf = self
            .dev
            .order
            .oldest(table)
            .filter(|&buf| !has_waiters(buf))?;
        let evicted = buf.block();
        self.try_unhash(buf)?;
        self.note_evicted(evicted);
        self.dev.shrink_credit = 0;
        table.hash(buf, self.key(block));
        dirty::mark_durable(buf);
        self.dev.order.touch(table, buf, false, rules);
        Some(buf)
    }

    #[inline(never)]
    fn search_and_assign(&mut self, block: Block, write: bool) -> Option<Buf<'a>> {
        match self.search(write) {
            Search::Found(buf) => Some(self.assign(buf, block)),
            Search::Exhausted | Search::CutShort => None,
        }
    }

    /// The same for a writer, without a block yet.
    pub(super) fn find_unassigned(&mut self) -> Option<Buf<'a>> {
        match (!self.has_free_waiters()).then(|| self.search(true))? {
            Search::Found(buf) => Some(buf),
            Search::Exhausted | Search::CutShort => None,
        }
    }

    /// Whether a search has failed only because it has held the lock long enough.
    pub(crate) fn is_out_of_time(&self) -> bool {
        self.budget == 0
    }

    pub(super) fn has_free_waiters(&self) -> bool {
        !(self.dev.free_readers.is_empty() && self.dev.free_writers.is_empty())
    }

    /// Serves the requests that wait for a free buffer, in order, as far as possible.
    pub(super) fn serve_free_waiters(&mut self) {
        while self.has_free_waiters() && !self.dev.searching {
            let first = self.dev.writers_next;
            if !(self.serve_free_waiter(first) || self.serve_free_waiter(!first)) {
                break;
            }
        }
    }

    /// Serves the first reader or writer, if there is one and it can be.
    fn serve_free_waiter(&mut self, write: bool) -> bool {
        let Some(id) = self.dev.free_waiters(write).1.first() else {
            return false;
        };
        // A writer waits for buffers that are being written. A reader does not.
        let dirty = &self.dev.dirty;
        let gives_up = dirty.failed() == self.owned() || (!write && dirty.count() > 0);
        let block = self.dev.waiters[id].block;
        let found = match self.incore(block) {
            Some(buf) => Some(buf),
            None => match self.search(write) {
                Search::Found(buf) => Some(self.assign(buf, block)),
                Search::Exhausted if gives_up => None,
                unsuccessful => {
                    self.dev.searching |= matches!(unsuccessful, Search::CutShort);
                    return false;
                }
            },
        };
        let (waiters, queue) = self.dev.free_waiters(write);
        waiters.pop(queue);
        (self.dev.overtaken, self.dev.writers_next) = (0, !write);
        match found {
            Some(buf) => self.enqueue(id, buf),
            None => self.dev.waiters.wake(id, Wake::Uncached),
        }
        true
    }

    pub(super) fn assign(&mut self, buf: Buf<'a>, block: Block) -> Buf<'a> {
        let (table, rules) = (self.table(), self.rules());
        let unused = self.pool.free() > 0;
        table.hash(buf, self.key(block));
        dirty::mark_durable(buf);
        self.dev
            .order
            .insert(table, (buf, unused), rules, &mut self.history.ghosts);
        buf
    }

    #[inline(always)]
    fn search(&mut self, write: bool) -> Search<'a> {
        match self.take_free().or_else(|| self.take_from_others()) {
            Some(buf) => Search::Found(buf),
            None => self.evict_oldest(write),
        }
    }

    fn take_free(&mut self) -> Option<Buf<'a>> {
        let free = self.pool.free();
        if free == 0 || (self.owned() >= self.reserve() && free <= self.unmet_reserves()) {
            return None;
        }
        self.pool.take(self.table())
    }

    fn take_from_others(&mut self) -> Option<Buf<'a>> {
        if self.pool.devices() == 1 {
            return None;
        }
        let plenty = self.pool.share().max(self.owned() + 1);
        let [before, after] = &mut self.others;
        let others = (0..).zip(before.iter_mut());
        for (id, dev) in others.chain((self.id.0 + 1..).zip(after.iter_mut())) {
            let can_give =
                |dev: &&mut DevState<P>| dev.order.owned() > plenty.max(dev.dirty.count());
            // Half of the budget is left for its own buffers.
            let Some(dev) = dev
                .as_mut()
                .filter(can_give)
                .filter(|_| self.budget > STRETCH / 2)
            else {
                continue;
            };
            let mut theirs = Locked {
                id: DevId(id),
                table: self.table,
                pool: &mut *self.pool,
                history: &mut *self.history,
                dev,
                others: [&mut [], &mut []],
                budget: NEIGHBOURLY,
                pending: 0,
                hurried: false,
                payer: self.payer,
                now_ns: 0,
            };
            let found = match theirs.evict_oldest(false) {
                Search::Found(buf) => Some(buf.id),
                Search::Exhausted | Search::CutShort => None,
            };
            theirs.wake_worker_if_needed();
            self.budget -= NEIGHBOURLY - theirs.budget;
            if let Some(id) = found {
                return self.buf(id);
            }
        }
        None
    }

    /// How many buffers are kept unassigned for a device until it uses them. Without this, another
    /// device could fill the cache with dirty data and then stall.
    fn reserve(&self) -> u32 {
        self.pool.share().div_ceil(4)
    }

    fn unmet_reserves(&self) -> u32 {
        if self.pool.devices() == 1 {
            return 0;
        }
        let others = self.others.iter().flat_map(|devs| devs.iter()).flatten();
        others
            .map(|dev| self.reserve().saturating_sub(dev.order.owned()))
            .sum()
    }

    /// Gives up a buffer towards the others' reserves. Returns whether to try again.
    pub(crate) fn yield_reserve(&mut self) -> bool {
        if self.owned() <= self.pool.share() || self.pool.free() >= self.unmet_reserves() {
            return false;
        }
        let Search::Found(buf) = self.evict_oldest(false) else {
            return false;
        };
        self.pool.give_back(self.table(), buf);
        true
    }

    /// Takes the first buffer in this device's order that is clean and unused.
    #[inline]
    fn evict_oldest(&mut self, can_wait: bool) -> Search<'a> {
        let (table, rules) = (self.table(), self.rules());
        let searcher = Searcher {
            stuck: can_wait.then_some(self.dev.dirty.failed()),
            pending: self.pending,
        };
        while self.budget > 0 {
            match self.dev.order.next(table, searcher, rules) {
                Next::Victim(buf) if self.evict_or_skip(buf) => {
                    self.dev.shrink_credit = (self.dev.shrink_credit + 1).min(self.pool.excess());
                    return Search::Found(buf);
                }
                Next::Victim(_) | Next::Spared => (),
                Next::Nothing => return Search::Exhausted,
            }
            self.budget -= 1;
        }
        Search::CutShort
    }

    /// Evicts the buffer whose turn it is. If it is in use or dirty, takes it out of the order
    /// instead, and a delayed one is then written.
    #[inline(always)]
    pub(super) fn evict_or_skip(&mut self, buf: Buf<'a>) -> bool {
        let evicted = !has_waiters(buf) && self.try_evict(buf);
        if !evicted {
            let to_write = dirty::status(buf) == Status::Delayed && !dirty::has_failed(buf);
            self.dev.order.skip(self.table(), buf, to_write);
            self.restore(buf);
        }
        evicted
    }

    /// Puts a buffer that the search took out back in the order, once nothing stands in the way,
    /// and opens it to the hit path again.
    pub(super) fn restore(&mut self, buf: Buf<'a>) {
        if has_waiters(buf) || dirty::status(buf) == Status::Due {
            return;
        }
        // A dirty one is put back by the end of its write, and can be hit until then.
        let skipped = matches!(place(buf), Place::Isolated | Place::Reclaim);
        let waits_for_write = place(buf) == Place::Reclaim || dirty::has_failed(buf);
        if skipped && !waits_for_write && dirty::status(buf) != Status::Writing {
            // Flag first, or its holder could let go unheard.
            buf.state.set_wanted();
            if buf.state.get().is_busy() {
                return;
            }
            self.dev.order.put_back(self.table(), buf, self.rules());
        }
        buf.state.clear_wanted();
    }

    #[inline(always)]
    fn try_evict(&mut self, buf: Buf<'a>) -> bool {
        let key = buf.key();
        let Some(before) = self.try_unhash(buf) else {
            return false;
        };
        self.dev.order.remove(self.table(), buf);
        if !before.is_ahead() {
            self.dev
                .order
                .remember(buf, key, self.rules(), &mut self.history.ghosts);
        }
        self.note_evicted(key.block());
        true
    }

    #[inline(always)]
    fn note_evicted(&mut self, block: Block) {
        self.count(Stat::Evictions);
        self.trace(Event::Evict { block });
    }

    /// Parts a buffer from its block, if it is clean and unused. Returns its state before.
    #[inline(always)]
    fn try_unhash(&mut self, buf: Buf<'a>) -> Option<State> {
        let before = buf.state.try_claim()?;
        if before.is_ahead() {
            self.count(Stat::ReadaheadWasted);
        }
        if !before.valid().is_empty() {
            self.dev.epochs.note_uncached(dirty::written_in(buf));
        }
        self.dev.index.file(self.table(), buf, None);
        self.table().unhash(buf);
        Some(before)
    }

    /// Returns a buffer that is of no use to its block to the pool.
    pub(super) fn try_free(&mut self, buf: Buf<'a>) -> bool {
        let freed = self.try_unhash(buf).is_some();
        if freed {
            self.dev.order.remove(self.table(), buf);
            self.pool.give_back(self.table(), buf);
        }
        freed
    }
}
