// SPDX-License-Identifier: GPL-2.0

//! All that differs between the series of Linux that the module builds for.
//!
//! Each item gives the rest of the module one form of something, and names the series that needs
//! it, so that it can go when that series does.

use kernel::{bindings, error::Error};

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
