// SPDX-License-Identifier: GPL-2.0

//! The three policies: where a buffer enters the order, what a use does, and whose turn it is.
//!
//! Under **LRU** a buffer goes to the end of the hot list whenever it is used. The cold list holds
//! only victims that had to be written first.
//!
//! **LIRS** (Jiang and Zhang, 2002) keeps most of the cache for the blocks with the shortest gaps
//! between uses. A new block starts cold. It turns hot if it is used again while its previous use
//! is more recent than that of the oldest hot block, which turns cold in exchange. A scan, whose
//! blocks are used once, thus churns the cold list alone. The paper keeps a stack to compare those
//! uses; a clock value in each header, and in `ghosts` for evicted blocks, gives the same answer
//! with nothing to prune.
//!
//! **S3-FIFO** (Yang and others, 2023) moves nothing on a use, and only counts it in the buffer. A
//! new block starts cold. At the end of that list it turns hot if it has been used, and is evicted
//! if not. At the end of the hot list it pays one use for another round. A block that comes back
//! soon after its eviction starts hot.

use super::{
    base::{
        heap::Heap,
        settings::Policy,
        units::{BufId, Key},
    },
    buffer::header::{Buf, Headers},
    links, place, Ghosts, Order, Place, Rules, BOOKMARKS, PLACE, VICTIM,
};

/// One buffer in this many is kept cold, and as many again for read-ahead.
const COLD_DIVISOR: u32 = 10;

/// Uses this close together are one use, such as two requests that each cover part of a block.
const SAME_USE: u32 = 16;

/// What the search for a victim is told.
pub(crate) enum Next<'a> {
    Victim(Buf<'a>),
    /// A buffer has had another chance. Ask again.
    Spared,
    Nothing,
}

/// Who is searching.
#[derive(Clone, Copy, Default)]
pub(crate) struct Searcher {
    /// If it can wait for buffers that are being written: how many will not come back soon.
    pub(crate) stuck: Option<u32>,
    /// How many of the latest look-ups are its own, and still to be copied.
    pub(crate) pending: u32,
}

/// Counts a use under S3-FIFO, when the order's clock is at `now`. It needs no lock.
#[inline(always)]
pub(crate) fn count_use(buf: Buf<'_>, first: bool, now: impl FnOnce() -> u32) {
    if !buf.state.get().has_most_uses() {
        let now = now();
        if first || now.wrapping_sub(buf.used_at.get()) >= SAME_USE {
            buf.used_at.set(now);
            if !first {
                buf.state.add_use();
            }
        }
    }
}

