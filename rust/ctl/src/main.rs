// SPDX-License-Identifier: GPL-2.0

//! v6blkctl: sets up and watches v6blk devices, through the module's sysfs files and tracepoints.

mod advise;
mod cli;
mod conf;
mod curve;
mod device;
mod events;
mod flush;
mod generate;
mod interrupt;
mod list;
mod manage;
mod options;
mod prometheus;
mod replay;
mod requests;
mod sample;
mod stats;
mod sysfs;
mod text;
mod top;
mod trace;
mod tracefs;
mod updown;

use std::{io, process::ExitCode};

use clap::Parser;

fn main() -> ExitCode {
    match cli::Cli::parse().command.run() {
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
