// SPDX-License-Identifier: GPL-2.0

//! The block layer: our disks, the disks below them, and the requests to both.

pub(crate) mod bdev;
pub(crate) mod bio;
pub(crate) mod cgroup;
pub(super) mod cursor;
pub(crate) mod disk;
mod geometry;
pub(crate) mod holder;
pub(crate) mod io;
pub(crate) mod limits;
mod md;
mod nodes;
pub(crate) mod own;
pub(crate) mod partition;
pub(crate) mod throttle;
