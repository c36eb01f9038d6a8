// SPDX-License-Identifier: GPL-2.0

//! The cache's tests on the host. They are one program so that the cache is compiled once.

#![cfg(not(loom))]

mod behaviour;
mod common;
mod detours;
mod faults;
mod flushes;
mod interleavings;
mod listing;
mod mixes;
mod payers;
mod readahead;
mod reclaim;
mod replacement;
mod scheduling;
mod timing;
mod warming;
