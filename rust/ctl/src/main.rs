// SPDX-License-Identifier: GPL-2.0

//! v6blkctl: sets up and watches v6blk devices, through the module's sysfs files and tracepoints.
//!
//! `commands` has each command with the parts that only it uses. The modules beside it are shared,
//! and know of no command. Only the commands that work on files alone are built for other systems
//! than Linux.

// Those use only a part of the shared modules.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

mod blocktrace;
mod commands;
mod device;
mod identity;
mod log;
mod memory;
mod options;
mod sample;
mod sysfs;
mod text;

cfg_if::cfg_if! {
    if #[cfg(target_os = "linux")] {
        mod blocklist;
        mod buffers;
        mod conf;
        mod disk;
        mod interrupt;
        mod mounts;
        mod progress;
        mod restart;
        mod rundir;
        mod tracefs;
    }
}

use std::{io, process::ExitCode};

use clap::Parser;

fn main() -> ExitCode {
    match commands::Cli::parse().command.run() {
        Ok(status) => status,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            text::report(&error);
            ExitCode::FAILURE
        }
    }
}

/// Whether the output was piped to something that has seen enough, like `head`.
fn reader_left(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<io::Error>();
    error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
