// SPDX-License-Identifier: GPL-2.0

//! Finding a buffer for a block that has none.
//!
//! Buffers stay in the order of replacement while they are in use, so that a hit need not touch a
//! list. The search takes out those it cannot have, each once, which makes it O(1) on average.
//!
//! Devices that share a cache take buffers from each other only to even out their holdings, and
//! only clean ones. A device waits for its own buffers alone, and goes around the cache if it has
//! none. So no device's progress depends on another's, even when one is stacked on the other.

use super::{
    buf::{Buf, Mark, Place},
    member::Locked,
    pool::STRETCH,
    waiters::{Queue, Wake, Want},
    Block, Event, Platform, Stat,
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
    pub(super) fn assign(&mut self, block: Block) -> Option<Buf<'a>> {
        if !self.dev.hungry.is_empty() {
            return None;
        }
        match self.search() {
            Search::Found(buf) => Some(self.adopt(buf, block)),
            Search::Exhausted | Search::CutShort => None,
        }
    }

    /// Serves the requests that wait for a free buffer, in order, as far as possible.
    pub(super) fn feed_hungry(&mut self) {
        self.dev.searching = false;
        while let Some(id) = self.dev.waiters.first(self.dev.hungry) {
            let block = self.dev.waiters[id].block;
            let found = match self.incore(block) {
                Some(buf) => Ok(buf),
                None => match self.search() {
                    Search::Found(buf) => Ok(self.adopt(buf, block)),
                    Search::CutShort => {
                        self.dev.searching = true;
                        return;
                    }
                    Search::Exhausted if self.dev.dirty.failed == self.dev.owned => {
                        Err(Wake::Uncached)
                    }
                    Search::Exhausted => return,
                },
            };
            self.dev.waiters.pop(&mut self.dev.hungry);
            self.dev.overtaken = 0;
            match found {
                Ok(buf) => self.enqueue(id, buf),
                Err(wake) => self.dev.waiters.wake(id, wake),
            }
        }
    }

    fn adopt(&mut self, buf: Buf<'a>, block: Block) -> Buf<'a> {
        self.table().hash(buf, self.key(block));
        self.dev.owned += 1;
        buf.dirtied_ms.set(0);
        self.admit(buf);
        buf
    }

    fn search(&mut self) -> Search<'a> {
        match self.take_free().or_else(|| self.take_from_others()) {
            Some(buf) => Search::Found(buf),
            None => self.evict_oldest(),
        }
    }

    fn take_free(&mut self) -> Option<Buf<'a>> {
        let buf = self.buf(self.pool.free.first())?;
        if self.dev.owned >= self.reserve() && self.pool.free.len() <= self.unmet_reserves() {
            return None;
        }
        // A shrink that has not reached this buffer yet will find it assigned, and retire it then.
        self.pool.free.remove(buf.id.0, self.table().order_links());
        buf.set_place(Place::Aside);
        Some(buf)
    }

    fn take_from_others(&mut self) -> Option<Buf<'a>> {
        if self.pool.devices == 1 {
            return None;
        }
        let plenty = self.pool.share().max(self.dev.owned + 1);
        let others = self.others.iter_mut().flat_map(|seats| seats.iter_mut());
        for dev in others.flatten().filter(|dev| dev.owned > plenty) {
            let mut theirs = Locked {
                table: self.table,
                pool: &mut *self.pool,
                dev,
                others: [&mut [], &mut []],
            };
            let found = match theirs.evict_oldest() {
                Search::Found(buf) => Some(buf.id),
                Search::Exhausted | Search::CutShort => None,
            };
            theirs.wake_worker_if_needed();
            if let Some(id) = found {
                return self.buf(id.0);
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
        if self.pool.devices == 1 {
            return 0;
        }
        let others = self.others.iter().flat_map(|seats| seats.iter()).flatten();
        others
            .map(|dev| self.reserve().saturating_sub(dev.owned))
            .sum()
    }

    /// Gives up a buffer towards the others' reserves. Returns whether to try again.
    pub(super) fn yield_reserve(&mut self) -> bool {
        if self.dev.owned <= self.pool.share() || self.pool.free.len() >= self.unmet_reserves() {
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
        for _ in 0..STRETCH {
            let Some(buf) = self.oldest() else {
                return Search::Exhausted;
            };
            if buf.waiters().is_empty() && self.try_evict(buf) {
                if buf.id.0 < self.pool.nbuf {
                    return Search::Found(buf);
                }
                self.pool.give_back(self.table(), buf);
                continue;
            }
            let dirty = buf.state.get().is_dirty();
            let to_write = buf.is(Mark::Delayed) && !buf.is(Mark::Failed);
            self.move_to(
                buf,
                if to_write {
                    Place::Condemned
                } else {
                    Place::Aside
                },
            );
            buf.mark(Mark::Victim, dirty);
            buf.state.set_wanted();
            // Its holder may have let go before it could see the flag.
            self.restore(buf);
        }
        Search::CutShort
    }

    fn try_evict(&mut self, buf: Buf<'a>) -> bool {
        let key = buf.key();
        if !self.try_disown(buf) {
            return false;
        }
        self.remember(key, buf.used_at.get());
        self.count(Stat::Evictions);
        self.trace(Event::Evict { block: key.block() });
        true
    }

    /// Parts a buffer from its block and from this device, if it is clean and unused.
    fn try_disown(&mut self, buf: Buf<'a>) -> bool {
        let Some(before) = buf.state.try_claim() else {
            return false;
        };
        if before.is_ahead() {
            self.count(Stat::ReadaheadWasted);
        }
        if !before.valid().is_empty() {
            self.dev.flushes.evicted(buf);
        }
        self.move_to(buf, Place::Aside);
        self.table().unhash(buf);
        self.dev.owned = self.dev.owned.saturating_sub(1);
        true
    }

    /// Returns a buffer that is of no use to its block to the pool.
    pub(super) fn try_free(&mut self, buf: Buf<'a>) -> bool {
        let freed = self.try_disown(buf);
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
        let mut queue = buf.waiters();
        buf.set_waiters(Queue::default());
        while let Some(id) = self.dev.waiters.pop(&mut queue) {
            match self.dev.waiters[id].want {
                Want::Hold(_) => self.dev.hungry = self.dev.waiters.push(self.dev.hungry, id),
                Want::Clean | Want::Forget { .. } => self.dev.waiters.wake(id, Wake::Done),
            }
        }
        self.pool.give_back(self.table(), buf);
        true
    }
}
