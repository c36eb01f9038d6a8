// SPDX-License-Identifier: GPL-2.0

//! Finding a buffer for a block that has none: the second half of V6's `getblk`.
//!
//! The search takes the buffers that it cannot have out of the order of replacement, each once,
//! which makes it O(1) on average.
//!
//! Devices that share a cache take buffers from each other only to even out their holdings, and
//! only clean ones. A device waits for its own buffers alone, and goes around the cache if it has
//! none. So no device's progress depends on another's, even when one is stacked on the other.

use core::mem::take;

use super::{
    base::{
        limits::STRETCH,
        ops::Event,
        stats::Stat,
        units::{Block, DevId},
    },
    buffer::{header::Buf, platform::Platform},
    parts::{
        dirty::{self, Status},
        order::{place, Order, Place},
        waiters::{has_waiters, Wake, Want},
    },
    Locked,
};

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
    pub(super) fn recycle(&mut self, block: Block) -> Option<Buf<'a>> {
        if !self.dev.free_waiters.is_empty() {
            return None;
        }
        match self.search() {
            Search::Found(buf) => Some(self.assign(buf, block)),
            Search::Exhausted | Search::CutShort => None,
        }
    }

    /// Serves the requests that wait for a free buffer, in order, as far as possible.
    pub(super) fn serve_free_waiters(&mut self) {
        self.dev.searching = false;
        while let Some(id) = self.dev.free_waiters.first() {
            let block = self.dev.waiters[id].block;
            let found = match self.incore(block) {
                Some(buf) => Some(buf),
                None => match self.search() {
                    Search::Found(buf) => Some(self.assign(buf, block)),
                    Search::CutShort => {
                        self.dev.searching = true;
                        return;
                    }
                    Search::Exhausted if self.dev.dirty.failed() == self.owned() => None,
                    Search::Exhausted => return,
                },
            };
            self.dev.waiters.pop(&mut self.dev.free_waiters);
            self.dev.overtaken = 0;
            match found {
                Some(buf) => self.enqueue(id, buf),
                None => self.dev.waiters.wake(id, Wake::Uncached),
            }
        }
    }

    fn assign(&mut self, buf: Buf<'a>, block: Block) -> Buf<'a> {
        let (table, rules) = (self.table(), self.rules());
        table.hash(buf, self.key(block));
        dirty::assigned(buf);
        self.dev.order.insert(table, buf, rules, self.ghosts);
        buf
    }

    fn search(&mut self) -> Search<'a> {
        match self.take_free().or_else(|| self.take_from_others()) {
            Some(buf) => Search::Found(buf),
            None => self.evict_oldest(),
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
            let Some(dev) = dev.as_mut().filter(|dev| dev.order.owned() > plenty) else {
                continue;
            };
            let mut theirs = Locked {
                id: DevId(id),
                table: self.table,
                pool: &mut *self.pool,
                ghosts: &mut *self.ghosts,
                dev,
                others: [&mut [], &mut []],
            };
            let found = match theirs.evict_oldest() {
                Search::Found(buf) => Some(buf.id),
                Search::Exhausted | Search::CutShort => None,
            };
            theirs.wake_worker_if_needed();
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
        let Search::Found(buf) = self.evict_oldest() else {
            return false;
        };
        self.pool.give_back(self.table(), buf);
        true
    }

    /// Takes the first buffer in this device's order that is clean and unused.
    fn evict_oldest(&mut self) -> Search<'a> {
        let (table, rules) = (self.table(), self.rules());
        for _ in 0..STRETCH {
            let Some(buf) = self.dev.order.oldest(table, self.dev.dirty.failed(), rules) else {
                return Search::Exhausted;
            };
            if !has_waiters(buf) && self.try_evict(buf) {
                if !self.pool.is_leaving(buf) {
                    return Search::Found(buf);
                }
                self.pool.give_back(table, buf);
                continue;
            }
            let to_write = dirty::status(buf) == Status::Delayed && !dirty::has_failed(buf);
            self.dev.order.skip(table, buf, to_write);
            buf.state.set_wanted();
            // Its holder may have let go before it could see the flag.
            self.restore(buf);
        }
        Search::CutShort
    }

    /// Puts a buffer that the search took out back in the order, once nothing stands in the way,
    /// and opens it to the hit path again.
    pub(super) fn restore(&mut self, buf: Buf<'a>) {
        if has_waiters(buf) || dirty::status(buf) == Status::Due || self.pool.is_leaving(buf) {
            return;
        }
        if let skipped @ (Place::Isolated | Place::Reclaim) = place(buf) {
            let state = buf.state.get();
            let awaits_write = skipped == Place::Reclaim || dirty::has_failed(buf);
            if state.is_busy() || (state.is_dirty() && awaits_write) {
                return;
            }
            self.dev.order.put_back(self.table(), buf, self.rules());
        }
        buf.state.clear_wanted();
    }

    fn try_evict(&mut self, buf: Buf<'a>) -> bool {
        let key = buf.key();
        if !self.try_unassign(buf) {
            return false;
        }
        Order::remember(buf, key, self.rules(), self.ghosts);
        self.count(Stat::Evictions);
        self.trace(Event::Evict { block: key.block() });
        true
    }

    /// Parts a buffer from its block and from this device, if it is clean and unused.
    fn try_unassign(&mut self, buf: Buf<'a>) -> bool {
        let Some(before) = buf.state.try_claim() else {
            return false;
        };
        if before.is_ahead() {
            self.count(Stat::ReadaheadWasted);
        }
        if !before.valid().is_empty() {
            self.dev.epochs.note_uncached(dirty::written_in(buf));
        }
        self.dev.order.remove(self.table(), buf);
        self.table().unhash(buf);
        true
    }

    /// Returns a buffer that is of no use to its block to the pool.
    pub(super) fn try_free(&mut self, buf: Buf<'a>) -> bool {
        let freed = self.try_unassign(buf);
        if freed {
            self.pool.give_back(self.table(), buf);
        }
        freed
    }

    /// Takes a buffer out of a shrinking cache. Those who wait for it get another.
    pub(super) fn try_retire(&mut self, buf: Buf<'a>) -> bool {
        if !self.try_evict(buf) {
            return false;
        }
        let waiters = &mut self.dev.waiters;
        let mut queue = waiters.with_queue(buf, |_, queue| take(queue));
        while let Some(id) = waiters.pop(&mut queue) {
            match waiters[id].want {
                Want::Hold(_) => waiters.push(&mut self.dev.free_waiters, id),
                Want::Clean | Want::Invalidate { .. } => waiters.wake(id, Wake::Done),
            }
        }
        self.pool.give_back(self.table(), buf);
        true
    }
}
