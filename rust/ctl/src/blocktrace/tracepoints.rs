// SPDX-License-Identifier: GPL-2.0

//! The block layer's tracepoints, as ftrace, `trace-cmd report` and `perf script` print them.
//!
//! What precedes an event's name depends on the tool and its options, so it is not read. What follows
//! is the kernel's own text, such as `8,0 WS 4096 () 2048 + 8 be,0,4 [dd]`. Only the device, the
//! letters and the two numbers around the `+` are in every event and every version of Linux.

use anyhow::{bail, ensure, Context, Result};

use super::{
    access::{Entry, SECTOR},
    actions::Actions,
    message::Message,
    rows::Row,
    units::Unit,
};

/// The events that can stand for a request, with blkparse's letter for each.
const EVENTS: [(&str, u8); 6] = [
    ("block_bio_queue:", b'Q'),
    ("block_rq_issue:", b'D'),
    ("block_rq_complete:", b'C'),
    ("block_bio_complete:", b'C'),
    ("block_rq_insert:", b'I'),
    ("block_getrq:", b'G'),
];

pub struct Tracepoints {
    /// What the tool puts before an event's name.
    prefix: &'static [u8],
    actions: Actions,
}

impl Tracepoints {
    pub fn new(prefix: &'static [u8], actions: Actions) -> Self {
        Self { prefix, actions }
    }

    /// Where a row has the name of one of `EVENTS`, and its letter. A task's name can begin with
    /// `#`, so only a `#` that stands alone begins a comment.
    fn event(&self, row: &Row) -> Option<(usize, u8)> {
        let named = |at| {
            let name = row.cell(at).strip_prefix(self.prefix)?;
            let event = EVENTS.iter().find(|event| event.0.as_bytes() == name)?;
            Some((at, event.1))
        };
        (0..row.len()).find_map(named).filter(|_| !row.is(0, "#"))
    }

    pub fn preview(&mut self, row: &Row) {
        if let Some((_, letter)) = self.event(row) {
            self.actions.preview(letter);
        }
    }

    pub fn parse(&self, row: &Row, unit: &mut Unit) -> Result<Entry> {
        let Some((name, letter)) = self.event(row) else {
            return lost(row).map_or_else(|| other(row), |lost| Ok(Entry::Message(lost)));
        };
        if !self.actions.counts(letter)? {
            return Ok(Entry::Nothing);
        }
        ensure!(
            row.is_device(name + 1),
            "has {} after the event's name, and no device such as 8,16",
            row.shown(name + 1)
        );
        unit.set([row.cell(name + 1)]);
        // The name of a program or an error comes last, so a line without one is cut short.
        let plus = (name + 4..row.len().saturating_sub(2)).find(|&at| row.is(at, "+"));
        let plus = plus.context("lacks the end of an event, such as `2048 + 8 [dd]`")?;
        let sector = row.number(plus - 1, "sector")?;
        let len = row.number(plus + 1, "length")?.saturating_mul(SECTOR);
        let request = Entry::from_letters(row.cell(name + 2), sector, len);
        Ok(self.actions.entry(letter, request, sector))
    }

    /// The cell with the time of an event, if the trace is timed and the tool has printed that.
    pub fn time_cell(&self, row: &Row) -> Option<usize> {
        let (name, _) = self.event(row).filter(|_| self.actions.is_timed())?;
        // A clock that counts anything but seconds has no fraction.
        let is_time = |&at: &usize| row.cell(at).ends_with(b":") && row.cell(at).contains(&b'.');
        name.checked_sub(1).filter(is_time)
    }
}

/// Reads any of the ways in which these tools say that their buffer overflowed.
fn lost(row: &Row) -> Option<Message> {
    let number = |text: &[u8]| std::str::from_utf8(text).ok()?.parse::<u64>().ok();
    let events = if row.is(1, "entries-in-buffer/entries-written:") {
        let mut counts = row.cell(2).split(|&byte| byte == b'/').map(number);
        let (kept, written) = (counts.next()??, counts.next()??);
        written.saturating_sub(kept)
    } else if row.cell(0).starts_with(b"CPU:") && row.cell(1).starts_with(b"[") {
        // `[LOST 7 EVENTS]` or `[7 EVENTS DROPPED]`, where the number may be unknown.
        number(row.cell(2))
            .or(number(&row.cell(1)[1..]))
            .unwrap_or(1)
    } else {
        let [at] = row.find(["PERF_RECORD_LOST"])?;
        number(row.cell(at + 2))?
    };
    Some(Message::Lost(events))
}

/// Passes over what else these tools print.
fn other(row: &Row) -> Result<Entry> {
    let labels = (0..row.len()).filter(|&at| row.cell(at).ends_with(b":"));
    let is_frame = row.is(0, "=>")
        || (row.line().starts_with(b"\t") && row.cell(0).iter().all(u8::is_ascii_hexdigit));
    let is_heading =
        row.cell(0).starts_with(b"cpus=") || row.is(0, "version") || row.is(3, "empty");
    match labels.count() {
        _ if row.is_remark() || is_frame || is_heading => Ok(Entry::Nothing),
        0 => bail!("is not an event, such as block_rq_issue"),
        // A time, but no name of an event.
        1 => Ok(Entry::Other),
        _ => Ok(Entry::Nothing),
    }
}
