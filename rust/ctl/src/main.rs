// SPDX-License-Identifier: GPL-2.0

//! v6blkctl: sets up and watches v6blk devices, through the module's sysfs files and tracepoints.
//!
//! `commands` has each command with the parts that only it uses. The modules beside it are shared,
//! and know of no command.

mod blocklist;
mod blocktrace;
mod buffers;
mod commands;
mod conf;
mod device;
mod identity;
mod interrupt;
mod log;
mod mounts;
mod options;
mod progress;
mod restart;
mod rundir;
mod sample;
mod sysfs;
mod text;
mod tracefs;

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
