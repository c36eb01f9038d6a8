// SPDX-License-Identifier: GPL-2.0

//! The cache's data structures, each a closed type. They use `base` and `buffer`.
//!
//! A part touches its own fields, and its own group of fields in each header. None sees the whole
//! cache, takes a lock, or decides what another part does: that is for `bio`.

use super::{base, buffer};

pub(crate) mod admission;
pub(crate) mod batch;
pub(crate) mod curve;
pub(crate) mod debt;
pub(crate) mod dirty;
pub(crate) mod epochs;
pub(crate) mod flush;
pub(crate) mod index;
pub(crate) mod io;
pub(crate) mod meter;
pub(crate) mod order;
pub(crate) mod rounds;
mod speed;
mod split;
pub(crate) mod streams;
pub(crate) mod stripes;
pub(crate) mod tags;
pub(crate) mod throttle;
pub(crate) mod waiters;
pub(crate) mod warming;
