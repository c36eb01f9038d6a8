// SPDX-License-Identifier: GPL-2.0

//! Buffers, the table that finds them, and the world outside. It uses `base`.

use super::base;

pub(crate) mod header;
pub(crate) mod platform;
pub(crate) mod state;
pub(crate) mod store;
pub(crate) mod table;
