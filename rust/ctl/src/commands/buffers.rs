// SPDX-License-Identifier: GPL-2.0

//! `buffers`.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use v6blk_cache::{Rank, Record};

use crate::{buffers, device::Device};

#[derive(Args)]
pub struct Buffers {
    /// Print an object on a line for each buffer
    #[arg(long)]
    json: bool,
    /// The device to look at
    device: Device,
}

#[derive(Serialize)]
struct Shown {
    block: u64,
    state: Vec<&'static str>,
    valid: Vec<u8>,
    dirty: Vec<u8>,
    age: u32,
    dirty_ms: u32,
    waiters: u8,
    list: &'static str,
}

impl From<Record> for Shown {
    fn from(record: Record) -> Self {
        let sectors = |mask: u16| (0..16).filter(|sector| (mask >> sector) & 1 != 0).collect();
        Self {
            block: record.block.0,
            state: record.words().collect(),
            valid: sectors(record.valid),
            dirty: sectors(record.dirty),
            age: record.age,
            dirty_ms: record.dirty_ms,
            waiters: record.waiters,
            list: match record.rank {
                Rank::Victim => "victim",
                Rank::Cold => "cold",
                Rank::Hot => "hot",
                Rank::Aside => "aside",
            },
        }
    }
}

/// Such as `0-2,5`.
fn ranges(sectors: &[u8]) -> String {
    let range = |run: &[u8]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let runs = sectors.chunk_by(|a, b| a + 1 == *b);
    Some(runs.map(range).collect::<Vec<_>>().join(","))
        .filter(|text| !text.is_empty())
        .unwrap_or("-".into())
}

/// Its columns are fixed, as there can be too many lines to measure first.
fn line(out: &mut impl Write, cells: [&dyn std::fmt::Display; 7]) -> io::Result<()> {
    let [block, list, valid, dirty, age, waiters, state] = cells;
    writeln!(
        out,
        "{block:>10}  {list:<6}  {valid:<5}  {dirty:<5}  {age:>8}  {waiters:>7}  {state}"
    )
}

impl Buffers {
    pub fn run(self) -> Result<()> {
        let records = buffers::Buffers::of(self.device)?;
        let mut out = BufWriter::new(io::stdout().lock());
        if !self.json {
            line(
                &mut out,
                [
                    &"BLOCK", &"LIST", &"VALID", &"DIRTY", &"AGE", &"WAITERS", &"STATE",
                ],
            )?;
        }
        for record in records {
            let shown = Shown::from(record?);
            if self.json {
                writeln!(out, "{}", serde_json::to_string(&shown)?)?;
                continue;
            }
            let (valid, dirty, state) = (
                ranges(&shown.valid),
                ranges(&shown.dirty),
                shown.state.join("|"),
            );
            line(
                &mut out,
                [
                    &shown.block,
                    &shown.list,
                    &valid,
                    &dirty,
                    &shown.age,
                    &shown.waiters,
                    &state,
                ],
            )?;
        }
        Ok(out.flush()?)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn sectors_are_shown_as_ranges() {
        let shown = [&[][..], &[3], &[0, 1, 2, 5, 14, 15]].map(super::ranges);
        assert_eq!(shown, ["-", "3", "0-2,5,14-15"]);
    }
}
