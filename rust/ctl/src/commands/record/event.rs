// SPDX-License-Identifier: GPL-2.0

//! The lines of the block layer's tracepoints.

use anyhow::{Context, Result};

use crate::text;

/// A disk that merges bios into requests completes those, and any other completes each bio. The
/// kernel never reports both.
pub const TRACEPOINTS: [&str; 3] = ["block_bio_queue", "block_rq_complete", "block_bio_complete"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Queued,
    Completed,
}

#[derive(Debug, PartialEq)]
pub struct Event<'a> {
    pub action: Action,
    pub cpu: u32,
    pub pid: u32,
    pub seconds: f64,
    /// The operation and its flags, such as `FWFS`.
    pub flags: &'a str,
    pub sector: u64,
    pub sectors: u64,
    /// The program that queued it, or the error that it completed with.
    pub remark: &'a str,
}

impl<'a> Event<'a> {
    /// Gives `None` for a line that is no event, or is the end of a command to the driver.
    pub fn parse(line: &'a str) -> Result<Option<Self>> {
        // A program's name has 15 bytes at most, so it cannot hold one of these.
        let found = TRACEPOINTS.into_iter().find_map(|name| {
            let (context, fields) = line.split_once(name)?;
            Some((name == TRACEPOINTS[0], context, fields))
        });
        let Some((queued, context, fields)) = found else {
            return Ok(None);
        };
        let action = if queued {
            Action::Queued
        } else {
            Action::Completed
        };
        let event = Self::from_parts(action, context, fields).with_context(|| {
            let line = text::printable(line.trim());
            format!("this kernel's tracepoint has an unknown form: {line}")
        })?;
        Ok((queued || !event.flags.starts_with('N')).then_some(event))
    }

    /// `context` is like `dd-71 [001] ..... 12.000345: `, and `fields` like `: 8,0 WS 64 + 8 [dd]`.
    fn from_parts(action: Action, context: &'a str, fields: &'a str) -> Option<Self> {
        let (task, rest) = context.rsplit_once('[')?;
        let (cpu, rest) = rest.split_once(']')?;
        // The option record-tgid adds a column in brackets.
        let task = match task.trim_end().strip_suffix(')') {
            Some(longer) => longer.rsplit_once('(')?.0,
            None => task,
        };
        let (numbers, remark) = fields.trim_end().split_once('[')?;
        let (before, after) = numbers.split_once(" + ")?;
        let seconds = rest.split_whitespace().last()?.strip_suffix(':')?;
        Some(Self {
            action,
            cpu: cpu.parse().ok()?,
            pid: task.rsplit_once('-')?.1.trim().parse().ok()?,
            seconds: seconds.parse().ok()?,
            flags: before.split_whitespace().nth(2)?,
            sector: before.rsplit_once(' ')?.1.parse().ok()?,
            sectors: after.split_once(' ')?.0.parse().ok()?,
            remark: remark.strip_suffix(']').unwrap_or(remark),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Event<'_> {
        Event::parse(line).unwrap().unwrap()
    }

    #[test]
    fn a_programs_name_confuses_nothing() {
        let line = " a-[ + (b)-71 (-------) [001] ..... 12.5: block_bio_queue: 8,0 FWFS 64 + 8 [a-[ + (b)]\n";
        let expected = Event {
            action: Action::Queued,
            cpu: 1,
            pid: 71,
            seconds: 12.5,
            flags: "FWFS",
            sector: 64,
            sectors: 8,
            remark: "a-[ + (b)",
        };
        assert_eq!(parsed(line), expected);
    }

    #[test]
    fn completions_are_read_with_and_without_a_priority() {
        for fields in [
            "block_rq_complete: 8,0 RA () 64 + 8 be,0,4 [-5]",
            "block_rq_complete: 8,0 RA () 64 + 8 [-5]",
            "block_bio_complete: 8,0 RA 64 + 8 [-5]",
        ] {
            let line = format!("<idle>-0 [000] d.h1. 1.0: {fields}");
            let event = parsed(&line);
            assert_eq!((event.action, event.flags), (Action::Completed, "RA"));
            assert_eq!((event.sector, event.sectors, event.remark), (64, 8, "-5"));
        }
    }

    #[test]
    fn an_event_of_another_form_is_an_error() {
        assert_eq!(Event::parse("CPU:0 [LOST 7 EVENTS]").unwrap(), None);
        assert!(Event::parse("dd-1 [000] 1.0: block_bio_queue: dev=8,0").is_err());
    }
}
