// SPDX-License-Identifier: GPL-2.0

//! All that differs between the series of Linux that the module builds for.
//!
//! Each item gives the rest of the module one form of something, and names the series that needs
//! it, so that it can go when that series does.

use kernel::{bindings, error::Error};

use super::helpers::v6blk_bio_vec_done;

/// How many bytes of its present segment a bio has passed. That is `bi_bvec_done` in Linux 7.2 and
/// `bi_offset` in 7.3, so the helper derives it from a macro that both have.
///
/// # Safety
///
/// `bio` must be valid, and have data left.
#[inline(always)]
pub(super) unsafe fn bvec_done(bio: *mut bindings::bio) -> usize {
    // SAFETY: By the caller's promise.
    unsafe { v6blk_bio_vec_done(bio) as usize }
}

/// `EOPNOTSUPP`, which the `kernel` crate of Linux 7.2 lacks.
pub(crate) fn unsupported() -> Error {
    Error::from_errno(-(bindings::EOPNOTSUPP as i32))
}

/// `EDQUOT`, likewise.
pub(crate) fn over_quota() -> Error {
    Error::from_errno(-(bindings::EDQUOT as i32))
}

/// `EUCLEAN`, likewise.
pub(crate) fn needs_repair() -> Error {
    Error::from_errno(-(bindings::EUCLEAN as i32))
}
