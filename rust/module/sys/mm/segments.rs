// SPDX-License-Identifier: GPL-2.0

//! A few pages of our own, for one synchronous read or write.

use core::marker::PhantomData;

use kernel::{bindings, page::PAGE_SIZE, prelude::*};

use super::memory::Memory;
use crate::sys::helpers::*;

const MAX_SEGMENTS: usize = 32;

/// # Invariants
///
/// The first `count` of `vecs` have `len` bytes in all. They are valid for `'a`, and may be written
/// to unless this is a `write`.
pub(crate) struct Segments<'a> {
    vecs: [bindings::bio_vec; MAX_SEGMENTS],
    count: usize,
    len: usize,
    write: bool,
    _memory: PhantomData<&'a Memory>,
}

impl<'a> Segments<'a> {
    pub(crate) const MAX_BYTES: usize = MAX_SEGMENTS * PAGE_SIZE;

    /// The first `len` bytes of `memory`, as the source of a `write` or the target of a read.
    pub(crate) fn of(memory: &'a Memory, len: usize, write: bool) -> Result<Self> {
        Self::collect(len, write, |done| memory.bvec_at(done, len - done))
    }

    /// `len` zeroes to write.
    pub(crate) fn zeroes(len: usize) -> Result<Self> {
        Self::collect(len, true, |done| {
            Some(bindings::bio_vec {
                bv_page: v6blk_zero_page(),
                bv_len: (len - done).min(PAGE_SIZE) as u32,
                bv_offset: 0,
            })
        })
    }

    /// `next` is told how many bytes there are so far.
    fn collect(
        len: usize,
        write: bool,
        next: impl Fn(usize) -> Option<bindings::bio_vec>,
    ) -> Result<Self> {
        let mut segments = Self {
            vecs: Default::default(),
            count: 0,
            len: 0,
            write,
            _memory: PhantomData,
        };
        while segments.len < len {
            let vec = next(segments.len).ok_or(EINVAL)?;
            *segments.vecs.get_mut(segments.count).ok_or(E2BIG)? = vec;
            segments.count += 1;
            segments.len += vec.bv_len as usize;
        }
        Ok(segments)
    }

    pub(in crate::sys) fn vecs(&mut self) -> &mut [bindings::bio_vec] {
        self.vecs.get_mut(..self.count).unwrap_or_default()
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(in crate::sys) fn is_write(&self) -> bool {
        self.write
    }
}
