// SPDX-License-Identifier: GPL-2.0

//! Block traces, in the formats that people have, read as a stream.
//!
//! A [`Source`] says what each line or record is, and the loop here counts each of them once: as a
//! request, as another operation, as skipped or as ignored. What fits none of these is an error.

mod access;
mod actions;
mod binary;
mod biosnoop;
mod blkparse;
mod detect;
mod fidelity;
mod format;
mod input;
mod lines;
mod lookups;
mod message;
mod parser;
mod rows;
mod scsi;
mod tracepoints;
mod units;
mod zstd;

use std::path::Path;

use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use serde::Serialize;
use v6blk_options::value;

use self::{
    access::Entry,
    actions::Actions,
    binary::{
        blktrace::{self, Blktrace},
        oracle::Oracle,
        vscsi::Vscsi,
    },
    fidelity::Census,
    format::Format,
    lines::Lines,
    units::{Unit, Units},
};
pub use self::{
    access::{Access, ALIGNMENT, LONGEST_MERGE, PIECE},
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
    /// The events that count as requests in a trace by Linux, by blkparse's letters [default: the
    /// first of these that it has]
    #[arg(long, value_parser = ["Q", "D", "C", "I", "G"])]
    action: Option<String>,
    /// The bytes that a block's number or an id counts, in the formats blocks, v6blk and
    /// oracleGeneral [default: 4K, or what oracleGeneral's requests show]
    #[arg(long, value_name = "SIZE", value_parser = address_unit)]
    address_unit: Option<u64>,
}

fn address_unit(text: &str) -> Result<u64, &'static str> {
    let bytes = value::size(text.as_bytes()).ok();
    bytes
        .filter(|&bytes| bytes > 0)
        .ok_or("must be a size, such as 1, 512 or 4K")
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// The number of its line, or in a binary trace of its record.
    pub line: u64,
    pub access: Access,
    /// Only with [`Fidelity::All`].
    pub moment: Option<Moment>,
}

/// When something happened to a request, in seconds from any start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Queued(f64),
    /// Such a request is not a new one, but what the disk has done of earlier ones.
    Completed(f64),
}

/// A trace whose format is known.
trait Source {
    fn format(&self) -> Format;

    /// Says what the next line or record is, and leaves any disk that it names in `unit`. An error
    /// says which one is at fault.
    fn next(&mut self, unit: &mut Unit) -> Result<Option<Entry>>;

    /// The number of the latest request's line or record.
    fn position(&self) -> u64;

    /// The time of the latest entry, if the trace has completions.
    fn seconds(&self) -> Result<Option<f64>> {
        Ok(None)
    }

    /// What its reading of the trace has rested on.
    fn assumptions(&self) -> Vec<String> {
        Vec::new()
    }
}

