// SPDX-License-Identifier: GPL-2.0

//! The commands. Their doc comments are the help text and the manual page.

mod recover;
mod simulate;
mod suggest;

cfg_if::cfg_if! {
    if #[cfg(target_os = "linux")] {
        mod advise;
        mod boot;
        mod buffers;
        mod check;
        mod flush;
        mod generate;
        mod list;
        mod manage;
        mod record;
        mod replay;
        mod restart;
        mod stats;
        mod top;
        mod trace;
        mod updown;
    }
}

use std::{process::ExitCode, time::Duration};

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Set up and watch v6blk devices
///
/// A v6blk device is a block device with the Unix V6 buffer cache in front of RAM, a file or
/// another block device. A DEVICE is written /dev/v6blk0, v6blk0 or 0. Anyone may look at one, and
/// only root may change or trace it.
#[derive(Parser)]
#[command(name = "v6blkctl", version)]
#[cfg_attr(
    not(target_os = "linux"),
    command(after_help = "The other commands need Linux.")
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    #[cfg(target_os = "linux")]
    #[command(flatten)]
    Linux(LinuxCommand),
    /// Say which cache would serve a block trace best, with no module or root
    ///
    /// It replays the trace with its writes, flushes and pauses, on a model of its disk. It tries
    /// sizes, policies and a log, and prints the create line for each cache that is worth having,
    /// or says that none is. The best traces for it come from record.
    Suggest(suggest::Suggest),
    /// Run a block trace through the cache on a model of a disk, with no module or root
    ///
    /// It prints what replay would count. An option may have a list of values, as in --cache-size
    /// 64M,256M --policy lru,lirs, which gives a table beside the bare disk and Belady's limit.
    ///
    /// With --write, --log adds a log. Here it takes no path, but a disk as --disk does, or same for
    /// the store's own.
    ///
    /// With --step it shows what getblk does for each of a few references, as in --step --nbuf 4
    /// --refs '1 2 w3 1 4 5'.
    Simulate(simulate::Simulate),
    /// Replay a log to its store after a crash, with no module or root
    ///
    /// Creating the device does the same. This is for using the store without v6blk, and for a log
    /// that the module refuses. It can be interrupted and run again.
    ///
    /// The status is 0 if the log is left empty, 3 if --check finds writes to replay, 4 if the log
    /// is damaged or does not fit the store, and 1 after any other error.
    Recover(recover::Recover),
}

impl Command {
    pub fn run(self) -> Result<ExitCode> {
        match self {
            #[cfg(target_os = "linux")]
            Self::Linux(command) => return command.run(),
            Self::Suggest(command) => command.run(),
            Self::Simulate(command) => command.run(),
            Self::Recover(command) => return command.run(),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

#[cfg(target_os = "linux")]
#[derive(Subcommand)]
pub enum LinuxCommand {
    /// Create a device and print its name
    ///
    /// Sizes take K, M, G or T, all powers of 1024.
    Create(manage::Create),
    /// Write everything back and remove devices
    Remove(manage::Remove),
    /// List the devices
    List(list::List),
    /// Change the settings of a device in use
    Set(manage::Set),
    /// Write the dirty buffers back and flush the store
    Flush(flush::Flush),
    /// Show the counters, or their rates
    Stats(stats::Stats),
    /// Watch hit ratio, buffer states, write-back and backing traffic live
    Top(top::Top),
    /// List a device's buffers, the next victim first
    ///
    /// AGE is how many blocks have been asked for since this one was. Listing changes nothing.
    Buffers(buffers::Buffers),
    /// Write which blocks are cached to a file, but not their data
    Save(restart::Save),
    /// Read the blocks of such a file back into the cache
    ///
    /// It takes the warmest that fit, reads them in ascending order while nobody else needs the
    /// store, and then puts them back in their order.
    Warm(restart::Warm),
    /// Draw the hit ratio at other cache sizes, and name the knee
    ///
    /// The module estimates what an LRU cache of 1/8 to 8 times the present size would have hit.
    /// If that estimate is off, this turns it on.
    Advise(advise::Advise),
    /// Print what the cache does, in the words of V6
    ///
    /// It runs until it is interrupted or COMMAND ends, and then has the status of COMMAND.
    Trace(trace::Trace),
    /// Record the requests of any block device, with no module
    ///
    /// It writes the text that blkparse prints, for suggest, simulate and replay. It runs until it
    /// is interrupted or COMMAND ends, and then has the status of COMMAND. If that is 0 but events
    /// were lost, the status is 3.
    Record(record::Record),
    /// Replay a block trace, one direct request at a time
    ///
    /// The trace may be compressed with gzip or zstd. Its format is recognised, and what is not
    /// replayed is skipped and counted.
    Replay(replay::Replay),
    /// Create the devices that a file lists
    ///
    /// A line has the options of one device as NAME=VALUE words, and # starts a comment. A line
    /// that is already up is left alone, and one that fails does not stop the others.
    /// warm=FILE names a list that down saves, and that up warms the device from in the background.
    Up(updown::Up),
    /// Remove the devices that up created from a file
    Down(updown::Config),
    /// What systemd, udev and the initramfs call
    #[command(hide = true, subcommand)]
    Boot(boot::Boot),
    /// Write the manual page and the shell completions
    #[command(hide = true)]
    Generate(generate::Generate),
}

#[cfg(target_os = "linux")]
impl LinuxCommand {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Create(command) => command.run(),
            Self::Remove(command) => return Ok(command.run()),
            Self::List(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Flush(command) => command.run(),
            Self::Stats(command) => command.run(),
            Self::Top(command) => command.run(),
            Self::Buffers(command) => command.run(),
            Self::Save(command) => command.run(),
            Self::Warm(command) => command.run(),
            Self::Advise(command) => command.run(),
            Self::Trace(command) => return command.run(),
            Self::Record(command) => return command.run(),
            Self::Replay(command) => command.run(),
            Self::Up(command) => return command.run(),
            Self::Down(config) => return config.down(),
            Self::Boot(command) => return command.run(),
            Self::Generate(command) => command.run(),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Parses an argument that is a time.
fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.strip_suffix('s')
        .unwrap_or(text)
        .parse()
        .ok()
        .filter(|seconds| (0.01..=1e6).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("must be a number of seconds, from 0.01 to 1000000")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_are_positive_and_finite() {
        assert_eq!(seconds("0.5"), Ok(Duration::from_millis(500)));
        assert_eq!(seconds("2s"), Ok(Duration::from_secs(2)));
        for bad in ["", "0", "-1", "nan", "inf", "1e30", "soon"] {
            assert!(seconds(bad).is_err(), "{bad}");
        }
    }
}
