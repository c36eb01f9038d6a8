// SPDX-License-Identifier: GPL-2.0

//! Memory for buffers.

use core::ptr::NonNull;

use kernel::{
    alloc::{allocator::Vmalloc, AllocError},
    bindings,
    page::PAGE_SIZE,
};

use crate::sys::helpers::*;

/// Bytes that the CPU and devices copy to and from. No Rust reference to them is ever made, so
/// overlapping copies could mix data but not break memory safety.
///
/// # Invariants
///
/// `address` points to `len` bytes. They are the compound page `head`, to which this owns a
/// reference, or a `vmalloc` area that this owns if `head` is null.
pub(crate) struct Memory {
    address: NonNull<u8>,
    len: usize,
    head: *mut bindings::page,
}

// SAFETY: The memory belongs to no thread.
unsafe impl Send for Memory {}
// SAFETY: Shared use only reads the fields, and copies through raw pointers.
unsafe impl Sync for Memory {}

impl Memory {
    /// Fails, rather than have a process killed, when memory is short.
    pub(crate) fn new(len: usize) -> Result<Self, AllocError> {
        let pages = len.div_ceil(PAGE_SIZE).checked_next_power_of_two();
        let order = pages.ok_or(AllocError)?.trailing_zeros();
        let gfp = bindings::GFP_KERNEL | bindings::__GFP_NOWARN | V6BLK___GFP_NORETRY;

        // Contiguous memory needs no page tables, and lets neighbours share a segment of a bio.
        // SAFETY: Any order may be asked for with `__GFP_NOWARN`.
        let head = unsafe { bindings::alloc_pages(gfp | V6BLK___GFP_COMP, order) };
        let address = if head.is_null() {
            v6blk_vmalloc(len, gfp)
        } else {
            // SAFETY: `head` was just allocated.
            unsafe { v6blk_page_address(head) }
        };
        // INVARIANT: By the branch that was taken.
        Ok(Self {
            address: NonNull::new(address).ok_or(AllocError)?,
            len,
            head,
        })
    }

    pub(in crate::sys) fn len(&self) -> usize {
        self.len
    }

    /// The address of `len` bytes at `offset`, if they lie within.
    #[inline]
    pub(in crate::sys) fn at(&self, offset: usize, len: usize) -> Option<*mut u8> {
        (offset.checked_add(len)? <= self.len).then(|| self.address.as_ptr().wrapping_add(offset))
    }

    /// Copies `len` bytes at `from` in `source` to `to`, if they lie within both.
    pub(crate) fn copy_from(&self, to: usize, source: &Self, from: usize, len: usize) {
        if let Some((to, from)) = self.at(to, len).zip(source.at(from, len)) {
            // SAFETY: `at` has checked the bounds, and no reference to either exists.
            unsafe { core::ptr::copy(from, to, len) };
        }
    }

    pub(crate) fn clear(&self) {
        // SAFETY: By the type's invariants, and no reference to the bytes exists.
        unsafe { self.address.write_bytes(0, self.len) };
    }

    /// Whether both have `len` bytes, and those are the same.
    pub(crate) fn starts_like(&self, other: &Self, len: usize) -> bool {
        self.at(0, len)
            .zip(other.at(0, len))
            .is_some_and(|(ours, theirs)| {
                // SAFETY: `at` has checked the bounds.
                unsafe { bindings::memcmp(ours.cast(), theirs.cast(), len) == 0 }
            })
    }

    /// The longest physically contiguous piece that the bytes at `offset` start with.
    pub(in crate::sys) fn bvec_at(&self, offset: usize, len: usize) -> Option<bindings::bio_vec> {
        let address = self.at(offset, len).filter(|_| len > 0)?;
        let (page, offset, len) = if self.head.is_null() {
            // SAFETY: `address` is in the `vmalloc` area that this owns, by the type's invariants.
            let page = unsafe { Vmalloc::to_page(NonNull::new(address)?) }.as_ptr();
            let offset = offset % PAGE_SIZE;
            (page, offset, len.min(PAGE_SIZE - offset))
        } else {
            (self.head, offset, len)
        };
        Some(bindings::bio_vec {
            bv_page: page,
            bv_len: u32::try_from(len).ok()?,
            bv_offset: u32::try_from(offset).ok()?,
        })
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. A bio in flight has references of its own to the pages.
        unsafe {
            if self.head.is_null() {
                vfree(self.address.as_ptr().cast());
            } else {
                v6blk_put_page(self.head);
            }
        }
    }
}
