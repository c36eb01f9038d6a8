// SPDX-License-Identifier: GPL-2.0

//! `stats`.

mod prometheus;

use std::{collections::BTreeMap, thread, time::Duration};

use anyhow::{ensure, Result};
use clap::Args;
use serde::Serialize;

use crate::{
    device::Device,
    sample::{Change, Sample, STATS},
    text,
};

#[derive(Args)]
pub struct Stats {
    /// Print a JSON object on a line for each device
    #[arg(long)]
    json: bool,
    /// Print Prometheus's text format
    #[arg(long, conflicts_with_all = ["json", "interval", "reset"])]
    prometheus: bool,
    /// Print the rates over each interval, until interrupted
    #[arg(short, long, value_name = "SECONDS", value_parser = super::seconds)]
    interval: Option<Duration>,
    /// Stop after this many intervals
    #[arg(short, long, value_name = "N", requires = "interval")]
    count: Option<u64>,
    /// Zero the counters after printing them
    #[arg(long, conflicts_with = "interval")]
    reset: bool,
    /// The devices; without any, all of them
    #[arg(value_name = "DEVICE")]
    devices: Vec<Device>,
}

/// A line of `--json`. With an interval, the ratios are those of that interval.
#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    sample: &'a Sample,
    read_hit_ratio: Option<f64>,
    write_hit_ratio: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    per_second: Option<BTreeMap<&'static str, f64>>,
}

impl<'a> Report<'a> {
    fn new(sample: &'a Sample, change: Option<&Change>) -> Self {
        let counts = change.map_or(&sample.counts, |change| &change.counts);
        Self {
            sample,
            read_hit_ratio: counts.read_hit_ratio(),
            write_hit_ratio: counts.write_hit_ratio(),
            seconds: change.map(|change| change.seconds),
            per_second: change.map(Change::rates),
        }
    }
}

impl Stats {
    pub fn run(self) -> Result<()> {
        let samples = Device::read_each(&self.devices, Sample::take)?;
        if self.prometheus {
            return Ok(text::print(prometheus::format(&samples))?);
        }
        ensure!(
            !samples.is_empty(),
            "there are no devices\n  `v6blkctl create` makes one."
        );
        if let Some(interval) = self.interval {
            return self.follow(samples, interval);
        }
        for (n, sample) in samples.iter().enumerate() {
            if self.json {
                text::print_json(&Report::new(sample, None))?;
            } else {
                let gap = if n > 0 { "\n" } else { "" };
                text::print(format!("{gap}{}", totals(sample)))?;
            }
            if self.reset {
                sample.device.set("reset_stats", "1")?;
            }
        }
        Ok(())
    }

    fn follow(&self, mut earlier: Vec<Sample>, interval: Duration) -> Result<()> {
        if !self.json {
            text::print(columns(RATE_HEADER))?;
        }
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            thread::sleep(interval);
            let samples = Device::read_each(&self.devices, Sample::take)?;
            for sample in &samples {
                let Some(before) = earlier.iter().find(|old| old.device == sample.device) else {
                    continue;
                };
                let change = sample.since(before);
                if self.json {
                    text::print_json(&Report::new(sample, Some(&change)))?;
                } else {
                    text::print(rates(sample, &change))?;
                }
            }
            earlier = samples;
        }
        Ok(())
    }
}

fn totals(sample: &Sample) -> String {
    let counts = &sample.counts;
    let mut lines = vec![
        format!("{} on {}", sample.device, text::printable(&sample.backing)),
        format!(
            "{} buffers of {}, {}, {}, {}; {} of reads and {} of writes hit",
            sample.buffers_text(),
            text::size(sample.block_size),
            sample.policy,
            sample.mode,
            sample.state,
            text::percent(counts.read_hit_ratio()),
            text::percent(counts.write_hit_ratio()),
        ),
    ];
    lines.extend(sample.log_lines().into_iter().flatten());
    let line = |&(name, help): &(&str, _)| {
        let width = 33 - name.len();
        format!("{name} {:>width$}  {help}", counts.get(name))
    };
    lines.extend(STATS.iter().map(line));
    lines.join("\n")
}

const RATE_HEADER: [&str; 9] = [
    "DEVICE", "READ/s", "HITS", "WRITE/s", "EVICT/s", "WAIT/s", "DIRTY", "FETCH/s", "STORE/s",
];

fn rates(sample: &Sample, change: &Change) -> String {
    let bytes = |blocks: f64| text::size((blocks * sample.block_size as f64) as u64);
    columns([
        sample.device.name(),
        bytes(change.blocks("read")),
        text::percent(change.counts.read_hit_ratio()),
        bytes(change.blocks("write")),
        format!("{:.0}", change.rate("evictions")),
        format!(
            "{:.0}",
            change.rate("waits_busy") + change.rate("waits_free")
        ),
        bytes(sample.counts.get("buffers_dirty") as f64),
        text::size(change.rate("backing_read_bytes") as u64),
        text::size(change.rate("backing_write_bytes") as u64),
    ])
}

/// Fixed widths, as the lines come one at a time.
fn columns([first, rest @ ..]: [impl AsRef<str>; 9]) -> String {
    let rest = rest.map(|cell| format!("{:>8}", cell.as_ref()));
    format!("{:<8}{}", first.as_ref(), rest.join(" "))
}
