// SPDX-License-Identifier: GPL-2.0

//! What a row means in each format that is text.

use std::ops::Range;

use anyhow::{bail, ensure, Context, Result};
use v6blk_cache::Op;

use super::{
    access::{Access, Entry, SECTOR},
    biosnoop::Biosnoop,
    blkparse::Blkparse,
    format::Format,
    lookups::Lookups,
    rows::Row,
    scsi,
    tracepoints::Tracepoints,
    units::Unit,
    TraceOptions,
};

/// What a block's number stands for, unless `--address-unit` is given.
const USUAL_BLOCK: u64 = 4096;
/// The times that have ten digits, in seconds since 1970.
const UNIX_TIMES: Range<f64> = 1e9..1e10;

/// A format, and what its first rows have said about the rest.
pub enum Parser {
    Csv {
        columns: [usize; 3],
        width: usize,
    },
    Systor {
        columns: [usize; 4],
        width: usize,
    },
    Msr,
    Spc,
    Alibaba,
    /// Five numbers could mean anything, so unless the format is `certain` the first must be a date.
    Tencent {
        certain: bool,
    },
    /// Version 3 has a time in front.
    Fio {
        file: usize,
    },
    Blkparse(Blkparse),
    Tracepoints(Tracepoints),
    Biosnoop(Biosnoop),
    Lookups(Lookups),
    Arc,
    Blocks {
        size: u64,
    },
}

impl Format {
    /// The parser for what follows `row`, if that is the format's header. Those that are
    /// published without one may have been given the names from their descriptions.
    pub fn below_header(self, row: &Row) -> Option<Parser> {
        let width = row.len();
        let begins = |names: &[&str]| names.iter().enumerate().all(|(at, name)| row.is(at, name));
        match self {
            Self::Csv => row
                .find(["op", "size", "lbn"])
                .map(|columns| Parser::Csv { columns, width }),
            Self::Systor => row
                .find(["iotype", "lun", "offset", "size"])
                .map(|columns| Parser::Systor { columns, width }),
            Self::Fio if begins(&["fio", "version", "2", "iolog"]) => Some(Parser::Fio { file: 0 }),
            Self::Fio if begins(&["fio", "version", "3", "iolog"]) => Some(Parser::Fio { file: 1 }),
            Self::Msr
                if begins(&[
                    "timestamp",
                    "hostname",
                    "disknumber",
                    "type",
                    "offset",
                    "size",
                ]) =>
            {
                Some(Parser::Msr)
            }
            Self::Spc if begins(&["asu", "lba", "size", "opcode"]) => Some(Parser::Spc),
            Self::Alibaba if begins(&["device_id", "opcode", "offset", "length"]) => {
                Some(Parser::Alibaba)
            }
            Self::Tencent if begins(&["timestamp", "offset", "size", "iotype", "volumeid"]) => {
                Some(Parser::Tencent { certain: true })
            }
            _ => None,
        }
    }

    /// The parser for a file without a header, or else the header that it must have.
    pub fn without_header(self, options: &TraceOptions) -> Result<Parser, &'static str> {
        let (actions, size) = (
            options.actions(),
            options.address_unit.unwrap_or(USUAL_BLOCK),
        );
        match self {
            Self::Csv => Err("a header that names the columns op, size and lbn"),
            Self::Systor => Err("a header that names the columns IOType, LUN, Offset and Size"),
            Self::Fio => Err("the line `fio version 2 iolog`, or 3"),
            Self::Msr => Ok(Parser::Msr),
            Self::Spc => Ok(Parser::Spc),
            Self::Alibaba => Ok(Parser::Alibaba),
            Self::Tencent => Ok(Parser::Tencent {
                certain: options.format.is_some(),
            }),
            Self::Blkparse => Ok(Parser::Blkparse(Blkparse::new(actions))),
            Self::Ftrace => Ok(Parser::Tracepoints(Tracepoints::new(b"", actions))),
            Self::Perf => Ok(Parser::Tracepoints(Tracepoints::new(b"block:", actions))),
            Self::Biosnoop => Ok(Parser::Biosnoop(Biosnoop::default())),
            Self::V6blk => Ok(Parser::Lookups(Lookups { block_size: size })),
            Self::Arc => Ok(Parser::Arc),
            Self::Blocks => Ok(Parser::Blocks { size }),
            Self::Blktrace | Self::Vscsi | Self::OracleGeneral => Err("binary records"),
        }
    }
}

