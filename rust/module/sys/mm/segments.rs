// SPDX-License-Identifier: GPL-2.0

//! Pages of our own, for one synchronous read or write.

use core::marker::PhantomData;

use kernel::{
    bindings::{self, bio_vec},
    page::PAGE_SIZE,
    prelude::*,
};

use super::memory::Memory;
use crate::sys::helpers::*;

const MAX_SEGMENTS: usize = 32;

/// Where the segments are listed.
pub(crate) trait Vecs: AsMut<[bio_vec]> {}

impl Vecs for [bio_vec; MAX_SEGMENTS] {}
impl Vecs for &mut [bio_vec] {}

/// Room for more segments than the stack has, so that a long write needs no memory.
pub(crate) struct SegmentTable(KVVec<bio_vec>);

// SAFETY: Its entries mean something only while a `Segments` borrows it.
unsafe impl Send for SegmentTable {}

impl SegmentTable {
    /// For `bytes` that begin anywhere in a page.
    pub(crate) fn new(bytes: usize) -> Result<Self> {
        let len = u16::try_from(bytes / PAGE_SIZE + 2)?;
        Ok(Self(KVVec::from_elem(
            bio_vec::default(),
            len.into(),
            GFP_KERNEL,
        )?))
    }

    pub(crate) fn vecs(&mut self) -> &mut [bio_vec] {
        &mut self.0
    }
}

/// # Invariants
///
/// The first `count` of `vecs` have `len` bytes in all. They are valid for `'a`, and may be written
/// to unless this is a `write`.
pub(crate) struct Segments<'a, V: Vecs = [bio_vec; MAX_SEGMENTS]> {
    vecs: V,
    count: usize,
    len: usize,
    write: bool,
    _memory: PhantomData<&'a Memory>,
}

impl<'a> Segments<'a> {
    pub(crate) const MAX_BYTES: usize = MAX_SEGMENTS * PAGE_SIZE;

    /// The first `len` bytes of `memory`, as the source of a `write` or the target of a read.
    pub(crate) fn of(memory: &'a Memory, len: usize, write: bool) -> Result<Self> {
        Self::collect(Default::default(), len, write, |done| {
            memory.bvec_at(done, len - done)
        })
    }

    /// `len` zeroes to write.
    pub(crate) fn zeroes(len: usize) -> Result<Self> {
        Self::collect(Default::default(), len, true, |done| {
            Some(bio_vec {
                bv_page: v6blk_zero_page(),
                bv_len: (len - done).min(PAGE_SIZE) as u32,
                bv_offset: 0,
            })
        })
    }
}

impl<'a, V: Vecs> Segments<'a, V> {
    /// `bytes` to write, which must be from `vmalloc`.
    pub(crate) fn source(vecs: V, bytes: &'a [u8]) -> Result<Self> {
        Self::of_vmalloc(vecs, bytes, true)
    }

    /// The same, to be filled by a read.
    pub(crate) fn sink(vecs: V, bytes: &'a mut [u8]) -> Result<Self> {
        Self::of_vmalloc(vecs, &raw mut *bytes, false)
    }

    fn of_vmalloc(vecs: V, bytes: *const [u8], write: bool) -> Result<Self> {
        Self::collect(vecs, bytes.len(), write, |done| {
            let address = bytes.cast::<c_void>().wrapping_byte_add(done);
            let offset = address.addr() % PAGE_SIZE;
            // SAFETY: Any address may be tested, and one in a borrowed slice is mapped.
            let page = unsafe {
                bindings::is_vmalloc_addr(address).then(|| bindings::vmalloc_to_page(address))
            };
            Some(bio_vec {
                bv_page: page?,
                bv_len: (bytes.len() - done).min(PAGE_SIZE - offset) as u32,
                bv_offset: offset as u32,
            })
        })
    }

    /// `next` is told how many bytes there are so far.
    fn collect(
        vecs: V,
        len: usize,
        write: bool,
        next: impl Fn(usize) -> Option<bio_vec>,
    ) -> Result<Self> {
        let mut segments = Self {
            vecs,
            count: 0,
            len: 0,
            write,
            _memory: PhantomData,
        };
        while segments.len < len {
            let vec = next(segments.len).ok_or(EINVAL)?;
            *segments
                .vecs
                .as_mut()
                .get_mut(segments.count)
                .ok_or(E2BIG)? = vec;
            segments.count += 1;
            segments.len += vec.bv_len as usize;
        }
        Ok(segments)
    }

    pub(in crate::sys) fn vecs(&mut self) -> &mut [bio_vec] {
        self.vecs.as_mut().get_mut(..self.count).unwrap_or_default()
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(in crate::sys) fn is_write(&self) -> bool {
        self.write
    }
}
