// SPDX-License-Identifier: GPL-2.0

//! The buffers that belong to no device, and how many each device may expect.
//!
//! It does not take buffers from a device, nor know which device has how many.

use core::ops::Range;

use super::{
    base::{invariant::decrement, list::List, units::BufId},
    buffer::header::{Buf, Headers},
    links, place, set_place, Place,
};

#[derive(Default)]
pub(crate) struct Pool {
    /// How many buffers the cache has when it has given no memory back.
    capacity: u32,
    /// No chunk that starts at or after this index has memory for its data.
    end_of_data: u32,
    /// Buffers from this index up are leaving, or have left.
    nbuf: u32,
    /// How many buffers are not retired. More than `nbuf` during a shrink.
    enlisted: u32,
    free: List,
    /// One that a shrink has set aside, for the next block that must move.
    spare: Option<BufId>,
    devices: u32,
    share: u32,
}

impl Pool {
    pub(crate) fn nbuf(&self) -> u32 {
        self.nbuf
    }

    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    pub(crate) fn set_capacity(&mut self, capacity: u32) {
        self.capacity = capacity;
        self.end_of_data = self.end_of_data.min(capacity);
    }

    /// The buffers that are leaving or have left, as far as any of them may still have memory.
    pub(crate) fn beyond(&self) -> Range<u32> {
        self.nbuf..self.end_of_data
    }

    pub(crate) fn set_end_of_data(&mut self, end: u32) {
        self.end_of_data = end;
    }

    /// How many buffers a shrink has yet to retire.
    pub(crate) fn excess(&self) -> u32 {
        self.enlisted.saturating_sub(self.nbuf)
    }

    #[cfg(any(test, feature = "audit"))]
    pub(crate) fn enlisted(&self) -> u32 {
        self.enlisted
    }

    pub(crate) fn spare(&self) -> Option<BufId> {
        self.spare
    }

    /// Sets a free buffer aside, unless one is. Returns whether one is now.
    pub(crate) fn stock_spare(&mut self, bufs: &impl Headers) -> bool {
        self.spare = self.spare.or_else(|| Some(self.take(bufs)?.id));
        self.spare.is_some()
    }

    pub(crate) fn take_spare(&mut self) -> Option<BufId> {
        self.spare.take()
    }

    pub(crate) fn free(&self) -> u32 {
        self.free.len()
    }

    pub(crate) fn devices(&self) -> u32 {
        self.devices
    }

    /// A device's fair share of the buffers.
    pub(crate) fn share(&self) -> u32 {
        self.share
    }

    pub(crate) fn set_size(&mut self, nbuf: u32, devices: u32) {
        (self.nbuf, self.devices) = (nbuf, devices);
        self.end_of_data = self.end_of_data.max(nbuf);
        self.share = (nbuf / devices.max(1)).max(1);
    }

    pub(crate) fn is_leaving(&self, buf: Buf<'_>) -> bool {
        buf.id.0 >= self.nbuf
    }

    /// A shrink that has not reached the buffer yet will find it assigned, and retire it then.
    pub(crate) fn take<'a>(&mut self, bufs: &'a impl Headers) -> Option<Buf<'a>> {
        let buf = bufs.get(BufId(self.free.pop_front(links(bufs))?))?;
        set_place(buf, Place::Isolated);
        Some(buf)
    }

    /// Takes a buffer that is unassigned and on no list.
    pub(crate) fn give_back(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        if self.is_leaving(buf) {
            decrement(&mut self.enlisted, "the count of enlisted buffers");
            set_place(buf, Place::Retired);
        } else {
            self.free.push_back(buf.id.0, links(bufs));
            set_place(buf, Place::Free);
        }
    }

    /// Brings an unassigned buffer in line with `nbuf`. Leaves any other alone.
    pub(crate) fn review(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        match (place(buf), self.is_leaving(buf)) {
            (Place::Retired, false) => self.enlisted += 1,
            (Place::Free, true) => self.free.remove(&buf.order_link, links(bufs)),
            _ => return,
        }
        self.give_back(bufs, buf);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::buffer::header::TestTable, *};

    #[test]
    fn a_shrink_retires_free_buffers_at_once_and_others_as_they_come_back() {
        let (bufs, mut pool) = (TestTable::new(4), Pool::default());
        pool.set_size(4, 1);
        (0..4).rev().for_each(|n| pool.review(&bufs, bufs.buf(n)));
        let taken = pool.take(&bufs).unwrap();

        pool.set_size(2, 1);
        (2..4).for_each(|n| pool.review(&bufs, bufs.buf(n)));
        assert_eq!((pool.enlisted(), pool.free()), (3, 2));
        pool.give_back(&bufs, taken);
        assert_eq!((pool.enlisted(), pool.free()), (2, 2));
    }
}
