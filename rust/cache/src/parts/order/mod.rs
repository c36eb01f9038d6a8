// SPDX-License-Identifier: GPL-2.0

//! The order in which a device's buffers are recycled.
//!
//! It says whose turn it is. It does not know whether that buffer can be had, and evicts nothing.
//!
//! There are two lists, cold and hot, each with its oldest buffer first. `policy` says how they are
//! used. Buffers stay on them while they are in use, so that a hit need not touch a list.

use super::{base, buffer};

mod bookmarks;
mod ghosts;
mod policy;
mod pool;

pub(crate) use self::{
    ghosts::Ghosts,
    policy::{count_use, Next, Searcher},
    pool::Pool,
};
use super::{
    base::{
        invariant::decrement,
        limits::MAX_LISTINGS,
        list::{Links, List},
        settings::Policy,
        units::BufId,
    },
    buffer::header::{Buf, Headers},
};

// The fields of `Header::order_marks`.
const PLACE: u8 = 0b0111;
/// It was dirty when its turn came, so it goes first once it is clean.
const VICTIM: u8 = 0b1000;
/// A bit for each listing that goes on from here.
const BOOKMARKS: u8 = 0b1111_0000;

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
    pub(crate) reads_ahead: bool,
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
    /// Counts the buffers that have been assigned, and wraps.
    assigned: u32,
    /// How many cold buffers in a row have been passed by because they are awaited.
    spared: u32,
    bookmarks: [Option<BufId>; MAX_LISTINGS],
}

impl Order {
    pub(crate) fn owned(&self) -> u32 {
        self.owned
    }

    pub(crate) fn clock(&self) -> u32 {
        self.clock
    }

    /// Advances the clock, by one for each block that a request asks for.
    pub(crate) fn tick(&mut self, blocks: u32) {
        self.clock = self.clock.wrapping_add(blocks);
    }

    /// Lets go of a buffer that has lost its block.
    #[inline(always)]
    pub(crate) fn remove(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        self.move_to(bufs, buf, Place::Isolated);
        decrement(&mut self.owned, "the count of a device's buffers");
    }

    /// How many buffers have been skipped, and are not back yet.
    pub(crate) fn skipped(&self) -> u32 {
        self.owned - self.cold.len() - self.hot.len()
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
        self.pass_bookmarks_on(bufs, old);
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
    #[inline(always)]
    pub(crate) fn end_reclaim(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        if place(buf) == Place::Reclaim {
            self.move_to(bufs, buf, Place::Isolated);
        }
    }

    /// Undoes [`Order::skip`].
    pub(crate) fn put_back(&mut self, bufs: &impl Headers, buf: Buf<'_>, rules: Rules) {
        if buf.order_marks.has(VICTIM) {
            self.move_to(bufs, buf, Place::Isolated);
            self.cold.push_front(buf.id.0, links(bufs));
            set_place(buf, Place::Cold);
        } else if rules.policy != Policy::Lru {
            // It may have been filling for a request that has yet to copy it.
            buf.used_at.set(self.clock);
            self.move_to(bufs, buf, Place::Cold);
        } else {
            self.move_to(bufs, buf, Place::Hot);
        }
    }

    /// Moves a buffer to the recent end of a list.
    #[inline(always)]
    fn move_to(&mut self, bufs: &impl Headers, buf: Buf<'_>, to: Place) {
        self.pass_bookmarks_on(bufs, buf);
        if let Some(list) = self.list(place(buf)) {
            list.remove(&buf.order_link, links(bufs));
        }
        if let Some(list) = self.list(to) {
            list.push_back(buf.id.0, links(bufs));
        }
        set_place(buf, to);
    }

    /// Moves a buffer to the recent end of the list that it is on.
    fn renew(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        self.move_to(bufs, buf, place(buf));
    }

    fn list(&mut self, place: Place) -> Option<&mut List> {
        match place {
            Place::Cold => Some(&mut self.cold),
            Place::Hot => Some(&mut self.hot),
            Place::Reclaim => Some(&mut self.reclaim),
            Place::Isolated | Place::Free | Place::Retired => None,
        }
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
