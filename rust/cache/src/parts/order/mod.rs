// SPDX-License-Identifier: GPL-2.0

//! The order in which a device's buffers are recycled.
//!
//! There are two lists, each with its least recently used buffer first, and the cold one is
//! recycled before the hot one.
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

use super::{
    buf::{Buf, Mark, Place},
    list::List,
    member::Locked,
    units::Key,
    Platform, Policy,
};

/// LIRS keeps one buffer in this many cold. The paper's 1% has no room for read-ahead.
const COLD_DIVISOR: u32 = 10;

/// Uses this close together are one use, such as two requests that each cover part of a block.
const SAME_USE: u32 = 16;

#[derive(Default)]
pub(super) struct Order {
    pub(super) cold: List,
    pub(super) hot: List,
    pub(super) condemned: List,
    /// Counts uses, and wraps.
    clock: u32,
}

impl Order {
    fn list(&mut self, place: Place) -> Option<&mut List> {
        match place {
            Place::Cold => Some(&mut self.cold),
            Place::Hot => Some(&mut self.hot),
            Place::Condemned => Some(&mut self.condemned),
            Place::Aside | Place::Free | Place::Retired => None,
        }
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Moves one of this device's buffers to the recent end of `place`.
    pub(super) fn move_to(&mut self, buf: Buf<'a>, place: Place) {
        let links = self.table().order_links();
        if let Some(list) = self.dev.order.list(buf.place()) {
            list.remove(buf.id.0, links);
        }
        if let Some(list) = self.dev.order.list(place) {
            list.push_back(buf.id.0, links);
        }
        buf.set_place(place);
    }

    /// Places a buffer that has just been assigned.
    pub(super) fn admit(&mut self, buf: Buf<'a>) {
        let hot = !self.is_lirs() || self.dev.order.hot.len() < self.hot_limit() || {
            let age = self.pool.ghosts.take(buf.key(), self.dev.order.clock);
            age.is_some_and(|age| age < self.hot_age())
        };
        self.place(buf, hot);
    }

    /// Records a use of a buffer. The first use of one read ahead is not its second.
    #[inline(always)]
    pub(super) fn touch(&mut self, buf: Buf<'a>, first_use: bool) {
        if buf.place() != Place::Hot {
            return self.touch_cold(buf, first_use);
        }
        buf.used_at.set(self.dev.order.clock);
        let links = self.table().order_links();
        self.dev.order.hot.renew(buf.id.0, &buf.order, links);
    }

    fn touch_cold(&mut self, buf: Buf<'a>, first_use: bool) {
        let reused = || !first_use && (SAME_USE..self.hot_age()).contains(&self.age(buf));
        self.place(buf, !self.is_lirs() || reused());
    }

    /// Advances the clock, once for each block that a request asks for.
    pub(super) fn tick(&mut self) {
        self.dev.order.clock = self.dev.order.clock.wrapping_add(1);
    }

    fn place(&mut self, buf: Buf<'a>, hot: bool) {
        buf.used_at.set(self.dev.order.clock);
        buf.mark(Mark::Victim, false);
        self.move_to(buf, if hot { Place::Hot } else { Place::Cold });
        // Two, so that the list comes down to its limit after a change of policy or size.
        for _ in 0..2 {
            if self.is_lirs() && self.dev.order.hot.len() > self.hot_limit() {
                if let Some(oldest) = self.buf(self.dev.order.hot.first()) {
                    self.move_to(oldest, Place::Cold);
                }
            }
        }
    }

    /// Puts a buffer that the search took out back in the order, once nothing stands in the way,
    /// and opens it to the hit path again.
    pub(super) fn restore(&mut self, buf: Buf<'a>) {
        if !buf.waiters().is_empty() || buf.is(Mark::Due) || buf.id.0 >= self.pool.nbuf {
            return;
        }
        if matches!(buf.place(), Place::Aside | Place::Condemned) {
            let state = buf.state.get();
            let awaits_write = buf.place() == Place::Condemned || buf.is(Mark::Failed);
            if state.is_busy() || (state.is_dirty() && awaits_write) {
                return;
            }
            if buf.mark(Mark::Victim, false) {
                self.move_to(buf, Place::Aside);
                let links = self.table().order_links();
                self.dev.order.cold.push_front(buf.id.0, links);
                buf.set_place(Place::Cold);
            } else {
                self.move_to(
                    buf,
                    if self.is_lirs() {
                        Place::Cold
                    } else {
                        Place::Hot
                    },
                );
            }
        }
        buf.state.clear_wanted();
    }

    /// The next buffer to recycle.
    pub(super) fn oldest(&self) -> Option<Buf<'a>> {
        let dev = &*self.dev;
        self.buf(dev.order.cold.first()).or_else(|| {
            // Cold buffers that are being written are worth waiting for: otherwise a scan that
            // writes would push out the hot ones.
            let hot = dev.order.hot.len();
            let coming = dev.owned > hot + dev.dirty.failed;
            let spare_hot = self.is_lirs() && coming && hot <= self.hot_limit();
            self.buf(dev.order.hot.first()).filter(|_| !spare_hot)
        })
    }

    /// Notes when an evicted block was last used.
    pub(super) fn remember(&mut self, key: Key, used_at: u32) {
        if self.is_lirs() {
            self.pool.ghosts.put(key, used_at);
        }
    }

    /// How many blocks can be fetched before their use without pushing each other out.
    pub(super) fn room(&self) -> u32 {
        if self.is_lirs() {
            self.cold_limit()
        } else {
            self.pool.share()
        }
    }

    fn is_lirs(&self) -> bool {
        self.dev.settings.policy == Policy::Lirs
    }

    fn size(&self) -> u32 {
        self.dev.owned.max(self.pool.share())
    }

    fn cold_limit(&self) -> u32 {
        self.size().div_ceil(COLD_DIVISOR)
    }

    fn hot_limit(&self) -> u32 {
        self.size() - self.cold_limit()
    }

    fn age(&self, buf: Buf<'a>) -> u32 {
        self.dev.order.clock.wrapping_sub(buf.used_at.get())
    }

    fn hot_age(&self) -> u32 {
        let oldest = self.buf(self.dev.order.hot.first());
        oldest.map_or(u32::MAX, |buf| self.age(buf))
    }
}
