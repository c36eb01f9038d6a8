// SPDX-License-Identifier: GPL-2.0

//! v6blk's options, as people type them.
//!
//! Module parameters, lines written to `add` and values written to single sysfs files all come
//! through here. It never allocates, and it takes bytes because paths need not be UTF-8.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

// The kernel builds one crate, of which this and the cache are modules.
#[cfg(MODULE)]
use crate::cache;
#[cfg(not(MODULE))]
use v6blk_cache as cache;

mod device;
mod line;
mod refusal;
mod spec;
mod table;
pub mod value;
mod warm;
mod word;

pub use self::{
    device::{Backing, CacheSize, Direct, Options},
    line::{Detach, Removal, MAX_LINE},
    refusal::{Fault, Kind, Refusal, Text},
    spec::{Scope, Setting, Shown, Spec, Value},
    table::Name,
    warm::{Verb, WarmLine},
    word::Word,
};
