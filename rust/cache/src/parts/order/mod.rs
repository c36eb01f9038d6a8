// SPDX-License-Identifier: GPL-2.0

//! The order in which a device's buffers are recycled.
//!
//! It says whose turn it is. It does not know whether that buffer can be had, and evicts nothing.
//!
//! There are two lists, each with its least recently used buffer first, and the cold one is
//! recycled before the hot one. Buffers stay on them while they are in use, so that a hit need not
//! touch a list.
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

use super::{base, buffer};

mod ghosts;
mod pool;

pub(crate) use self::{ghosts::Ghosts, pool::Pool};
use super::{
    base::{
        heap::Heap,
        invariant::decrement,
        list::{Links, List},
        settings::Policy,
        units::{BufId, Key},
    },
    buffer::header::{Buf, Headers},
};

/// LIRS keeps one buffer in this many cold. The paper's 1% has no room for read-ahead.
const COLD_DIVISOR: u32 = 10;

/// Uses this close together are one use, such as two requests that each cover part of a block.
const SAME_USE: u32 = 16;

// The fields of `Header::order_marks`.
const PLACE: u8 = 0b0111;
/// It was dirty when its turn came, so it goes first once it is clean.
const VICTIM: u8 = 0b1000;

/// Which list a buffer is on, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// No list: past `nbuf`, and not part of the cache.
    Retired,
    /// The unassigned buffers.
    Free,
    /// Its device's buffers that are recycled first.
    Cold,
    /// Its device's other buffers.
    Hot,
    /// Its device's dirty victims, which wait their turn to be written.
    Reclaim,
    /// No list: it was in use or could not be written when its turn came.
    Isolated,
}

#[inline(always)]
pub(crate) fn place(buf: Buf<'_>) -> Place {
    match buf.order_marks.get(PLACE) {
        1 => Place::Free,
        2 => Place::Cold,
        3 => Place::Hot,
        4 => Place::Reclaim,
        5 => Place::Isolated,
        _ => Place::Retired,
    }
}

fn set_place(buf: Buf<'_>, place: Place) {
    buf.order_marks.set(PLACE, place as u8);
}

#[inline(always)]
fn links(bufs: &impl Headers) -> impl Links<'_> {
    |index| Some(&bufs.get(BufId(index))?.header.order_link)
}

/// What the order depends on but does not decide.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) policy: Policy,
    /// The device's fair share of the buffers.
    pub(crate) share: u32,
}

impl Rules {
    fn is_lirs(self) -> bool {
        self.policy == Policy::Lirs
    }
}

#[derive(Default)]
pub(crate) struct Order {
    cold: List,
    hot: List,
    reclaim: List,
    /// How many buffers hold the device's blocks, isolated ones included.
    owned: u32,
    /// Counts uses, and wraps.
    clock: u32,
}

impl Order {
    pub(crate) fn owned(&self) -> u32 {
        self.owned
    }

    /// Advances the clock, once for each block that a request asks for.
    pub(crate) fn tick(&mut self) {
        self.clock = self.clock.wrapping_add(1);
    }

    /// Places a buffer that has just been assigned.
    pub(crate) fn insert<H: Heap>(
        &mut self,
        bufs: &impl Headers,
        buf: Buf<'_>,
        rules: Rules,
        ghosts: &mut Ghosts<H>,
    ) {
        self.owned += 1;
        let hot = !rules.is_lirs() || self.hot.len() < self.hot_limit(rules) || {
            let age = ghosts.take(buf.key(), self.clock);
            age.is_some_and(|age| age < self.hot_age(bufs))
        };
        self.enter(bufs, buf, hot, rules);
    }

    /// Lets go of a buffer that has lost its block.
    pub(crate) fn remove(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        self.move_to(bufs, buf, Place::Isolated);
        decrement(&mut self.owned, "the count of a device's buffers");
    }

    /// Notes when the block that has just been evicted from `buf` was last used.
    pub(crate) fn remember<H: Heap>(buf: Buf<'_>, key: Key, rules: Rules, ghosts: &mut Ghosts<H>) {
        if rules.is_lirs() {
            ghosts.put(key, buf.used_at.get());
        }
    }

    /// Records a use of a buffer. The first use of one read ahead is not its second.
    #[inline(always)]
    pub(crate) fn touch(&mut self, bufs: &impl Headers, buf: Buf<'_>, first: bool, rules: Rules) {
        if place(buf) != Place::Hot {
            return self.touch_cold(bufs, buf, first, rules);
        }
        buf.used_at.set(self.clock);
        self.hot.renew(buf.id.0, &buf.order_link, links(bufs));
    }

    fn touch_cold(&mut self, bufs: &impl Headers, buf: Buf<'_>, first: bool, rules: Rules) {
        let reused = || !first && (SAME_USE..self.hot_age(bufs)).contains(&self.age(buf));
        self.enter(bufs, buf, !rules.is_lirs() || reused(), rules);
    }

    /// How many buffers have been skipped, and are not back yet.
    pub(crate) fn skipped(&self) -> u32 {
        self.owned - self.cold.len() - self.hot.len()
    }

