// SPDX-License-Identifier: GPL-2.0

//! The cache on the host: a platform, a disk that loses what it has not flushed, and an oracle.
//!
//! A sector's content is one number, which names the write that put it there.

pub mod disk;
pub mod history;
pub mod host;
pub mod rig;
