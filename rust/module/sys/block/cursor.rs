// SPDX-License-Identifier: GPL-2.0

//! A position in a bio's data.

use kernel::{bindings, page::PAGE_SIZE};

use crate::sys::{helpers::*, series::bvec_done};

/// Reconciles the CPU's caches for `len` bytes of a bio's pages, which a process may have mapped.
/// It comes after a copy into them, or arm64 could run stale instructions from a page that was read,
/// and before a copy out of them, as in pmem and dm-writecache. On x86 it is no code at all.
///
/// # Safety
///
/// `data` must be a piece that [`BvecCursor::advance`] has given, of a bio that has not ended.
#[inline(always)]
unsafe fn flush_dcache(data: *mut u8, len: usize) {
    if bindings::ARCH_IMPLEMENTS_FLUSH_DCACHE_PAGE == 0 {
        return;
    }
    let lead = data.addr() % PAGE_SIZE;
    for offset in (0..lead + len).step_by(PAGE_SIZE) {
        // SAFETY: The address is in the linear map, and in a page that the bio keeps.
        unsafe { v6blk_flush_dcache_page(data.wrapping_sub(lead).wrapping_add(offset)) };
    }
}

/// Walks the segments of a bio without changing the bio.
///
/// # Invariants
///
/// While the bio lives, the segments from `vec` on, less `done` bytes, have at least `left` bytes.
#[derive(Clone)]
pub(in crate::sys) struct BvecCursor {
    vec: *const bindings::bio_vec,
    done: usize,
    left: usize,
}

impl BvecCursor {
    /// A cursor with no data.
    pub(super) const EMPTY: Self = Self {
        vec: core::ptr::null(),
        done: 0,
        left: 0,
    };

    /// # Safety
    ///
    /// `bio` must be a valid read or write.
    #[inline]
    pub(super) unsafe fn new(bio: *mut bindings::bio) -> Self {
        // SAFETY: The bio is valid, and if it has a size then its iterator is at a segment.
        unsafe {
            let iter = (*bio).bi_iter;
            if iter.bi_size == 0 {
                return Self::EMPTY;
            }
            // INVARIANT: That is what a bio's iterator means.
            Self {
                vec: (*bio).bi_io_vec.add(iter.bi_idx as usize),
                done: bvec_done(bio),
                left: iter.bi_size as usize,
            }
        }
    }

    /// Moves over the next `len` bytes, or all that are left. Calls `each` with the address of
    /// every contiguous piece, its offset among those bytes and its length.
    ///
    /// # Safety
    ///
    /// The bio must not have ended.
    #[inline(always)]
    pub(in crate::sys) unsafe fn advance(
        &mut self,
        len: usize,
        mut each: impl FnMut(*mut u8, usize, usize),
    ) {
        let len = len.min(self.left);
        self.left -= len;
        let mut moved = 0;
        while moved < len {
            // SAFETY: Bytes remain, so by the type's invariants `vec` is one of the bio's segments.
            // Without high memory, all of a segment is mapped from its first page on.
            let (vec, base) = unsafe { (&*self.vec, v6blk_page_address((*self.vec).bv_page)) };
            let piece = (vec.bv_len as usize)
                .saturating_sub(self.done)
                .min(len - moved);
            each(
                base.wrapping_add(vec.bv_offset as usize + self.done),
                moved,
                piece,
            );
            moved += piece;
            self.done += piece;
            if self.done >= vec.bv_len as usize {
                (self.vec, self.done) = (self.vec.wrapping_add(1), 0);
            }
        }
    }

    /// Copies the next `len` bytes to `memory` if the bio is a `write`, and else from it.
    ///
    /// # Safety
    ///
    /// The bio must not have ended, `write` must be true of it, and `memory` must be valid for
    /// `len` bytes and be no part of the bio.
    #[inline(always)]
    pub(in crate::sys) unsafe fn copy(&mut self, write: bool, memory: *mut u8, len: usize) {
        // SAFETY: Each piece is valid by `advance`, and within `len` bytes of `memory`.
        unsafe {
            self.advance(len, |data, offset, len| {
                let memory = memory.add(offset);
                let (from, to) = if write {
                    (data, memory)
                } else {
                    (memory, data)
                };
                if write {
                    flush_dcache(data, len);
                }
                core::ptr::copy_nonoverlapping(from, to, len);
                if !write {
                    flush_dcache(data, len);
                }
            });
        }
    }

    /// Fills the next `len` bytes with zeroes.
    ///
    /// # Safety
    ///
    /// The bio must be a read, and must not have ended.
    pub(in crate::sys) unsafe fn zero(&mut self, len: usize) {
        // SAFETY: Each piece is valid by `advance`, and a read's data may be written.
        unsafe {
            self.advance(len, |data, _, len| {
                data.write_bytes(0, len);
                flush_dcache(data, len);
            });
        }
    }

    /// Does for all that is left what [`BvecCursor::copy`] does around a copy, when another makes it.
    ///
    /// # Safety
    ///
    /// The bio must not have ended.
    #[inline(always)]
    pub(in crate::sys) unsafe fn flush_dcache(&self) {
        if bindings::ARCH_IMPLEMENTS_FLUSH_DCACHE_PAGE != 0 {
            let mut rest = self.clone();
            // SAFETY: By the caller's promise.
            unsafe { rest.advance(usize::MAX, |data, _, len| flush_dcache(data, len)) };
        }
    }

    /// What is left, for the VFS.
    ///
    /// # Safety
    ///
    /// The bio must not end before the iterator's last use.
    pub(in crate::sys) unsafe fn iov_iter(&self, write: bool) -> bindings::iov_iter {
        let (mut segments, mut bytes) = (0, 0);
        while bytes < self.done + self.left {
            // SAFETY: Bytes remain, so by the type's invariants there is another segment.
            bytes += unsafe { (*self.vec.add(segments)).bv_len } as usize;
            segments += 1;
        }
        let mut iter = bindings::iov_iter::default();
        // SAFETY: Those segments have the bytes. The direction is 1 for a source.
        unsafe {
            bindings::iov_iter_bvec(
                &mut iter,
                write.into(),
                self.vec,
                segments,
                self.done + self.left,
            );
            bindings::iov_iter_advance(&mut iter, self.done);
        }
        iter
    }
}