    /// The next buffer to recycle. For one who can wait, `stuck` says how many of the skipped ones
    /// will not come back soon.
    pub(crate) fn oldest<'a>(
        &self,
        bufs: &'a impl Headers,
        stuck: Option<u32>,
        rules: Rules,
    ) -> Option<Buf<'a>> {
        bufs.get(BufId(self.cold.first())).or_else(|| {
            // Cold buffers that are being written are worth waiting for: otherwise a scan that
            // writes would push out the hot ones.
            let hot = self.hot.len();
            let coming = stuck.is_some_and(|stuck| self.owned > hot + stuck);
            let spare_hot = rules.is_lirs() && coming && hot <= self.hot_limit(rules);
            bufs.get(BufId(self.hot.first())).filter(|_| !spare_hot)
        })
    }

    /// Takes out a buffer whose turn it is but which cannot be had, so that it is met only once.
    pub(crate) fn skip(&mut self, bufs: &impl Headers, buf: Buf<'_>, to_write: bool) {
        let to = if to_write {
            Place::Reclaim
        } else {
            Place::Isolated
        };
        self.move_to(bufs, buf, to);
        let dirty = buf.state.get().is_dirty();
        buf.order_marks.set(VICTIM, dirty.into());
    }

    /// Takes out a buffer that is never to be recycled in its turn.
    pub(crate) fn isolate(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        self.move_to(bufs, buf, Place::Isolated);
    }

    /// Has `new`, which is on no list, take the place of `old`.
    pub(crate) fn relocate(&mut self, bufs: &impl Headers, old: Buf<'_>, new: Buf<'_>) {
        if let Some(list) = self.list(place(old)) {
            list.replace(&old.order_link, new.id.0, links(bufs));
        }
        new.used_at.set(old.used_at.get());
        old.order_marks.move_to(&new.order_marks);
    }

    /// The dirty victims that have yet to be written, oldest first.
    pub(crate) fn to_reclaim<'a>(&self, bufs: &'a impl Headers) -> impl Iterator<Item = Buf<'a>> {
        let ids = self.reclaim.iter(links(bufs));
        ids.map_while(|index| bufs.get(BufId(index)))
    }

    pub(crate) fn has_reclaim(&self) -> bool {
        !self.reclaim.is_empty()
    }

    /// Notes that a buffer no longer waits for its write to be asked for.
    pub(crate) fn end_reclaim(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        if place(buf) == Place::Reclaim {
            self.move_to(bufs, buf, Place::Isolated);
        }
    }

    /// Undoes [`Order::skip`].
    pub(crate) fn put_back(&mut self, bufs: &impl Headers, buf: Buf<'_>, rules: Rules) {
        if buf.order_marks.has(VICTIM) {
            buf.order_marks.set(VICTIM, 0);
            self.move_to(bufs, buf, Place::Isolated);
            self.cold.push_front(buf.id.0, links(bufs));
            set_place(buf, Place::Cold);
        } else if rules.is_lirs() {
            self.move_to(bufs, buf, Place::Cold);
        } else {
            self.move_to(bufs, buf, Place::Hot);
        }
    }

    /// How many blocks can be fetched before their use without pushing each other out.
    pub(crate) fn room(&self, rules: Rules) -> u32 {
        if rules.is_lirs() {
            self.cold_limit(rules)
        } else {
            rules.share
        }
    }

    fn enter(&mut self, bufs: &impl Headers, buf: Buf<'_>, hot: bool, rules: Rules) {
        buf.used_at.set(self.clock);
        buf.order_marks.set(VICTIM, 0);
        self.move_to(bufs, buf, if hot { Place::Hot } else { Place::Cold });
        // Two, so that the list comes down to its limit after a change of policy or size.
        for _ in 0..2 {
            if rules.is_lirs() && self.hot.len() > self.hot_limit(rules) {
                if let Some(oldest) = bufs.get(BufId(self.hot.first())) {
                    self.move_to(bufs, oldest, Place::Cold);
                }
            }
        }
    }

    /// Moves a buffer to the recent end of a list.
    fn move_to(&mut self, bufs: &impl Headers, buf: Buf<'_>, to: Place) {
        if let Some(list) = self.list(place(buf)) {
            list.remove(&buf.order_link, links(bufs));
        }
        if let Some(list) = self.list(to) {
            list.push_back(buf.id.0, links(bufs));
        }
        set_place(buf, to);
    }

    fn list(&mut self, place: Place) -> Option<&mut List> {
        match place {
            Place::Cold => Some(&mut self.cold),
            Place::Hot => Some(&mut self.hot),
            Place::Reclaim => Some(&mut self.reclaim),
            Place::Isolated | Place::Free | Place::Retired => None,
        }
    }

    fn cold_limit(&self, rules: Rules) -> u32 {
        self.owned.max(rules.share).div_ceil(COLD_DIVISOR)
    }

    fn hot_limit(&self, rules: Rules) -> u32 {
        self.owned.max(rules.share) - self.cold_limit(rules)
    }

    fn age(&self, buf: Buf<'_>) -> u32 {
        self.clock.wrapping_sub(buf.used_at.get())
    }

    fn hot_age(&self, bufs: &impl Headers) -> u32 {
        let oldest = bufs.get(BufId(self.hot.first()));
        oldest.map_or(u32::MAX, |buf| self.age(buf))
    }

    /// Whether the lists have exactly those of the device's buffers that say they are on them.
    #[cfg(feature = "audit")]
    pub(crate) fn is_sound(&self, bufs: &impl Headers, tally: impl Fn(Place) -> u32) -> bool {
        let lists = [
            (self.cold, Place::Cold),
            (self.hot, Place::Hot),
            (self.reclaim, Place::Reclaim),
        ];
        lists.into_iter().all(|(list, expected)| {
            let is_here = |index| bufs.get(BufId(index)).map(place) == Some(expected);
            list.len() == tally(expected) && list.is_all(links(bufs), is_here)
        })
    }
}

#[cfg(test)]
mod tests;
