// SPDX-License-Identifier: GPL-2.0

//! Doubly linked lists of array indices. Every operation is O(1).

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The index that no array has.
pub(super) const NIL: u32 = u32::MAX;

/// A number that only the holder of the cache's lock touches.
///
/// It is atomic only because it lives beside fields that the hit path reads without that lock.
#[derive(Default)]
pub(super) struct Guarded(AtomicU32);

impl Guarded {
    pub(super) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub(super) fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }
}

/// An element's neighbours. Meaningless while it is on no list.
#[derive(Default)]
pub(super) struct Link {
    prev: Guarded,
    next: Guarded,
}

/// Finds the link of an index, and nothing for [`NIL`].
pub(super) trait Links<'a>: Fn(u32) -> Option<&'a Link> + Copy {}
impl<'a, F: Fn(u32) -> Option<&'a Link> + Copy> Links<'a> for F {}

/// A list, oldest first.
#[derive(Clone, Copy)]
pub(super) struct List {
    first: u32,
    last: u32,
    len: u32,
}

impl Default for List {
    fn default() -> Self {
        Self {
            first: NIL,
            last: NIL,
            len: 0,
        }
    }
}

impl List {
    /// The oldest index, or [`NIL`].
    pub(super) fn first(&self) -> u32 {
        self.first
    }

    pub(super) fn len(&self) -> u32 {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push_back<'a>(&mut self, index: u32, links: impl Links<'a>) {
        self.join(self.last, index, links);
        self.join(index, NIL, links);
        self.len += 1;
    }

    pub(super) fn push_front<'a>(&mut self, index: u32, links: impl Links<'a>) {
        self.join(index, self.first, links);
        self.join(NIL, index, links);
        self.len += 1;
    }

    /// Takes out `index`, which must be on this list.
    pub(super) fn remove<'a>(&mut self, index: u32, links: impl Links<'a>) {
        if let Some(link) = links(index) {
            self.join(link.prev.get(), link.next.get(), links);
            self.len = self.len.saturating_sub(1);
        }
    }

    /// Makes `index`, which must be on this list and have `link`, the newest.
    #[inline(always)]
    pub(super) fn renew<'a>(&mut self, index: u32, link: &Link, links: impl Links<'a>) {
        if index == self.last {
            return;
        }
        self.join(link.prev.get(), link.next.get(), links);
        if let Some(last) = links(self.last) {
            last.next.set(index);
        }
        link.prev.set(core::mem::replace(&mut self.last, index));
        link.next.set(NIL);
    }

    pub(super) fn iter<'a>(&self, links: impl Links<'a>) -> impl Iterator<Item = u32> {
        let mut index = self.first;
        core::iter::from_fn(move || {
            let next = links(index)?.next.get();
            Some(core::mem::replace(&mut index, next))
        })
    }

    /// Makes `after` follow `before`; [`NIL`] stands for an end of the list.
    #[inline(always)]
    fn join<'a>(&mut self, before: u32, after: u32, links: impl Links<'a>) {
        match links(before) {
            Some(link) => link.next.set(after),
            None => self.first = after,
        }
        match links(after) {
            Some(link) => link.prev.set(before),
            None => self.last = before,
        }
    }
}
