// SPDX-License-Identifier: GPL-2.0

//! The text that `blkparse` prints, in which a request appears once for each thing done to it.

use anyhow::{bail, ensure, Result};

use super::{
    access::{Entry, SECTOR},
    rows::Row,
};

/// The actions that can stand for a request, the best first: queued, sent to the driver, completed,
/// inserted, and given a request structure.
pub const ACTIONS: [u8; 5] = *b"QDCIG";

pub struct Blkparse {
    /// The index in `ACTIONS` of the one that counts.
    counted: usize,
    /// The user chose it.
    chosen: bool,
    in_summary: bool,
}

fn is_event(row: &Row) -> bool {
    let mut numbers = row.cell(0).split(|&byte| byte == b',');
    numbers.clone().count() == 2
        && numbers.all(|n| !n.is_empty() && n.iter().all(u8::is_ascii_digit))
}

fn rank(action: &[u8]) -> Option<usize> {
    ACTIONS.iter().position(|&known| action == [known])
}

impl Blkparse {
    pub fn new(action: Option<u8>) -> Self {
        let chosen = action.and_then(|action| rank(&[action]));
        Self {
            counted: chosen.unwrap_or(ACTIONS.len()),
            chosen: chosen.is_some(),
            in_summary: false,
        }
    }

    /// Looks ahead at a row, to find the best action that was captured.
    pub fn preview(&mut self, row: &Row) {
        if let Some(rank) = rank(row.cell(5)).filter(|_| !self.chosen && is_event(row)) {
            self.counted = self.counted.min(rank);
        }
    }

    pub fn parse(&mut self, row: &Row) -> Result<Entry> {
        if !is_event(row) {
            let first = row.cell(0);
            self.in_summary |=
                first.starts_with(b"CPU") || first == b"Total" || first == b"Throughput";
            ensure!(
                self.in_summary || row.is(0, "input"),
                "does not begin with a device, such as 8,16"
            );
            return Ok(Entry::Nothing);
        }
        self.in_summary = false;
        ensure!(row.len() >= 6, "ends before its action");
        match rank(row.cell(5)) {
            Some(rank) if rank == self.counted => (),
            Some(rank) if rank < self.counted && !self.chosen => bail!(
                "is the first with the action {0}, so the lines before it are another kind of capture\n  \
                 Say which action to count, as in --action {0}.",
                row.text(5)
            ),
            _ => return Ok(Entry::Nothing),
        }
        let (sector, sectors) = match row.is(8, "+") {
            true => (row.number(7, "sector")?, row.number(9, "length")?),
            false => (0, 0),
        };
        let len = sectors.saturating_mul(SECTOR);
        Ok(Entry::from_letters(row.cell(6), sector, len))
    }
}
