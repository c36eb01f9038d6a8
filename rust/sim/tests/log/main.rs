// SPDX-License-Identifier: GPL-2.0

//! The log, on the host.

#![cfg(not(loom))]

mod crashes;
mod oracle;
mod recovery;
mod world;
