// SPDX-License-Identifier: GPL-2.0

//! What user space sees: module parameters, sysfs and tracepoints.

pub(crate) mod events;
pub(crate) mod parameters;
pub(crate) mod stream;
pub(crate) mod sysfs;
