// SPDX-License-Identifier: GPL-2.0

//! The vocabulary: units, limits, requests, settings and counters. It uses nothing else.

pub(crate) mod atomic;
pub(crate) mod heap;
pub(crate) mod invariant;
pub(crate) mod limits;
pub(crate) mod list;
pub(crate) mod ops;
pub(crate) mod record;
pub(crate) mod settings;
pub(crate) mod stats;
pub(crate) mod units;
