// SPDX-License-Identifier: GPL-2.0

//! Following the kernel's tracepoints while a command runs, or until Ctrl-C.

mod instance;

pub use self::instance::Instance;
