// SPDX-License-Identifier: GPL-2.0

//! Errors that come with an explanation.

use kernel::{alloc::AllocError, prelude::*, str::CString};

pub(crate) use crate::sys::series::{needs_repair, over_quota, unsupported};
use crate::{
    cache::{Errno, NoMemory, Outcome},
    options,
    sys::system::is_admin,
};

/// An errno, and the line that was logged when it was made.
pub(crate) struct Refusal {
    pub(crate) error: Error,
    /// `None` if there was no memory to keep it.
    pub(crate) line: Option<CString>,
}

impl Refusal {
    /// For what is nobody's fault.
    pub(crate) fn unlogged(error: Error) -> Self {
        Self { error, line: None }
    }

    pub(crate) fn new(error: Error, line: core::fmt::Arguments<'_>) -> Self {
        pr_err!("{}\n", line);
        Self {
            error,
            line: CString::try_from_fmt(line).ok(),
        }
    }
}

/// Makes a [`Refusal`] from an errno and a format.
macro_rules! refuse {
    ($error:expr, $($format:tt)+) => {
        $crate::refusal::Refusal::new($error, format_args!($($format)+))
    };
}
pub(crate) use refuse;

/// Guards the sysfs files that attach and detach stores. Their modes are not enough: the kernel
/// opens a block device for us whatever the permissions of its node.
pub(crate) fn require_admin(file: &str) -> Result<(), Refusal> {
    if is_admin() {
        return Ok(());
    }
    Err(refuse!(EPERM, "{file}: needs CAP_SYS_ADMIN"))
}

/// A result as the cache has it.
pub(crate) fn outcome_of(result: Result) -> Outcome {
    result.map_err(|error| Errno(error.to_errno() as i16))
}

/// Shows an errno in words where it is a likely one, and by name.
pub(crate) struct ErrnoText(pub(crate) Error);

impl core::fmt::Display for ErrnoText {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        const WORDS: &[(Error, &str)] = &[
            (EACCES, "permission denied, or read-only; try readonly=1"),
            (EBUSY, "busy: it is mounted or otherwise in use"),
            (EINTR, "the process was killed while it waited"),
            (EIO, "I/O error"),
            (ENOENT, "no such file or directory"),
            (ENOMEM, "out of memory"),
            (ENOSPC, "no space left"),
            (ENOTDIR, "not a directory"),
            (ENXIO, "no such device"),
            (EROFS, "read-only file system; try readonly=1"),
        ];
        match WORDS.iter().find(|(error, _)| *error == self.0) {
            Some((_, words)) => write!(f, "{words} ({:?})", self.0),
            None => write!(f, "error {:?}", self.0),
        }
    }
}

impl From<options::Refusal<'_>> for Refusal {
    fn from(refusal: options::Refusal<'_>) -> Self {
        let error = match refusal.fault.kind {
            options::Kind::Invalid => EINVAL,
            options::Kind::Range => ERANGE,
            options::Kind::TooLong => E2BIG,
        };
        refuse!(error, "{refusal}")
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        refuse!(error, "{}", ErrnoText(error))
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        ENOMEM.into()
    }
}

impl From<NoMemory> for Refusal {
    fn from(_: NoMemory) -> Self {
        ENOMEM.into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        refusal.error
    }
}
