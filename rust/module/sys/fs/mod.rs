// SPDX-License-Identifier: GPL-2.0

//! Files.

pub(crate) mod file;
mod kiocb;
