// SPDX-License-Identifier: GPL-2.0

//! Block traces, in the formats that people have, read as a stream.

mod access;
mod blkparse;
mod detect;
mod fidelity;
mod formats;
mod input;
mod message;
mod rows;
mod units;

use std::{
    io::{Cursor, Read},
    path::Path,
};

use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use serde::Serialize;

use self::{access::Entry, fidelity::Census, formats::Format, rows::Rows, units::Units};
pub use self::{
    access::{Access, ALIGNMENT, PIECE},
    fidelity::Fidelity,
    message::Message,
};
use crate::{sample::Counts, text};

/// How much of a trace is looked at to tell its format.
const SAMPLE: u64 = 1 << 20;

#[derive(Args, Default)]
pub struct TraceOptions {
    /// The trace's format, where that is in doubt
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The disk to take, from a trace of several: its number, name or file
    #[arg(long)]
    unit: Option<String>,
    /// The lines of blkparse that count as requests [default: the first of these that it has]
    #[arg(long, value_parser = ["Q", "D", "C", "I", "G"])]
    action: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub line: u64,
    pub access: Access,
}

/// What a trace had.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub format: String,
    /// The reads and the writes.
    pub requests: u64,
    /// The flushes without data, the discards and the zeroings that were replayed.
    pub others: u64,
    /// The operations that were not.
    pub skipped: u64,
    /// What the figures rest on, in sentences.
    pub assumptions: Vec<String>,
}

impl Summary {
    /// The lines that go above the figures.
    pub fn caveats(&self) -> Vec<String> {
        let note = |assumption| format!("Note: {assumption}");
        self.assumptions.iter().map(note).collect()
    }

    /// A table of this, and of what the requests did to a cache.
    pub fn lines(&self, seconds: f64, counts: &Counts) -> Vec<String> {
        let mut lines = self.caveats();
        lines.extend([
            format!("format\t{}", self.format),
            format!("requests\t{}", self.requests),
            format!("others\t{}", self.others),
            format!("skipped\t{}", self.skipped),
            format!("seconds\t{seconds:.2}"),
            format!("read_hit_ratio\t{}", text::percent(counts.read_hit_ratio())),
        ]);
        let names = [
            "read_hits",
            "read_misses",
            "write_hits",
            "write_misses",
            "evictions",
            "backing_reads",
            "backing_writes",
        ];
        lines.extend(names.map(|name| format!("{name}\t{}", counts.get(name))));
        let optional = ["flushes", "log_commits", "log_write_bytes"];
        let counted = optional.into_iter().filter(|name| counts.get(name) > 0);
        lines.extend(counted.map(|name| format!("{name}\t{}", counts.get(name))));
        lines
    }
}

impl TraceOptions {
    /// Gives `each` the requests of a file in turn. An error names the file and the line.
    pub fn read(
        &self,
        path: &Path,
        fidelity: Fidelity,
        each: impl FnMut(Request) -> Result<()>,
    ) -> Result<Summary> {
        let summary = input::open(path).and_then(|text| self.parse(text, fidelity, each));
        summary.with_context(|| path.display().to_string())
    }

    fn parse(
        &self,
        mut text: impl Read,
        fidelity: Fidelity,
        mut each: impl FnMut(Request) -> Result<()>,
    ) -> Result<Summary> {
        let mut sample = Vec::new();
        text.by_ref().take(SAMPLE).read_to_end(&mut sample)?;
        let whole_lines = sample
            .iter()
            .rposition(|&byte| byte == b'\n')
            .map_or(0, |at| at + 1);
        let action = self
            .action
            .as_ref()
            .and_then(|action| action.bytes().next());
        let layout = detect::layout(&sample[..whole_lines], self.format, action)?;
        let (mut parser, format) = (layout.parser, layout.format.name());
        ensure!(
            self.unit.is_none() || !parser.unit().is_empty(),
            "--unit has no meaning: the format {format} names no disks"
        );

        let mut rows = Rows::new(Cursor::new(sample).chain(text), layout.separator);
        let mut units = Units::new(self.unit.as_deref());
        let (mut requests, mut others, mut skipped) = (0, 0, 0);
        let mut census = Census::default();
        while rows.advance()? {
            let line = rows.line;
            if line <= layout.preamble {
                continue;
            }
            let at_line = || format!("line {line}");
            match parser.parse(&rows.row).with_context(at_line)? {
                Entry::Nothing => (),
                Entry::Other => skipped += u64::from(units.is_wanted(&rows.row, &parser)),
                Entry::Access(access) if units.is_wanted(&rows.row, &parser) => {
                    let is_transfer = access.is_transfer();
                    let Some(access) = census.admit(access, fidelity) else {
                        skipped += 1;
                        continue;
                    };
                    if units.note() > 1 {
                        bail!("line {line}: {}", units.several(&mut rows, &mut parser));
                    }
                    each(Request { line, access }).with_context(at_line)?;
                    requests += u64::from(is_transfer);
                    others += u64::from(!is_transfer);
                }
                Entry::Access(_) => units.note_unwanted(),
            }
        }
        if let (0, Some(unit), Some(others)) = (requests, &self.unit, units.others()) {
            bail!("has no requests for --unit {unit}, only for {others}");
        }
        ensure!(requests > 0, "there are no requests in it, read as {format}; {skipped} other operations were skipped");
        Ok(Summary {
            format,
            requests,
            others,
            skipped,
            assumptions: census.assumptions(fidelity, layout.format),
        })
    }
}

#[cfg(test)]
mod tests;
