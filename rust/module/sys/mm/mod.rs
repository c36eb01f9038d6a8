// SPDX-License-Identifier: GPL-2.0

//! Memory that data is kept in, or passes through.

pub(crate) mod memory;
pub(crate) mod revocable;
pub(crate) mod segments;
pub(crate) mod shrinker;
pub(crate) mod sparse;
