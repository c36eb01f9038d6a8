// SPDX-License-Identifier: GPL-2.0

//! The disk and the cache that the tests in virtual time share.

use v6blk_cache::Settings;
use v6blk_sim::{
    job::{G, K},
    model::Model,
    timed::Simulation,
};

pub const DISK: u64 = 64 * G;

/// That disk behind a cache of `bytes`, with the default settings.
pub fn cached(model: Model, bytes: u64) -> Simulation {
    Simulation::cached(model, DISK, (bytes / (4 * K)) as u32, Settings::default())
}
