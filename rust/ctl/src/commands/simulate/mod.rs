// SPDX-License-Identifier: GPL-2.0

//! `simulate`: a trace, or a few references, through the real cache on a model of a disk.

mod disk;
mod player;
mod plug;
mod report;
mod setup;
mod step;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use anyhow::{bail, ensure, Result};
use clap::Args;
use v6blk_cache::MIN_LOG_BYTES;
use v6blk_options::value;
use v6blk_sim::belady::Past;

pub(super) use self::{disk::Disk, setup::Setup};
use self::{player::Player, plug::Plug, report::Report};
use crate::{
    blocktrace::{Access, Fidelity, Moment, Request, Summary, TraceOptions},
    memory,
    options::Options,
    text,
};

const NO_PAUSES: &str = "The pauses between requests are left out, so a commit after commit_ms covers more of them than it would.";
const NO_BELADY: &str =
    "Belady's limit was left out, because it needs more memory than is available.";
const BATCH: usize = 4096;
/// A longer one is a misread number, and would take hours.
const LONGEST_REQUEST: u64 = 4 << 30;
const LONGEST_DISCARD: u64 = 64 << 40;

#[derive(Args)]
pub struct Simulate {
    /// Replay writes, flushes, FUA and discards. Otherwise writes are reads, as for replay
    #[arg(long)]
    write: bool,
    /// Print every counter, as JSON
    #[arg(long)]
    json: bool,
    /// The disk whose time is modelled
    #[arg(long, default_value = "rotating", ignore_case = true)]
    disk: Disk,
    /// The size of the log
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = log_size, requires = "log")]
    log_size: u64,
    /// Leave out Belady's limit, which takes 9 bytes a look-up and 40 for each distinct block
    #[arg(long)]
    no_belady: bool,
    /// Explain each of --refs. Read-ahead is off and dirty_percent 100, unless they are given
    #[arg(long, requires = "refs")]
    step: bool,
    /// Blocks to read, or with w in front to write. One that ends in & is not waited for, and sync
    /// writes all that is delayed
    #[arg(
        long,
        requires = "step",
        conflicts_with = "write",
        allow_hyphen_values = true
    )]
    refs: Option<String>,
    /// The trace, or - for the standard input. Any option of create can also be given here, as in
    /// cache_size=64M
    #[arg(value_name = "TRACE|NAME=VALUE", required_unless_present = "step")]
    arguments: Vec<PathBuf>,
    #[command(flatten)]
    trace_options: TraceOptions,
    #[command(flatten)]
    options: Options<false>,
}

impl Simulate {
    pub fn run(mut self) -> Result<()> {
        let path = match (self.options.absorb(&self.arguments)?, &self.refs) {
            (Some(path), None) => path,
            (None, Some(refs)) => return step::run(self.options.0, refs, self.json),
            (Some(_), Some(_)) => bail!("--step takes --refs, and no trace"),
            (None, None) => bail!("no trace is named\n  Name a file, or - for the standard input."),
        };
        let report = self.simulate(&path, setup::all(&self.options.0)?)?;
        if self.json {
            return text::print_json(&report.json());
        }
        Ok(text::print_table(&report.lines())?)
    }

