// SPDX-License-Identifier: GPL-2.0

//! The text that `biosnoop` prints: time, program, PID, disk, letters, sector, bytes and latencies.
//!
//! A program's name may have spaces, and options add columns, so a row is read from its letters.

use anyhow::{ensure, Context, Result};

use super::{
    access::{Access, Entry, SECTOR},
    message::Message,
    rows::Row,
    units::Unit,
};

/// The columns that bcc gives a latency.
const LATENCY_WIDTH: usize = 7;

#[derive(Default)]
pub struct Biosnoop {
    /// A request had more letters than R or W, which only the program of libbpf-tools prints.
    has_flags: bool,
}

impl Biosnoop {
    pub fn parse(&mut self, row: &Row, unit: &mut Unit) -> Result<Entry> {
        if row.find(["disk", "sector", "bytes"]).is_some() || row.line().trim_ascii() == b"^C" {
            return Ok(Entry::Nothing);
        }
        if let (Some([at @ 0..=1]), 4..) = (row.find(["lost"]), row.len()) {
            if !row.is_numeric(0) {
                return Ok(Entry::Message(Message::Lost(row.number(at + 1, "count")?)));
            }
        }
        let at = place_of_letters(row)
            .context("lacks a time, and then a disk, R or W, a sector, bytes and a latency")?;
        let (letters, len) = (row.cell(at), bytes(row, at + 2)?);
        // The disk is unknown for a request whose start was missed, and the sector is then wrong.
        // bcc misses that of every flush.
        let is_unknown = |word| row.is(at - 1, word);
        if row.is_numeric(at - 1) || ["?", "<unknown>", "unknown"].into_iter().any(is_unknown) {
            return Ok(match len {
                0 => Entry::Access(Access::FLUSH),
                _ => Entry::Other,
            });
        }
        unit.set([row.cell(at - 1)]);
        self.has_flags |= !matches!(letters, b"R" | b"W");
        Ok(match (letters, len) {
            (b"R" | b"W", 0) => Entry::Access(Access::FLUSH),
            (_, 0) => Entry::from_letters(letters, 0, 0),
            _ if len % SECTOR != 0 => Entry::Other,
            _ => Entry::from_letters(letters, row.number(at + 1, "sector")?, len),
        })
    }

    pub fn assumption(&self) -> Option<String> {
        let said =
            "The biosnoop of bcc prints only R or W. Requests of no bytes were taken as flushes of this disk, \
                    FUA is not recorded, and a discard looks like a read.";
        (!self.has_flags).then(|| said.into())
    }
}

fn place_of_letters(row: &Row) -> Option<usize> {
    let is_whole = |at| row.is_numeric(at) && !row.cell(at).contains(&b'.');
    let is_time = |byte: &u8| byte.is_ascii_digit() || b".:-".contains(byte);
    let fits = |&at: &usize| {
        row.cell(at).iter().all(u8::is_ascii_uppercase)
            && is_whole(at + 1)
            && matches!(
                row.cell(at + 2),
                [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..]
            )
    };
    let has_ends =
        row.cell(0).iter().all(is_time) && row.cell(row.len().checked_sub(1)?).contains(&b'.');
    (2..row.len()).rev().find(fits).filter(|_| has_ends)
}

/// bcc prints no space after the bytes, so the next column touches a number that fills its own.
/// libbpf-tools prints 32 bits with a sign, so a discard of 2 GiB or more is negative.
fn bytes(row: &Row, at: usize) -> Result<u64> {
    let digits = match row.cell(at) {
        [digits @ .., b'R' | b'S'] => digits,
        cell if cell.contains(&b'.') => &cell[..cell.len().saturating_sub(LATENCY_WIDTH)],
        cell => cell,
    };
    let bytes = std::str::from_utf8(digits)
        .ok()
        .and_then(|digits| match digits.parse::<i32>() {
            Ok(signed) => Some(u64::from(signed as u32)),
            Err(_) => digits.parse().ok(),
        });
    ensure!(
        bytes.is_some(),
        "bytes {} is not a whole number",
        row.shown(at)
    );
    Ok(bytes.unwrap_or_default())
}