impl Parser {
    /// Whether it must see the first rows before it reads any.
    pub fn previews(&self) -> bool {
        matches!(self, Self::Blkparse(_) | Self::Tracepoints(_))
    }

    pub fn preview(&mut self, row: &Row) {
        match self {
            Self::Blkparse(blkparse) => blkparse.preview(row),
            Self::Tracepoints(tracepoints) => tracepoints.preview(row),
            _ => (),
        }
    }

    /// The time of a row that has been parsed, if the trace has completions too.
    pub fn seconds(&self, row: &Row) -> Result<Option<f64>> {
        let cell = match self {
            Self::Blkparse(blkparse) => blkparse.time_cell(),
            Self::Tracepoints(tracepoints) => tracepoints.time_cell(row),
            _ => None,
        };
        cell.map(|at| row.seconds(at)).transpose()
    }

    /// What its reading of the rows rests on.
    pub fn assumption(&self) -> Option<String> {
        match self {
            Self::Biosnoop(biosnoop) => biosnoop.assumption(),
            Self::Lookups(lookups) => Some(lookups.assumption()),
            _ => None,
        }
    }

    /// In a table, the cells that together name a row's disk.
    fn unit_cells(&self) -> Range<usize> {
        match *self {
            Self::Systor {
                columns: [_, at, ..],
                ..
            }
            | Self::Fio { file: at } => at..at + 1,
            Self::Msr => 1..3,
            Self::Spc | Self::Alibaba => 0..1,
            Self::Tencent { .. } => 4..5,
            _ => 0..0,
        }
    }

    /// Says what a row is, and leaves its disk in `unit`.
    pub fn parse(&mut self, row: &Row, unit: &mut Unit) -> Result<Entry> {
        // The comments of ftrace say how many events were lost.
        if row.is_remark() && !matches!(self, Self::Tracepoints(_)) {
            return Ok(Entry::Nothing);
        }
        ensure!(
            !row.has_open_quote,
            "cell {} begins with a quote that is not closed on the same line",
            row.len()
        );
        unit.set(self.unit_cells().map(|at| row.cell(at)));
        let in_bytes = |write, offset, size| {
            Ok(Entry::access(
                write,
                row.number(offset, "offset")?,
                row.number(size, "size")?,
            ))
        };
        let sector = |at| Ok::<_, anyhow::Error>(row.number(at, "sector")?.saturating_mul(SECTOR));
        match self {
            &mut Self::Csv { columns, width } => {
                has_cells(row, 0..=width)?;
                command(row, columns)
            }
            &mut Self::Systor {
                columns: [kind, _, offset, size],
                width,
            } => {
                has_cells(row, 0..=width)?;
                in_bytes(direction(row, kind, ["r", "w"])?, offset, size)
            }
            Self::Msr => {
                has_cells(row, 7..=7)?;
                are_numeric(row, &[0, 2, 6])?;
                in_bytes(direction(row, 3, ["read", "write"])?, 4, 5)
            }
            Self::Spc => {
                are_numeric(row, &[0, 4])?;
                Ok(Entry::access(
                    direction(row, 3, ["r", "w"])?,
                    sector(1)?,
                    row.number(2, "size")?,
                ))
            }
            Self::Alibaba => {
                has_cells(row, 5..=5)?;
                are_numeric(row, &[0, 4])?;
                in_bytes(direction(row, 1, ["r", "w"])?, 2, 3)
            }
            &mut Self::Tencent { certain } => {
                has_cells(row, 5..=5)?;
                are_numeric(row, &[0, 4])?;
                let time = || std::str::from_utf8(row.cell(0)).ok()?.parse().ok();
                ensure!(
                    certain || time().is_some_and(|time| UNIX_TIMES.contains(&time)),
                    "time {} is not in seconds since 1970",
                    row.shown(0)
                );
                let kind = row.number(3, "type")?;
                ensure!(
                    kind <= 1,
                    "type {kind} is neither 0, a read, nor 1, a write"
                );
                Ok(Entry::access(Some(kind == 1), sector(1)?, sector(2)?))
            }
            Self::Fio { .. } if row.is(0, "fio") && row.is(1, "version") => Ok(Entry::Nothing),
            &mut Self::Fio { file } => {
                const OTHERS: [&str; 5] = ["add", "open", "close", "wait", "sync_file_range"];
                match direction(row, file + 1, ["read", "write"])? {
                    None if row.is(file + 1, "sync") || row.is(file + 1, "datasync") => {
                        Ok(Entry::Access(Access::FLUSH))
                    }
                    None if row.is(file + 1, "trim") => Ok(Entry::Access(Access::new(
                        Op::Discard,
                        row.number(file + 2, "offset")?,
                        row.number(file + 3, "size")?,
                    ))),
                    None if OTHERS.iter().any(|other| row.is(file + 1, other)) => Ok(Entry::Other),
                    None => bail!("{} is not one of fio's actions", row.shown(file + 1)),
                    write => in_bytes(write, file + 2, file + 3),
                }
            }
            Self::Blkparse(blkparse) => blkparse.parse(row, unit),
            Self::Tracepoints(tracepoints) => tracepoints.parse(row, unit),
            Self::Biosnoop(biosnoop) => biosnoop.parse(row, unit),
            Self::Lookups(lookups) => lookups.parse(row, unit),
            Self::Arc => {
                has_cells(row, 4..=4)?;
                are_numeric(row, &[2, 3])?;
                Ok(Entry::access(Some(false), sector(0)?, sector(1)?))
            }
            // The LIRS traces have these between their phases.
            Self::Blocks { .. } if row.len() == 1 && row.is(0, "*") => Ok(Entry::Other),
            &mut Self::Blocks { size } => {
                has_cells(row, 1..=1)?;
                let start = row.number(0, "block")?.saturating_mul(size);
                Ok(Entry::access(Some(false), start, size))
            }
        }
    }
}

