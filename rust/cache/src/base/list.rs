// SPDX-License-Identifier: GPL-2.0

//! The one linked list, of array indices. Every operation is O(1).
//!
//! The links live in the elements. With [`OneWay`] links it is a queue, and with [`TwoWay`] ones an
//! element can also leave from the middle.

use core::sync::atomic::Ordering::Relaxed;

use super::{atomic::locked::AtomicU32, invariant::decrement};

/// The index that no array has.
pub(crate) const NIL: u32 = u32::MAX;

/// A number that only the holder of the cache's lock touches.
///
/// It is atomic only because it lives beside fields that the hit path reads without that lock.
#[derive(Default)]
pub(crate) struct Guarded(AtomicU32);

impl Guarded {
    pub(crate) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }
}

/// An element's neighbours. Meaningless while it is on no list.
pub(crate) trait Link {
    fn next(&self) -> &Guarded;
    fn set_prev(&self, index: u32);
}

#[derive(Default)]
pub(crate) struct OneWay(Guarded);

impl OneWay {
    /// What followed the element. Taking it off the front leaves this as it was.
    pub(crate) fn successor(&self) -> u32 {
        self.0.get()
    }
}

impl Link for OneWay {
    fn next(&self) -> &Guarded {
        &self.0
    }

    fn set_prev(&self, _: u32) {}
}

#[derive(Default)]
pub(crate) struct TwoWay {
    prev: Guarded,
    next: Guarded,
}

impl TwoWay {
    /// What follows the element, or [`NIL`].
    pub(crate) fn successor(&self) -> u32 {
        self.next.get()
    }
}

impl Link for TwoWay {
    fn next(&self) -> &Guarded {
        &self.next
    }

    fn set_prev(&self, index: u32) {
        self.prev.set(index);
    }
}

/// Finds the link of an index, and nothing for [`NIL`].
pub(crate) trait Links<'a, L: 'a = TwoWay>: Fn(u32) -> Option<&'a L> + Copy {}
impl<'a, L: 'a, F: Fn(u32) -> Option<&'a L> + Copy> Links<'a, L> for F {}

/// A list, oldest first.
#[derive(Clone, Copy)]
pub(crate) struct List {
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
    pub(crate) fn first(&self) -> u32 {
        self.first
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn push_back<'a, L: Link + 'a>(&mut self, index: u32, links: impl Links<'a, L>) {
        if let Some(link) = links(index) {
            self.append(index, link, links);
        }
    }

    /// The same, for a caller that has the element's `link` at hand.
    #[inline(always)]
    pub(crate) fn append<'a, L: Link + 'a>(
        &mut self,
        index: u32,
        link: &L,
        links: impl Links<'a, L>,
    ) {
        let last = core::mem::replace(&mut self.last, index);
        link.set_prev(last);
        link.next().set(NIL);
        self.set_next(last, index, links);
        self.len = self.len.wrapping_add(1);
    }

    /// Takes `count` elements off the front of a queue, after which comes `next`.
    #[inline(always)]
    pub(crate) fn skip_to(&mut self, next: u32, count: u32) {
        self.first = next;
        if next == NIL {
            self.last = NIL;
        }
        self.len -= count;
    }

    #[inline]
    pub(crate) fn push_front<'a, L: Link + 'a>(&mut self, index: u32, links: impl Links<'a, L>) {
        self.link_between(NIL, index, self.first, links);
    }

    #[inline]
    pub(crate) fn pop_front<'a, L: Link + 'a>(&mut self, links: impl Links<'a, L>) -> Option<u32> {
        let first = self.first;
        self.join(NIL, links(first)?.next().get(), links);
        decrement(&mut self.len, "a list's length");
        Some(first)
    }

    /// Takes out the element that has `link`, which must be on this list.
    #[inline(always)]
    pub(crate) fn remove<'a>(&mut self, link: &TwoWay, links: impl Links<'a>) {
        self.join(link.prev.get(), link.next.get(), links);
        decrement(&mut self.len, "a list's length");
    }

    /// Puts `index` where the element that has `old` is, which must be on this list.
    pub(crate) fn replace<'a>(&mut self, old: &TwoWay, index: u32, links: impl Links<'a>) {
        self.remove(old, links);
        self.link_between(old.prev.get(), index, old.next.get(), links);
    }

    /// Makes `index`, which must be on this list and have `link`, the newest.
    #[inline(always)]
    pub(crate) fn renew<'a>(&mut self, index: u32, link: &TwoWay, links: impl Links<'a>) {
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

    pub(crate) fn iter<'a, L: Link + 'a>(
        self,
        links: impl Links<'a, L>,
    ) -> impl Iterator<Item = u32> {
        let mut index = self.first;
        core::iter::from_fn(move || {
            let next = links(index)?.next().get();
            Some(core::mem::replace(&mut index, next))
        })
    }

    /// Whether it is as long as it says, and every element passes `test`.
    #[cfg(feature = "audit")]
    pub(crate) fn is_all<'a>(self, links: impl Links<'a>, test: impl Fn(u32) -> bool) -> bool {
        let elements = self.iter(links).take(self.len as usize + 1);
        elements.take_while(|&index| test(index)).count() == self.len as usize
    }

    #[inline(always)]
    fn link_between<'a, L: Link + 'a>(
        &mut self,
        before: u32,
        index: u32,
        after: u32,
        links: impl Links<'a, L>,
    ) {
        let Some(link) = links(index) else {
            return;
        };
        link.set_prev(before);
        link.next().set(after);
        self.set_next(before, index, links);
        self.set_prev(after, index, links);
        self.len += 1;
    }

    /// Makes `after` follow `before`; [`NIL`] stands for an end of the list.
    #[inline(always)]
    fn join<'a, L: Link + 'a>(&mut self, before: u32, after: u32, links: impl Links<'a, L>) {
        self.set_next(before, after, links);
        self.set_prev(after, before, links);
    }

    #[inline(always)]
    fn set_next<'a, L: Link + 'a>(&mut self, of: u32, next: u32, links: impl Links<'a, L>) {
        if of == NIL {
            self.first = next;
        } else if let Some(link) = links(of) {
            link.next().set(next);
        }
    }

    #[inline(always)]
    fn set_prev<'a, L: Link + 'a>(&mut self, of: u32, prev: u32, links: impl Links<'a, L>) {
        if of == NIL {
            self.last = prev;
        } else if let Some(link) = links(of) {
            link.set_prev(prev);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_way_links_make_a_queue() {
        let nodes: [OneWay; 4] = Default::default();
        let (mut list, links) = (List::default(), |index: u32| nodes.get(index as usize));
        [2, 0].into_iter().for_each(|n| list.push_back(n, links));
        list.push_front(3, links);
        assert!(core::iter::from_fn(|| list.pop_front(links)).eq([3, 2, 0]));
        list.push_back(1, links);
        assert!(list.iter(links).eq([1]));
    }

    #[test]
    fn two_way_links_let_an_element_move_or_leave() {
        let nodes: [TwoWay; 4] = Default::default();
        let (mut list, links) = (List::default(), |index: u32| nodes.get(index as usize));
        (0..4).for_each(|n| list.push_back(n, links));
        list.renew(0, &nodes[0], links);
        list.remove(&nodes[2], links);
        assert!(list.iter(links).eq([1, 3, 0]));
        assert_eq!(list.len(), 3);
    }
}