/// What a trace had.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub format: String,
    /// The reads and the writes.
    pub requests: u64,
    /// The flushes without data, the discards and the zeroings that were replayed.
    pub others: u64,
    /// The operations that were not.
    pub skipped: u64,
    /// The lines or records that were no operation on the disk: headers, comments, further events of
    /// a request, and those of other disks.
    pub ignored: u64,
    /// What the figures rest on, in sentences.
    pub assumptions: Vec<String>,
    /// What [`Request::line`] counts: `line` or `record`.
    #[serde(skip)]
    pub entry: &'static str,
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
            format!("ignored\t{}", self.ignored),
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
        let summary = self
            .open(path)
            .and_then(|mut source| self.drain(&mut *source, fidelity, each));
        summary.with_context(|| path.display().to_string())
    }

    fn actions(&self) -> Actions {
        Actions::new(
            self.action
                .as_ref()
                .and_then(|action| action.bytes().next()),
        )
    }

    fn open(&self, path: &Path) -> Result<Box<dyn Source>> {
        let (head, bytes) = input::peek(input::open(path)?, SAMPLE)?;
        input::refuse_foreign(&head)?;
        // A CPU that did no I/O leaves an empty file.
        let is_idle = head.is_empty() && !blktrace::siblings(path).is_empty();
        let seen = binary::recognise(&head).or(is_idle.then_some(Format::Blktrace));
        if let (Some(named), Some(seen)) = (self.format.filter(|named| !named.is_binary()), seen) {
            bail!(
                "is in the binary format {}, not {}\n  Leave out --format.",
                seen.name(),
                named.name()
            );
        }
        Ok(match self.format.or(seen) {
            Some(Format::Blktrace) => Box::new(Blktrace::open(path, bytes, self.actions())?),
            Some(Format::Vscsi) => Box::new(Vscsi::new(&head, bytes)?),
            Some(Format::OracleGeneral) => Box::new(Oracle::new(&head, bytes, self.address_unit)?),
            _ => Box::new(Lines::open(bytes, self)?),
        })
    }

    fn drain(
        &self,
        source: &mut dyn Source,
        fidelity: Fidelity,
        mut each: impl FnMut(Request) -> Result<()>,
    ) -> Result<Summary> {
        let format = source.format();
        let (name, noun) = (format.name(), format.entry());
        ensure!(
            self.unit.is_none() || format.names_disks(),
            "--unit has no meaning: the format {name} names no disks"
        );
        ensure!(
            self.address_unit.is_none() || format.lacks_address_unit(),
            "--address-unit has no meaning: the format {name} has units of its own"
        );

        let (mut units, mut unit) = (Units::new(self.unit.as_deref()), Unit::default());
        let (mut summary, mut census) = (Summary::default(), Census::default());
        let is_timed = fidelity == Fidelity::All;
        let mut give = |source: &dyn Source, access, at: fn(f64) -> Moment| {
            let line = source.position();
            let seconds = if is_timed { source.seconds() } else { Ok(None) };
            let moment = seconds.map(|seconds| seconds.map(at));
            let given = moment.and_then(|moment| {
                each(Request {
                    line,
                    access,
                    moment,
                })
            });
            given.with_context(|| format!("{noun} {line}"))
        };
        while let Some(entry) = source.next(&mut unit)? {
            let count = match (entry, units.is_wanted(&unit)) {
                (Entry::Access(access), true) => match census.admit(access, fidelity) {
                    Some(access) => {
                        let (line, is_transfer) = (source.position(), access.is_transfer());
                        if units.note(&unit) > 1 {
                            bail!("{noun} {line}: {}", units.several(source));
                        }
                        give(source, access, Moment::Queued)?;
                        match is_transfer {
                            true => &mut summary.requests,
                            false => &mut summary.others,
                        }
                    }
                    None => &mut summary.skipped,
                },
                (Entry::Access(_), false) => {
                    units.note_unwanted(&unit);
                    &mut summary.ignored
                }
                (Entry::Completion(access), true) if is_timed => {
                    if !matches!(source.seconds(), Ok(None)) {
                        give(source, access, Moment::Completed)?;
                    }
                    &mut summary.ignored
                }
                (Entry::Message(message), _) => {
                    census.hear(message);
                    &mut summary.ignored
                }
                (Entry::Other, true) => &mut summary.skipped,
                (Entry::Other | Entry::Completion(_) | Entry::Nothing, _) => &mut summary.ignored,
            };
            *count += 1;
            unit.clear();
        }
        if let (0, Some(unit), Some(others)) = (summary.requests, &self.unit, units.others()) {
            bail!("has no requests for --unit {unit}, only for {others}");
        }
        ensure!(
            summary.requests > 0,
            "there are no requests in it, read as {name}; {} other operations were skipped",
            summary.skipped
        );
        Ok(Summary {
            format: name,
            assumptions: [source.assumptions(), census.assumptions(fidelity, format)].concat(),
            entry: noun,
            ..summary
        })
    }
}

#[cfg(test)]
mod tests;
