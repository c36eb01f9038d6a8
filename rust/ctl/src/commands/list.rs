// SPDX-License-Identifier: GPL-2.0

//! `list`.

use anyhow::Result;
use clap::Args;
use serde_json::{json, Map};
use v6blk_options::Value;

use crate::{device::Device, log::Log, options::Flag, sample::Sample, text};

#[derive(Args)]
pub struct List {
    /// Print an array with every setting of each device
    #[arg(long)]
    json: bool,
    /// Only these devices
    #[arg(value_name = "DEVICE")]
    devices: Vec<Device>,
}

impl List {
    pub fn run(self) -> Result<()> {
        if self.json {
            return text::print_json(&Device::read_each(&self.devices, settings)?);
        }
        let described = Device::read_each(&self.devices, describe)?;
        let (mut lines, notes): (Vec<_>, Vec<_>) = described.into_iter().unzip();
        if !lines.is_empty() {
            let header = "DEVICE\tSIZE\tRO\tCACHE\tDIRTY\tHITS\tMODE\tPOLICY\tSTATE\tBACKING";
            lines.insert(0, header.into());
            lines.extend(notes.into_iter().flatten());
            text::print_table(&lines)?;
        }
        Ok(())
    }
}

/// A device's row, and a note for below the table if it has a log.
fn describe(device: Device) -> Result<(String, Option<String>)> {
    let sample = Sample::take(device)?;
    let note = sample
        .log_lines()
        .map(|[promise, fill]| format!("\n{device}: {promise}\n  {fill}"));
    let cells = [
        device.to_string(),
        text::size(device.number("size")?),
        device.text("readonly")?,
        sample.size_text(),
        text::size(sample.counts.get("buffers_dirty") * sample.block_size),
        text::percent(sample.counts.read_hit_ratio()),
        sample.mode,
        sample.policy,
        sample.state,
        text::printable(&sample.backing),
    ];
    Ok((cells.join("\t"), note))
}

fn settings(device: Device) -> Result<Map<String, serde_json::Value>> {
    let mut all = Map::new();
    all.insert("device".into(), json!(device));
    for name in ["backing", "state"] {
        all.insert(name.into(), json!(device.text(name)?));
    }
    all.insert(
        "cache_present".into(),
        json!(device.number("cache_present")?),
    );
    for flag in Flag::all() {
        let file = flag.file();
        let value = match flag.value() {
            Value::Size | Value::Number => json!(device.number(&file)?),
            Value::Switch => json!(device.number(&file)? != 0),
            Value::Path | Value::Word(_) => json!(device.text(&file)?),
            Value::Device => json!(device.text(&file)?.split_whitespace().collect::<Vec<_>>()),
        };
        all.insert(flag.name().into(), value);
    }
    let log = Log::of(device)?;
    all.insert("log_state".into(), json!(log.state));
    all.insert("flushes_deferred".into(), json!(log.flushes_deferred));
    Ok(all)
}
