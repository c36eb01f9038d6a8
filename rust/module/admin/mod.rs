// SPDX-License-Identifier: GPL-2.0

//! Making, changing and removing devices.

mod assembly;
pub(crate) mod failover;
pub(crate) mod growth;
mod hibernation;
mod hotplug;
pub(crate) mod lifecycle;
mod logging;
mod power;
pub(crate) mod registry;
mod tuning;
pub(crate) mod warm;
