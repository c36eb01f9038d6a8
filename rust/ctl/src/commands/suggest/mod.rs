// SPDX-License-Identifier: GPL-2.0

//! `suggest`: the caches that would serve a trace best, if any would.
//!
//! `timeline` makes a program out of the trace, and `speed` a model of its disk. `search` has `run`
//! play that program on many caches, and `report` tells what came of it.

mod report;
mod run;
mod search;
mod speed;
mod timeline;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::Args;
use v6blk_cache::BlockSize;
use v6blk_options::value;
use v6blk_sim::model::Model;

use self::{
    report::Report,
    search::{Kind, Search},
    timeline::{Builder, Timeline},
};
use super::simulate::{check, Disk, Setup};
use crate::{
    blocktrace::{Fidelity, Request, TraceOptions},
    text,
};

/// A search with more look-ups than this in each run is announced, since it takes minutes.
const MANY_LOOKUPS: u64 = 5_000_000;

#[derive(Args)]
pub struct Suggest {
    /// Print everything that was tried, as JSON
    #[arg(long)]
    json: bool,
    /// The disk to model [default: the one that the trace's completions show, or else rotating]
    #[arg(long, ignore_case = true)]
    disk: Option<Disk>,
    /// The fast disk that a log could go on
    #[arg(long, value_name = "DISK", default_value = "nvme", ignore_case = true)]
    #[arg(hide_possible_values = true)]
    log_disk: Disk,
    /// The most memory that a cache may have
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = cache_size)]
    max_cache: u64,
    /// The commit_ms to try. With 0, nothing is suggested that can lose a synced write
    #[arg(long, value_name = "N", default_value = "5000", value_parser = commit_ms)]
    commit_ms: u32,
    /// The trace, or - for the standard input
    trace: PathBuf,
    #[command(flatten)]
    trace_options: TraceOptions,
}

impl Suggest {
    pub fn run(self) -> Result<()> {
        let (defaults, mut builder) = (Setup::parse(&[])?, Builder::default());
        let add = |request: Request| {
            check(&request, &defaults)?;
            builder.add(request.access, request.moment)
        };
        let mut trace = self.trace_options.read(&self.trace, Fidelity::All, add)?;
        let timeline = builder.finish();
        let (disk_name, disk) = match (self.disk, timeline.costs) {
            (None, Some(costs)) => ("measured".into(), Model::Measured(costs)),
            (named, _) => {
                let disk = named.unwrap_or(Disk::Rotating);
                (disk.word(), disk.model())
            }
        };
        trace.assumptions.extend(self.assumptions(&timeline));
        announce_if_long(&timeline);

        let search = Search {
            timeline: &timeline,
            disk,
            fast_disk: self.log_disk.model(),
            bare: run::run(&timeline, defaults.bare(disk)),
        };
        let sizes = search::sizes(&timeline, self.max_cache);
        let report = Report {
            trials: search.try_all(&sizes, &self.logs(&timeline))?,
            bare: search.bare,
            trace,
            timeline: &timeline,
            disk,
            disk_name,
            fast_disk: search.fast_disk,
            max_cache: self.max_cache,
        };
        if self.json {
            return text::print_json(&report.json());
        }
        Ok(text::print_table(&report.lines())?)
    }

    /// A log does nothing for a program that never syncs.
    fn logs(&self, timeline: &Timeline) -> Vec<Kind> {
        let deferred = (self.commit_ms > 0).then_some(Kind::Deferred(self.commit_ms));
        let all = [Kind::LogOnSameDisk, Kind::LogOnFastDisk].into_iter();
        let syncs = timeline.syncs();
        all.chain(deferred).filter(|_| syncs).collect()
    }

    fn assumptions(&self, timeline: &Timeline) -> impl Iterator<Item = String> {
        let (is_timed, unfinished) = (timeline.costs.is_some(), timeline.unfinished);
        let all = [
            (!is_timed).then(|| "The trace has no completions, so its requests go one at a time, with no pauses. `v6blkctl record` makes one that has them.".into()),
            (!is_timed && self.disk.is_none()).then(|| "The disk is taken to be a rotating one; --disk names another.".into()),
            (is_timed && unfinished > 0).then(|| format!("{unfinished} requests have no completion, and are waited for only at the end.")),
        ];
        all.into_iter().flatten()
    }
}

fn announce_if_long(timeline: &Timeline) {
    let block = u64::from(BlockSize::DEFAULT.bytes());
    let transfers = timeline.requests().filter(|access| access.is_transfer());
    let blocks = transfers.map(|access| (access.bytes.end - access.bytes.start).div_ceil(block));
    let lookups: u64 = blocks.sum();
    if lookups > MANY_LOOKUPS {
        text::note(format!(
            "each cache will look up {lookups} blocks, so this takes a while; a part of the trace is quicker"
        ));
    }
}

fn share(time: Duration, of: Duration) -> f64 {
    time.div_duration_f64(of.max(Duration::from_nanos(1)))
}

/// Rounds down to a size that `text::size` prints exactly.
fn cache_size(text: &str) -> Result<u64, &'static str> {
    let bytes = value::size(text.as_bytes()).ok();
    let bytes = bytes.filter(|bytes| (1 << 20..=1 << 40).contains(bytes));
    let bytes = bytes.ok_or("must be a size from 1M to 1T")?;
    Ok(bytes - bytes % (1024_u64.pow(bytes.ilog(1024)) / 2))
}

fn commit_ms(text: &str) -> Result<u32, &'static str> {
    value::age(text.as_bytes()).map_err(|_| "must be a number of milliseconds that create takes")
}
