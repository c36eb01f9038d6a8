// SPDX-License-Identifier: GPL-2.0

//! The disks that a trace names. Requests for two would be mistaken for each other's hits.

use std::io::Read;

use super::{
    formats::Parser,
    rows::{Row, Rows},
};
use crate::text;

/// How many disks a message names, and how many more lines are read to find them.
const UNITS_NAMED: usize = 12;
const UNIT_SEARCH: u64 = 100_000;

pub struct Units<'a> {
    wanted: Option<&'a str>,
    /// That of the latest row: its cells, joined by `_`.
    current: Vec<u8>,
    taken: Vec<Vec<u8>>,
    others: Vec<Vec<u8>>,
}

impl<'a> Units<'a> {
    pub fn new(wanted: Option<&'a str>) -> Self {
        Self {
            wanted,
            current: Vec::new(),
            taken: Vec::new(),
            others: Vec::new(),
        }
    }

    /// Moves on to a row. Its last cell is enough to name its disk.
    pub fn is_wanted(&mut self, row: &Row, parser: &Parser) -> bool {
        self.current.clear();
        for at in parser.unit() {
            self.current.extend(row.cell(at));
            self.current.push(b'_');
        }
        self.current.pop();
        let last = parser.unit().last().map(|at| row.cell(at));
        self.wanted
            .map(str::as_bytes)
            .is_none_or(|wanted| wanted == self.current || Some(wanted) == last)
    }

    /// Notes a request that is taken, and returns for how many disks there have been such.
    pub fn note(&mut self) -> usize {
        remember(&mut self.taken, &self.current);
        self.taken.len()
    }

    pub fn note_unwanted(&mut self) {
        remember(&mut self.others, &self.current);
    }

    pub fn others(&self) -> Option<String> {
        (!self.others.is_empty()).then(|| names(&self.others))
    }

    /// Reads on a little, and says which disks there are.
    pub fn several(&mut self, rows: &mut Rows<impl Read>, parser: &mut Parser) -> String {
        let last_line = rows.line + UNIT_SEARCH;
        while rows.line < last_line && rows.advance().unwrap_or(false) {
            if parser
                .parse(&rows.row)
                .is_ok_and(|entry| entry.is_transfer())
                && self.is_wanted(&rows.row, parser)
            {
                self.note();
            }
        }
        format!(
            "the trace is of several disks, among them {}\n  Pick one with --unit.",
            names(&self.taken)
        )
    }
}

fn remember(units: &mut Vec<Vec<u8>>, unit: &[u8]) {
    if units.len() < UNITS_NAMED && !units.iter().any(|known| known == unit) {
        units.push(unit.into());
    }
}

fn names(units: &[Vec<u8>]) -> String {
    let name = |unit: &Vec<u8>| text::printable(&String::from_utf8_lossy(unit));
    units.iter().map(name).collect::<Vec<_>>().join(" ")
}
