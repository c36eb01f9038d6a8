// SPDX-License-Identifier: GPL-2.0

//! The buffers that belong to no device, and how many each device may expect.
//!
//! It does not take buffers from a device, nor know which device has how many.

use super::{
    base::{invariant::decrement, list::List, units::BufId},
    buffer::header::{Buf, Headers},
    links, place, set_place, Place,
};

#[derive(Default)]
pub(crate) struct Pool {
    /// Buffers from this index up are leaving, or have left.
    nbuf: u32,
    /// How many buffers are not retired. More than `nbuf` during a shrink.
    enlisted: u32,
    free: List,
    devices: u32,
    share: u32,
}

impl Pool {
    pub(crate) fn nbuf(&self) -> u32 {
        self.nbuf
    }

    pub(crate) fn enlisted(&self) -> u32 {
        self.enlisted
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

    /// Brings an unassigned buffer in line with `nbuf`. Returns `false` for any other.
    pub(crate) fn review(&mut self, bufs: &impl Headers, buf: Buf<'_>) -> bool {
        match (place(buf), self.is_leaving(buf)) {
            (Place::Retired, false) => self.enlisted += 1,
            (Place::Free, true) => self.free.remove(&buf.order_link, links(bufs)),
            (Place::Retired | Place::Free, _) => return true,
            _ => return false,
        }
        self.give_back(bufs, buf);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::{super::buffer::header::TestTable, *};

    #[test]
    fn a_shrink_retires_free_buffers_at_once_and_others_as_they_come_back() {
        let (bufs, mut pool) = (TestTable::new(4), Pool::default());
        pool.set_size(4, 1);
        assert!((0..4).rev().all(|n| pool.review(&bufs, bufs.buf(n))));
        let taken = pool.take(&bufs).unwrap();

        pool.set_size(2, 1);
        assert!(pool.review(&bufs, bufs.buf(2)) && !pool.review(&bufs, taken));
        assert_eq!((pool.enlisted(), pool.free()), (3, 2));
        pool.give_back(&bufs, taken);
        assert_eq!((pool.enlisted(), pool.free()), (2, 2));
    }
}