    fn simulate(&self, path: &Path, setups: Vec<Setup>) -> Result<Report> {
        ensure!(
            self.write || setups.iter().all(|setup| setup.log.is_none()),
            "a log does nothing for reads\n  Add --write."
        );
        let needed = check_memory(&setups)?;
        let model = self.disk.model();
        let (device, wants_belady) = (&setups[0], setups.len() > 1 && !self.no_belady);
        let block_size = u64::from(device.block_size.bytes());
        // No step takes more than half of what the caches leave, so that all else can go on.
        let fits = |bytes| bytes <= memory::available().saturating_sub(needed) / 2;
        let (mut lookups, mut past) = (0, wants_belady.then(|| Past::new(fits)));
        let (mut trace, mut outcomes) = thread::scope(|scope| {
            let cached = setups
                .iter()
                .map(|setup| Player::start(scope, move || setup.logged(model, self.log_size)));
            let players: Vec<_> = cached
                .chain([Player::start(scope, || Ok(device.bare(model)))])
                .collect();
            let trace = self.feed(path, device, &players, |Access { bytes, .. }, has_begun| {
                let touched = bytes.start / block_size..bytes.end.div_ceil(block_size);
                lookups += touched.end - touched.start;
                // A refusal costs nothing at first. Later, it would throw away what was simulated.
                let is_kept = past.as_mut().is_none_or(|past| past.extend(touched));
                ensure!(
                    is_kept || has_begun,
                    "Belady's limit needs more memory than is available, for the {lookups} look-ups so far\n  Add --no-belady."
                );
                Ok(())
            });
            let outcomes: Result<Vec<_>> = players.into_iter().map(Player::finish).collect();
            anyhow::Ok((trace?, outcomes?))
        })?;
        if setups.iter().any(|setup| setup.settings.commit_ms > 0) {
            trace.assumptions.push(NO_PAUSES.into());
        }
        let future = past.and_then(Past::future);
        if wants_belady && future.is_none() {
            trace.assumptions.push(NO_BELADY.into());
        }
        let mut sizes: Vec<_> = setups.iter().map(|setup| setup.nbuf).collect();
        sizes.dedup();
        Ok(Report {
            trace,
            disk: self.disk,
            lookups,
            bare: outcomes.remove(setups.len()),
            caches: setups.into_iter().zip(outcomes).collect(),
            belady: sizes
                .into_iter()
                .filter_map(|nbuf| Some((nbuf, future.as_ref()?.hits(nbuf))))
                .collect(),
        })
    }

    /// Gives the trace to all the players, and each read or write that has sectors to `note`, which
    /// also hears whether the players have begun.
    fn feed(
        &self,
        path: &Path,
        device: &Setup,
        players: &[Player<'_>],
        mut note: impl FnMut(&Access, bool) -> Result<()>,
    ) -> Result<Summary> {
        let give = |batch| {
            let batch = Arc::new(batch);
            players.iter().for_each(|player| player.give(&batch));
        };
        let (mut batch, mut has_begun) = (Vec::new(), false);
        let fidelity = if self.write {
            Fidelity::All
        } else {
            Fidelity::Reads
        };
        let mut take = |access: Access| {
            if access.is_transfer() && !access.bytes.is_empty() {
                note(&access, has_begun)?;
            }
            batch.push(access);
            if batch.len() >= BATCH {
                give(std::mem::take(&mut batch));
                has_begun = true;
            }
            anyhow::Ok(())
        };
        let mut plug = Plug::default();
        let mut summary = self.trace_options.read(path, fidelity, |request| {
            check(&request, device)?;
            plug.add(request.access, request.moment)
                .try_for_each(&mut take)
        })?;
        plug.unplug().try_for_each(take)?;
        give(batch);
        summary.assumptions.extend(plug.assumption());
        Ok(summary)
    }
}

fn log_size(text: &str) -> Result<u64, &'static str> {
    let bytes = value::size(text.as_bytes()).ok();
    bytes
        .filter(|&bytes| bytes >= MIN_LOG_BYTES)
        .ok_or("must be a size of 4M or more")
}

/// Refuses a request that the device could not be given. A completion is none.
pub(super) fn check(Request { access, moment, .. }: &Request, device: &Setup) -> Result<()> {
    if matches!(moment, Some(Moment::Completed(_))) {
        return Ok(());
    }
    let (bytes, sector) = (&access.bytes, device.sector_size);
    ensure!(
        bytes.end <= device.bytes(),
        "the request is past the end of the device, which has {}",
        text::size(device.bytes())
    );
    ensure!(
        bytes.end - bytes.start
            <= if access.is_transfer() {
                LONGEST_REQUEST
            } else {
                LONGEST_DISCARD
            },
        "the request is {} long, which no disk takes",
        text::size(bytes.end - bytes.start)
    );
    ensure!(
        (bytes.start | bytes.end) % u64::from(sector) == 0,
        "the request is not aligned to sectors of {sector} bytes\n  Leave out --sector-size."
    );
    Ok(())
}

/// Refuses what would have the process killed halfway, and otherwise returns the bytes needed.
pub(super) fn check_memory(setups: &[Setup]) -> Result<u64> {
    let (needed, available) = (setups.iter().map(Setup::memory).sum(), memory::available());
    ensure!(
        needed <= available,
        "simulating that takes {} of memory, and {} is available\n  Try smaller caches, or fewer at once.",
        text::size(needed),
        text::size(available)
    );
    Ok(needed)
}
