// SPDX-License-Identifier: GPL-2.0

//! Threads, and waiting for them.

pub(crate) mod alarm;
pub(crate) mod background;
pub(crate) mod context;
pub(crate) mod gate;
pub(crate) mod kthread;
pub(crate) mod replaceable;
pub(crate) mod workqueue;
