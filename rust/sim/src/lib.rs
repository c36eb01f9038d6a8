// SPDX-License-Identifier: GPL-2.0

//! The real cache on the host, in two settings.
//!
//! * For what it does: a [`rig::Rig`] has a disk that keeps data and loses what it has not flushed,
//!   and that finishes requests when and how it is told to. A sector's content is one number, which
//!   names the write that put it there, and [`history`] says which numbers are allowed.
//! * For how long that takes: a [`timed::Simulation`] runs [`job`]s in virtual time on a
//!   [`model`] of a disk, behind the cache or bare. `v6blkctl simulate` gives it a trace instead.

pub mod belady;
pub mod clock;
pub mod disk;
pub mod history;
pub mod host;
pub mod job;
pub mod log;
pub mod model;
pub mod rig;
pub mod seeds;
pub mod timed;
mod uses;
pub mod work;
