// SPDX-License-Identifier: GPL-2.0

//! Memory that takes up a page only where it has been written.

use kernel::{bindings, error::to_result, page::PAGE_SIZE, prelude::*, types::Opaque};

use crate::sys::{block::io::Io, helpers::*, system::cond_resched};

/// # Invariants
///
/// Each entry of `pages` is a page to which this owns a reference.
pub(crate) struct SparsePages {
    pages: Pin<KBox<Opaque<bindings::xarray>>>,
}

// SAFETY: The array and its pages belong to no thread.
unsafe impl Send for SparsePages {}

impl SparsePages {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: The slot is valid for writing and stays in place.
        let pages = Opaque::ffi_init(|array| unsafe { bindings::xa_init_flags(array, 0) });
        // INVARIANT: It is empty.
        Ok(Self {
            pages: KBox::pin_init(pages, GFP_KERNEL)?,
        })
    }

    /// The address of a page, if there is one. It is valid until the page is erased.
    fn find(&mut self, index: usize) -> Option<*mut u8> {
        // SAFETY: The array is initialised, and its entries are pages.
        unsafe {
            let page = bindings::xa_load(self.pages.get(), index);
            (!page.is_null()).then(|| v6blk_page_address(page.cast()))
        }
    }

    /// Adds a page of zeroes where there is none.
    fn insert(&mut self, index: usize) -> Result<*mut u8> {
        let gfp = V6BLK_GFP_NOIO | V6BLK___GFP_RETRY_MAYFAIL | bindings::__GFP_NOWARN;
        // SAFETY: The array is initialised. The page's reference goes to it, or is dropped.
        unsafe {
            let page = bindings::alloc_pages(gfp | bindings::__GFP_ZERO, 0);
            if page.is_null() {
                return Err(ENOMEM);
            }
            let stored = bindings::xa_store(self.pages.get(), index, page.cast(), gfp);
            to_result(bindings::xa_err(stored)).inspect_err(|_| v6blk_put_page(page))?;
            Ok(v6blk_page_address(page))
        }
    }

    /// Does a request's read or write at byte `position`.
    pub(crate) fn transfer(&mut self, io: &mut Io, mut position: usize) -> Result {
        let (mut cursor, write) = io.data();
        let end = position.saturating_add(io.desc().extent.bytes() as usize);
        while position < end {
            let (index, offset) = (position / PAGE_SIZE, position % PAGE_SIZE);
            let len = (PAGE_SIZE - offset).min(end - position);
            let page = match self.find(index) {
                None if write => Some(self.insert(index)?),
                page => page,
            };
            // SAFETY: `io` is borrowed and cannot end. The bytes lie within the page, which is in no
            // bio. Without a page it is a read, whose data may be written.
            unsafe {
                match page {
                    Some(page) => cursor.copy(write, page.add(offset), len),
                    None => cursor.zero(len),
                }
            }
            position += len;
        }
        Ok(())
    }

    /// Zeroes the bytes from `start` up to `end`, and frees the whole pages among them if `free`.
    pub(crate) fn zero(&mut self, start: usize, end: usize, free: bool) {
        let (array, mut index) = (self.pages.get(), start / PAGE_SIZE);
        while index < end.div_ceil(PAGE_SIZE) {
            // SAFETY: The array is initialised.
            let page = unsafe {
                bindings::xa_find(
                    array,
                    &mut index,
                    (end - 1) / PAGE_SIZE,
                    bindings::XA_PRESENT,
                )
            };
            if page.is_null() {
                break;
            }
            let from = start.saturating_sub(index * PAGE_SIZE);
            let len = (end - index * PAGE_SIZE)
                .min(PAGE_SIZE)
                .saturating_sub(from);
            // SAFETY: The entry is a page that this owns, and the bytes lie within it.
            unsafe {
                if free && len == PAGE_SIZE {
                    bindings::xa_erase(array, index);
                    v6blk_put_page(page.cast());
                } else {
                    v6blk_page_address(page.cast())
                        .add(from)
                        .write_bytes(0, len);
                }
            }
            index += 1;
            cond_resched();
        }
    }
}

impl Drop for SparsePages {
    fn drop(&mut self) {
        self.zero(0, usize::MAX / PAGE_SIZE * PAGE_SIZE, true);
        // SAFETY: The array is initialised, and not used again.
        unsafe { bindings::xa_destroy(self.pages.get()) };
    }
}
