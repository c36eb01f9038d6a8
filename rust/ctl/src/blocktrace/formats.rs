// SPDX-License-Identifier: GPL-2.0

//! What a row means in each format.

use std::ops::Range;

use anyhow::{bail, ensure, Result};
use clap::ValueEnum;
use v6blk_cache::Op;

use super::{
    access::{Access, Entry, SECTOR},
    blkparse::Blkparse,
    rows::Row,
};

/// What a number in a list of blocks stands for.
const LISTED_BLOCK: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Format {
    /// A header that names op (a SCSI opcode in hex), size (bytes) and lbn (sectors)
    Csv,
    /// MSR Cambridge: time, host, disk, Read or Write, offset, bytes, latency
    Msr,
    /// SPC (UMass): unit, sector, bytes, R or W, seconds
    Spc,
    /// Alibaba: device, R or W, offset, bytes, microseconds
    Alibaba,
    /// SYSTOR '17: a header that names IOType, LUN, Offset and Size
    Systor,
    /// fio's iolog, version 2 or 3
    Fio,
    /// The text that blkparse prints
    Blkparse,
    /// ARC: first sector, sectors and two more numbers
    Arc,
    /// One number a line, each a read of 4 KiB
    Blocks,
}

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
    /// Version 3 has a time in front.
    Fio {
        file: usize,
    },
    Blkparse(Blkparse),
    Arc,
    Blocks,
}

impl Format {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn records_flushes(self) -> bool {
        matches!(self, Self::Csv | Self::Fio | Self::Blkparse)
    }

    pub fn records_fua(self) -> bool {
        self == Self::Blkparse
    }

    pub fn records_writes(self) -> bool {
        !matches!(self, Self::Arc | Self::Blocks)
    }

    pub fn is_delimited(self) -> bool {
        matches!(
            self,
            Self::Csv | Self::Msr | Self::Spc | Self::Alibaba | Self::Systor
        )
    }

    /// The parser for what follows `row`, if that is the format's header. The three that are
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
            _ => None,
        }
    }

    /// The parser for a file without a header, or else the header that it must have.
    pub fn without_header(self, action: Option<u8>) -> Result<Parser, &'static str> {
        match self {
            Self::Csv => Err("a header that names the columns op, size and lbn"),
            Self::Systor => Err("a header that names the columns IOType, LUN, Offset and Size"),
            Self::Fio => Err("the line `fio version 2 iolog`, or 3"),
            Self::Msr => Ok(Parser::Msr),
            Self::Spc => Ok(Parser::Spc),
            Self::Alibaba => Ok(Parser::Alibaba),
            Self::Blkparse => Ok(Parser::Blkparse(Blkparse::new(action))),
            Self::Arc => Ok(Parser::Arc),
            Self::Blocks => Ok(Parser::Blocks),
        }
    }
}

impl Parser {
    /// The cells that together name a row's disk.
    pub fn unit(&self) -> Range<usize> {
        match *self {
            Self::Csv { .. } | Self::Arc | Self::Blocks => 0..0,
            Self::Systor {
                columns: [_, at, ..],
                ..
            }
            | Self::Fio { file: at } => at..at + 1,
            Self::Msr => 1..3,
            Self::Spc | Self::Alibaba | Self::Blkparse(_) => 0..1,
        }
    }

    pub fn parse(&mut self, row: &Row) -> Result<Entry> {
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
                scsi(row, columns)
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
                    None => bail!("{:?} is not one of fio's actions", row.text(file + 1)),
                    write => in_bytes(write, file + 2, file + 3),
                }
            }
            Self::Blkparse(blkparse) => blkparse.parse(row),
            Self::Arc => {
                has_cells(row, 4..=4)?;
                are_numeric(row, &[2, 3])?;
                Ok(Entry::access(Some(false), sector(0)?, sector(1)?))
            }
            // The LIRS traces have these between their phases.
            Self::Blocks if row.len() == 1 && row.is(0, "*") => Ok(Entry::Other),
            Self::Blocks => {
                has_cells(row, 1..=1)?;
                let start = row.number(0, "block")?.saturating_mul(LISTED_BLOCK);
                Ok(Entry::access(Some(false), start, LISTED_BLOCK))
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
        Some(&at) => bail!("cell {}, {:?}, is not a number", at + 1, row.text(at)),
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
        "cell {}, {:?}, is not an operation such as {}",
        at + 1,
        row.text(at),
        words[0].to_uppercase()
    );
    Ok(found.map(|index| index == 1))
}

fn scsi(row: &Row, [op, size, lbn]: [usize; 3]) -> Result<Entry> {
    let hex = std::str::from_utf8(row.cell(op)).unwrap_or_default();
    let hex = hex
        .strip_prefix("0x")
        .or(hex.strip_prefix("0X"))
        .unwrap_or(hex);
    // There is a READ and a WRITE for each length of command: 6, 10, 12 and 16 bytes. The
    // last three are WRITE AND VERIFY.
    let write = match u8::from_str_radix(hex, 16) {
        Ok(0x08 | 0x28 | 0xa8 | 0x88) => false,
        Ok(0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e) => true,
        // SYNCHRONIZE CACHE.
        Ok(0x35 | 0x91) => return Ok(Entry::Access(Access::FLUSH)),
        Ok(_) => return Ok(Entry::Other),
        Err(_) => bail!(
            "op {:?} is not a SCSI opcode in hex, such as 28 or 2a",
            row.text(op)
        ),
    };
    let (size, lbn) = (row.number(size, "size")?, row.number(lbn, "lbn")?);
    ensure!(
        size % SECTOR == 0,
        "size {size} is not a multiple of {SECTOR} bytes"
    );
    Ok(Entry::access(Some(write), lbn.saturating_mul(SECTOR), size))
}