/// An extra cell may be half of a number with a thousands separator.
fn has_cells(row: &Row, allowed: std::ops::RangeInclusive<usize>) -> Result<()> {
    let (width, most) = (row.width(), allowed.end());
    ensure!(width <= *most, "has more cells than {most}");
    ensure!(allowed.contains(&width), "has fewer cells than {most}");
    Ok(())
}

fn are_numeric(row: &Row, cells: &[usize]) -> Result<()> {
    match cells.iter().find(|&&at| !row.is_numeric(at)) {
        Some(&at) => bail!("cell {}, {}, is not a number", at + 1, row.shown(at)),
        None => Ok(()),
    }
}

/// Whether a cell says write, or `None` if it names another operation.
fn direction(row: &Row, at: usize, words: [&str; 2]) -> Result<Option<bool>> {
    let found = words.iter().position(|word| row.is(at, word));
    ensure!(
        found.is_some()
            || row
                .cell(at)
                .iter()
                .all(|&byte| byte.is_ascii_alphabetic() || byte == b'_'),
        "cell {}, {}, is not an operation such as {}",
        at + 1,
        row.shown(at),
        words[0].to_uppercase()
    );
    Ok(found.map(|index| index == 1))
}

fn command(row: &Row, [op, size, lbn]: [usize; 3]) -> Result<Entry> {
    let hex = std::str::from_utf8(row.cell(op)).unwrap_or_default();
    let hex = hex
        .strip_prefix("0x")
        .or(hex.strip_prefix("0X"))
        .unwrap_or(hex);
    let opcode = u8::from_str_radix(hex, 16).ok().with_context(|| {
        format!(
            "op {} is not a SCSI opcode in hex, such as 28 or 2a",
            row.shown(op)
        )
    })?;
    scsi::entry(opcode, || {
        let (size, lbn) = (row.number(size, "size")?, row.number(lbn, "lbn")?);
        ensure!(
            size % SECTOR == 0,
            "size {size} is not a multiple of {SECTOR} bytes"
        );
        Ok((lbn, size))
    })
}