impl Order {
    /// Places a buffer that has just been assigned. It was `unused` if no block had to leave it.
    pub(crate) fn insert<H: Heap>(
        &mut self,
        bufs: &impl Headers,
        (buf, unused): (Buf<'_>, bool),
        rules: Rules,
        ghosts: &mut Ghosts<H>,
    ) {
        self.owned += 1;
        self.assigned = self.assigned.wrapping_add(1);
        let hot = match rules.policy {
            Policy::Lru => return self.append(bufs, buf),
            _ if unused && self.hot.len() < self.hot_limit(rules) => true,
            Policy::Lirs => ghosts
                .take(buf.key(), self.clock)
                .is_some_and(|age| age < self.hot_age(bufs)),
            Policy::S3Fifo => ghosts
                .take(buf.key(), self.assigned)
                .is_some_and(|age| age < self.hot_limit(rules)),
        };
        self.enter(bufs, buf, hot, rules);
    }

    /// Notes that `buf` is being evicted, and had `key`.
    pub(crate) fn remember<H: Heap>(
        &self,
        buf: Buf<'_>,
        key: Key,
        rules: Rules,
        ghosts: &mut Ghosts<H>,
    ) {
        match rules.policy {
            Policy::Lru => (),
            Policy::Lirs => ghosts.put(key, buf.used_at.get()),
            Policy::S3Fifo => ghosts.put(key, self.assigned),
        }
    }

    /// Records a use of a buffer. The `first` use of one read ahead is not its second.
    #[inline(always)]
    pub(crate) fn touch(&mut self, bufs: &impl Headers, buf: Buf<'_>, first: bool, rules: Rules) {
        if rules.policy == Policy::S3Fifo {
            return count_use(buf, first, || self.clock);
        }
        if buf.order_marks.get(PLACE | BOOKMARKS) != Place::Hot as u8 {
            return self.touch_slowly(bufs, buf, first, rules);
        }
        buf.used_at.set(self.clock);
        self.hot.renew(buf.id.0, &buf.order_link, links(bufs));
    }

    #[inline(never)]
    fn touch_slowly(&mut self, bufs: &impl Headers, buf: Buf<'_>, first: bool, rules: Rules) {
        if place(buf) == Place::Hot {
            buf.used_at.set(self.clock);
            return self.renew(bufs, buf);
        }
        let reused = || !first && (SAME_USE..self.hot_age(bufs)).contains(&self.age(buf));
        self.enter(bufs, buf, rules.policy == Policy::Lru || reused(), rules);
    }

    /// Makes a buffer the last to be recycled, whatever the policy makes of its past.
    pub(crate) fn promote(&mut self, bufs: &impl Headers, buf: Buf<'_>, rules: Rules) {
        if matches!(place(buf), Place::Cold | Place::Hot) {
            self.enter(bufs, buf, true, rules);
        }
    }

    /// Takes a step towards the next buffer to recycle.
    #[inline(always)]
    pub(crate) fn next<'a>(
        &mut self,
        bufs: &'a impl Headers,
        searcher: Searcher,
        rules: Rules,
    ) -> Next<'a> {
        let first = |list: super::List| bufs.get(BufId(list.first()));
        if rules.policy == Policy::Lru {
            return self.oldest(bufs).map_or(Next::Nothing, Next::Victim);
        }
        self.next_of(bufs, first(self.cold), first(self.hot), searcher, rules)
    }

    /// Whose turn it is under LRU.
    #[inline(always)]
    pub(crate) fn oldest<'a>(&self, bufs: &'a impl Headers) -> Option<Buf<'a>> {
        let list = if self.cold.is_empty() {
            &self.hot
        } else {
            &self.cold
        };
        bufs.get(BufId(list.first()))
    }

    /// The same under the other two, given the oldest of each list.
    #[inline(never)]
    fn next_of<'a>(
        &mut self,
        bufs: &'a impl Headers,
        cold: Option<Buf<'a>>,
        hot: Option<Buf<'a>>,
        searcher: Searcher,
        rules: Rules,
    ) -> Next<'a> {
        let counts_uses = rules.policy == Policy::S3Fifo;
        let hot_is_over = self.hot.len() > self.hot_limit(rules);
        let is_victim = |buf: &Buf<'_>| buf.order_marks.has(VICTIM);
        if let Some(buf) = cold.filter(|buf| !(counts_uses && hot_is_over) || is_victim(buf)) {
            if counts_uses && buf.state.take_uses(u32::MAX) {
                self.enter(bufs, buf, true, rules);
                return Next::Spared;
            }
            if !self.is_awaited(buf, searcher, rules) || hot.is_none() {
                self.spared = 0;
                return Next::Victim(buf);
            }
            // If every cold buffer is awaited, the cold list is too short and must grow.
            if self.spared < self.cold.len() {
                self.spared += 1;
                self.renew(bufs, buf);
                return Next::Spared;
            }
        }
        // Cold buffers that are being written are worth waiting for, if they are enough to keep
        // the store busy. Otherwise a scan that writes would push out the hot ones.
        let coming = searcher
            .stuck
            .map_or(0, |stuck| self.skipped().saturating_sub(stuck));
        let enough = (rules.share / 5).clamp(1, 512).max(self.cold_limit(rules));
        match hot.filter(|_| coming < enough || hot_is_over) {
            Some(buf) if counts_uses && buf.state.take_uses(1) => {
                self.renew(bufs, buf);
                Next::Spared
            }
            hot => hot.map_or(Next::Nothing, Next::Victim),
        }
    }

    /// Whether it has been fetched for a use that is still to come, or may be.
    fn is_awaited(&self, buf: Buf<'_>, searcher: Searcher, rules: Rules) -> bool {
        let (age, state) = (self.age(buf), buf.state.get());
        let young = age < searcher.pending.max(self.cold_limit(rules) / 2);
        let written = state.is_dirty() || buf.order_marks.has(VICTIM);
        (young && !written) || (state.is_ahead() && age < rules.share)
    }

    /// Makes a buffer that is on no list the newest hot one.
    #[inline(always)]
    fn append(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        buf.used_at.set(self.clock);
        buf.order_marks.set(PLACE | VICTIM, Place::Hot as u8);
        self.hot.append(buf.id.0, &buf.order_link, links(bufs));
    }

    fn enter(&mut self, bufs: &impl Headers, buf: Buf<'_>, hot: bool, rules: Rules) {
        buf.used_at.set(self.clock);
        buf.order_marks.set(VICTIM, 0);
        self.move_to(bufs, buf, if hot { Place::Hot } else { Place::Cold });
        if rules.policy != Policy::Lirs {
            return;
        }
        // Two, so that the list comes down to its limit after a change of policy or size.
        for _ in 0..2 {
            if self.hot.len() > self.hot_limit(rules) {
                if let Some(oldest) = bufs.get(BufId(self.hot.first())) {
                    self.move_to(bufs, oldest, Place::Cold);
                }
            }
        }
    }

    fn cold_limit(&self, rules: Rules) -> u32 {
        self.owned.max(rules.share).div_ceil(COLD_DIVISOR) << u32::from(rules.reads_ahead)
    }

    fn hot_limit(&self, rules: Rules) -> u32 {
        self.owned
            .max(rules.share)
            .saturating_sub(self.cold_limit(rules))
    }

    pub(crate) fn age(&self, buf: Buf<'_>) -> u32 {
        self.clock.wrapping_sub(buf.used_at.get())
    }

    fn hot_age(&self, bufs: &impl Headers) -> u32 {
        let oldest = bufs.get(BufId(self.hot.first()));
        oldest.map_or(u32::MAX, |buf| self.age(buf))
    }
}
