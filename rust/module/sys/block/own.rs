// SPDX-License-Identifier: GPL-2.0

//! Requests that the driver makes of its own cache. Each is given to `submit`, and waited for.

use core::ptr::null_mut;

use kernel::{bindings, error::to_result, prelude::*, types::Opaque};

use super::bio::{code, Bio, REQ_PREFLUSH, REQ_UNHEARD};
use crate::{
    cache::{Extent, Op},
    sys::{mm::segments::Segments, system::wait_patiently},
};

/// An operation on the whole device. A write is a flush.
pub(crate) fn whole(op: Op, unheard: bool, submit: impl FnOnce(Bio)) -> Result {
    let flush = if op == Op::Write { REQ_PREFLUSH } else { 0 };
    let unheard = if unheard { REQ_UNHEARD } else { 0 };
    // SAFETY: It has no bytes.
    unsafe { run(code(op) | flush | unheard, 0, 0, &mut [], submit) }
}

/// A zeroing or a discard, of less than 4 GiB.
pub(crate) fn range(op: Op, extent: Extent, submit: impl FnOnce(Bio)) -> Result {
    if !matches!(op, Op::Zero | Op::Discard) {
        return Err(EINVAL);
    }
    let bytes = extent.bytes().try_into()?;
    // SAFETY: Neither has data.
    unsafe { run(code(op), extent.start, bytes, &mut [], submit) }
}

/// A read or a write.
pub(crate) fn transfer(mut data: Segments<'_>, sector: u64, submit: impl FnOnce(Bio)) -> Result {
    let op = if data.is_write() { Op::Write } else { Op::Read };
    let bytes = data.len().try_into()?;
    // SAFETY: By the invariants of `Segments`.
    unsafe { run(code(op), sector, bytes, data.vecs(), submit) }
}

/// # Safety
///
/// For a read or a write, `vecs` must have `bytes` that are valid for it.
unsafe fn run(
    opf: u32,
    sector: u64,
    bytes: u32,
    vecs: &mut [bindings::bio_vec],
    submit: impl FnOnce(Bio),
) -> Result {
    let (bio, done) = (
        Opaque::<bindings::bio>::uninit(),
        Opaque::<bindings::completion>::uninit(),
    );
    let (bio, done, count) = (bio.get(), done.get(), vecs.len().try_into()?);
    // SAFETY: Both are initialised first, and stay in place until the bio has ended.
    unsafe {
        bindings::init_completion(done);
        bindings::bio_init(bio, null_mut(), vecs.as_mut_ptr(), count, opf);
        (*bio).bi_vcnt = count;
        (*bio).bi_iter.bi_sector = sector;
        (*bio).bi_iter.bi_size = bytes;
        (*bio).bi_private = done.cast();
        (*bio).bi_end_io = Some(wake);
        Bio::own(bio).map(submit);
        wait_patiently(done);
        to_result(bindings::blk_status_to_errno((*bio).bi_status))
    }
}

/// # Safety
///
/// Only as the `bi_end_io` that `run` sets.
unsafe extern "C" fn wake(bio: *mut bindings::bio) {
    // SAFETY: `bi_private` is the completion that `run` is waiting on.
    unsafe { bindings::complete((*bio).bi_private.cast()) };
}
