// SPDX-License-Identifier: GPL-2.0

//! The files in sysfs, which parse what is written, call `admin`, and print.

pub(crate) mod attributes;
pub(crate) mod control;
