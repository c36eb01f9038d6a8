// SPDX-License-Identifier: GPL-2.0

//! Places in the lists that outlast a release of the lock.
//!
//! A bookmark is on the next buffer to be read. If that moves, the bookmark stays behind with the
//! one that followed it. It takes no part in the order.

use super::{
    base::units::BufId,
    buffer::header::{Buf, Headers},
    Order, Place, BOOKMARKS,
};

const _: () = assert!(BOOKMARKS.count_ones() as usize == super::MAX_LISTINGS);

fn successor<'a>(bufs: &'a impl Headers, buf: Buf<'_>) -> Option<Buf<'a>> {
    bufs.get(BufId(buf.order_link.successor()))
}

impl Order {
    /// Puts a bookmark at the start of a list.
    pub(crate) fn open_at(&mut self, bufs: &impl Headers, bookmark: usize, list: Place) {
        let first = self
            .list(list)
            .and_then(|list| bufs.get(BufId(list.first())));
        self.set_bookmark(bufs, bookmark, first);
    }

    /// The buffer at a bookmark, which then moves on. `None` at the end of its list.
    pub(crate) fn read_on<'a>(
        &mut self,
        bufs: &'a impl Headers,
        bookmark: usize,
    ) -> Option<Buf<'a>> {
        let buf = bufs.get((*self.bookmarks.get(bookmark)?)?)?;
        self.set_bookmark(bufs, bookmark, successor(bufs, buf));
        Some(buf)
    }

    /// For a buffer that is about to leave its place.
    #[inline(always)]
    pub(super) fn pass_bookmarks_on(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        if buf.order_marks.has(BOOKMARKS) {
            self.move_bookmarks(bufs, buf);
        }
    }

    #[cold]
    fn move_bookmarks(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        for bookmark in 0..self.bookmarks.len() {
            if self.bookmarks.get(bookmark) == Some(&Some(buf.id)) {
                self.set_bookmark(bufs, bookmark, successor(bufs, buf));
            }
        }
    }

    fn set_bookmark(&mut self, bufs: &impl Headers, bookmark: usize, to: Option<Buf<'_>>) {
        let Some(at) = self.bookmarks.get_mut(bookmark) else {
            return;
        };
        let bit = 1 << (BOOKMARKS.trailing_zeros() + bookmark as u32);
        if let Some(from) = at.and_then(|id| bufs.get(id)) {
            from.order_marks.set(bit, 0);
        }
        to.inspect(|to| to.order_marks.set(bit, 1));
        *at = to.map(|to| to.id);
    }
}
