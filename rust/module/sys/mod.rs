// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the parts of the kernel that the `kernel` crate does not cover.
//!
//! All of the module's `unsafe` code is here, and none of its policy.
//!
//! Wherever the kernel calls back into a value, the value is in an `Arc` that a guard keeps, and
//! the guard's `Drop` waits for the last call. So callbacks borrow, and never drop, the value: they
//! may run in contexts where its destructor could not.

// Data is reached through `page_address`, and positions and lengths are converted with `as`.
#[cfg(not(any(CONFIG_X86_64, CONFIG_ARM64)))]
compile_error!("v6blk supports x86-64 and arm64 only");

pub(crate) mod block;
pub(crate) mod fs;
mod helpers;
pub(crate) mod mm;
pub(crate) mod notifier;
pub(crate) mod pm_device;
pub(crate) mod series;
pub(crate) mod system;
pub(crate) mod task;
pub(crate) mod user;
