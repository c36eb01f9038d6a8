// SPDX-License-Identifier: GPL-2.0

//! The text that `blkparse` prints.

use anyhow::{bail, ensure, Result};

use super::{
    access::{Entry, SECTOR},
    actions::Actions,
    message::Message,
    rows::Row,
    units::Unit,
};

pub struct Blkparse {
    actions: Actions,
    in_summary: bool,
}

impl Blkparse {
    pub fn new(actions: Actions) -> Self {
        Self {
            actions,
            in_summary: false,
        }
    }

    pub fn preview(&mut self, row: &Row) {
        if let (true, &[letter]) = (row.is_device(0), row.cell(5)) {
            self.actions.preview(letter);
        }
    }

    pub fn parse(&mut self, row: &Row, unit: &mut Unit) -> Result<Entry> {
        if !row.is_device(0) {
            let first = row.cell(0);
            // With -s, it begins with a program and its PID in brackets.
            self.in_summary |= row.line().ends_with(b")")
                || first.starts_with(b"CPU")
                || first == b"Total"
                || first == b"Throughput";
            ensure!(
                (self.in_summary || row.is(0, "input")) && row.find(["+"]).is_none(),
                "does not begin with a device, such as 8,16"
            );
            // Each skip is a gap of one event or more. Its digits may be grouped.
            let skips = row
                .is(0, "skips:")
                .then(|| row.number(1, "count").unwrap_or(1));
            return Ok(skips.map_or(Entry::Nothing, |lost| Entry::Message(Message::Lost(lost))));
        }
        self.in_summary = false;
        ensure!(row.len() >= 6, "ends before its action");
        let letter = match *row.cell(5) {
            [b'm'] => return Ok(message(row).map_or(Entry::Nothing, Entry::Message)),
            [letter] if self.actions.counts(letter)? => letter,
            [b'A'..=b'Z'] | [b'A'..=b'Z', b'A'..=b'Z'] => return Ok(Entry::Nothing),
            _ => bail!("cell 6, {}, is not an action such as Q", row.shown(5)),
        };
        unit.set([row.cell(0)]);
        let (sector, sectors) = match row.is(8, "+") {
            true => (row.number(7, "sector")?, row.number(9, "length")?),
            false => (0, 0),
        };
        let len = sectors.saturating_mul(SECTOR);
        let request = Entry::from_letters(row.cell(6), sector, len);
        Ok(self.actions.entry(letter, request, sector))
    }

    /// The cell with the time of an event, if the trace is timed.
    pub fn time_cell(&self) -> Option<usize> {
        self.actions.is_timed().then_some(3)
    }
}

/// Reads a line with the action `m`, if `record` wrote it.
fn message(row: &Row) -> Option<Message> {
    let [author] = row.find(["v6blkctl"])?;
    match std::str::from_utf8(row.cell(author + 1))
        .ok()?
        .split_once('=')?
    {
        ("write_cache", "off") => Some(Message::NoWriteCache),
        ("lost_events", events) => events.parse().ok().map(Message::Lost),
        _ => None,
    }
}
