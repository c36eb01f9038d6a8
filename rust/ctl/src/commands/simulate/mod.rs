// SPDX-License-Identifier: GPL-2.0

//! `simulate`: a trace, or a few references, through the real cache on a model of a disk.

mod player;
mod report;
mod setup;
mod step;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use anyhow::{ensure, Result};
use clap::{Args, ValueEnum};
use v6blk_cache::Op;
use v6blk_sim::{belady::Future, model::Model};

use self::{player::Player, report::Report, setup::Setup};
use crate::{
    blocktrace::{Request, Summary, TraceOptions},
    options::Options,
    text,
};

const BATCH: usize = 4096;
/// A longer one is a misread number, and would take hours.
const LONGEST_REQUEST: u64 = 4 << 30;

#[derive(Clone, Copy, ValueEnum)]
enum Disk {
    /// 7,200 rpm and 150 MB/s, with seeks over --size or else 1T
    Rotating,
    /// 150 requests or 100 MB a second, in any order
    Fifo,
    /// A gigabit link, 4 ms away
    Network,
    /// 64 requests at once, in 100 µs each, and 3 GB/s
    Nvme,
    /// An SD card of 20 MB/s, which one write in 100 stalls for 250 ms
    Sd,
    /// 256 requests at once, in 1 ms or one time in 100 in 20 ms, and 1 GB/s
    Cloud,
    /// 24 rotating disks, striped in chunks of 512K
    Raid,
}

#[derive(Args)]
pub struct Simulate {
    /// Take writes as writes. Otherwise all are reads, as for replay
    #[arg(long)]
    write: bool,
    /// Print every counter, as JSON
    #[arg(long)]
    json: bool,
    /// The disk whose time is modelled
    #[arg(long, default_value = "rotating", ignore_case = true)]
    disk: Disk,
    /// Leave out Belady's limit, which takes 9 bytes a look-up and 40 for each distinct block
    #[arg(long)]
    no_belady: bool,
    /// Explain each of --refs. Read-ahead is off and dirty_percent 100, unless they are given
    #[arg(long, requires = "refs")]
    step: bool,
    /// Blocks to read, or with w in front to write. One that ends in & is not waited for, and sync
    /// writes all that is delayed
    #[arg(long, requires = "step", conflicts_with_all = ["trace", "write"], allow_hyphen_values = true)]
    refs: Option<String>,
    /// The trace, or - for the standard input
    #[arg(required_unless_present = "step")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    trace_options: TraceOptions,
    #[command(flatten)]
    options: Options<false>,
}

impl Simulate {
    pub fn run(self) -> Result<()> {
        let Some(path) = &self.trace else {
            return step::run(self.options.0, &self.refs.unwrap_or_default(), self.json);
        };
        let report = self.simulate(path, setup::all(&self.options.0)?)?;
        if self.json {
            return text::print_json(&report.json());
        }
        Ok(text::print_table(&report.lines())?)
    }

    fn simulate(&self, path: &Path, setups: Vec<Setup>) -> Result<Report> {
        check_memory(&setups)?;
        let model = match self.disk {
            Disk::Rotating => Model::ROTATING,
            Disk::Fifo => Model::FIFO,
            Disk::Network => Model::NETWORK,
            Disk::Nvme => Model::NVME,
            Disk::Sd => Model::SD,
            Disk::Cloud => Model::CLOUD,
            Disk::Raid => Model::RAID,
        };
        let (device, wants_belady) = (&setups[0], setups.len() > 1 && !self.no_belady);
        let block_size = u64::from(device.block_size.bytes());
        let (mut lookups, mut blocks) = (0, Vec::new());
        let (trace, mut outcomes) = thread::scope(|scope| {
            let cached = setups
                .iter()
                .map(|setup| Player::start(scope, move || setup.cached(model, Default::default())));
            let players: Vec<_> = cached
                .chain([Player::start(scope, || Ok(device.bare(model)))])
                .collect();
            let trace = self.feed(path, device, &players, |request| {
                let touched =
                    request.bytes.start / block_size..request.bytes.end.div_ceil(block_size);
                lookups += touched.end - touched.start;
                blocks.extend(touched.filter(|_| wants_belady));
            });
            let outcomes: Result<Vec<_>> = players.into_iter().map(Player::finish).collect();
            anyhow::Ok((trace?, outcomes?))
        })?;
        let mut sizes: Vec<_> = setups
            .iter()
            .map(|setup| setup.nbuf)
            .filter(|_| wants_belady)
            .collect();
        sizes.dedup();
        let future = Future::of(blocks);
        Ok(Report {
            trace,
            lookups,
            bare: outcomes.remove(setups.len()),
            caches: setups.into_iter().zip(outcomes).collect(),
            belady: sizes
                .into_iter()
                .map(|nbuf| (nbuf, future.hits(nbuf)))
                .collect(),
        })
    }

    /// Gives the trace to all the players, and each request that has sectors to `note`.
    fn feed(
        &self,
        path: &Path,
        device: &Setup,
        players: &[Player<'_>],
        mut note: impl FnMut(&Request),
    ) -> Result<Summary> {
        let give = |batch| {
            let batch = Arc::new(batch);
            players.iter().for_each(|player| player.give(&batch));
        };
        let mut batch = Vec::new();
        let summary = self.trace_options.read(path, |request| {
            check(&request, device)?;
            let op = if self.write && request.write {
                Op::Write
            } else {
                Op::Read
            };
            batch.extend(
                request
                    .pieces()
                    .map(|bytes| (op, bytes.start / 512..bytes.end / 512)),
            );
            if !request.bytes.is_empty() {
                note(&request);
            }
            if batch.len() >= BATCH {
                give(std::mem::take(&mut batch));
            }
            Ok(())
        })?;
        give(batch);
        Ok(summary)
    }
}

fn check(request: &Request, device: &Setup) -> Result<()> {
    let (bytes, sector) = (&request.bytes, device.sector_size);
    ensure!(
        bytes.end <= device.bytes(),
        "the request is past the end of the device, which has {}",
        text::size(device.bytes())
    );
    ensure!(
        bytes.end - bytes.start <= LONGEST_REQUEST,
        "the request is {} long, which no disk takes",
        text::size(bytes.end - bytes.start)
    );
    ensure!(
        (bytes.start | bytes.end) % u64::from(sector) == 0,
        "the request is not aligned to sectors of {sector} bytes\n  Leave out --sector-size."
    );
    Ok(())
}

/// Refuses what would have the process killed halfway.
fn check_memory(setups: &[Setup]) -> Result<()> {
    let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let line = memory
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"));
    let kib = line.and_then(|line| line.trim_end_matches("kB").trim().parse::<u64>().ok());
    let (needed, available) = (
        setups.iter().map(Setup::memory).sum::<u64>(),
        kib.map_or(u64::MAX, |kib| kib << 10),
    );
    ensure!(
        needed <= available,
        "simulating that takes {} of memory, and {} is available\n  Try smaller caches, or fewer at once.",
        text::size(needed),
        text::size(available)
    );
    Ok(())
}
