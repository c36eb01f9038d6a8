// SPDX-License-Identifier: GPL-2.0

//! Writing events as blkparse does, and counting them.

use std::io::{self, Write};

use rustix::fs::{major, minor};

use super::{
    event::{Action, Event},
    target::Target,
};
use crate::{blocktrace::Message, text};

pub struct Transcript<'a> {
    disk: &'a Target,
    lines: u64,
    /// The time of the first event, and of the latest since then.
    origin: Option<f64>,
    seconds: f64,
    reads: u64,
    writes: u64,
    flushes: u64,
    discards: u64,
}

impl<'a> Transcript<'a> {
    pub fn new(disk: &'a Target) -> Self {
        Self {
            disk,
            lines: 0,
            origin: None,
            seconds: 0.0,
            reads: 0,
            writes: 0,
            flushes: 0,
            discards: 0,
        }
    }

    pub fn begin(&mut self, out: &mut impl Write) -> io::Result<()> {
        if !self.disk.has_write_cache {
            self.message(Message::NoWriteCache, out)?;
        }
        Ok(())
    }

    pub fn add(&mut self, event: &Event<'_>, out: &mut impl Write) -> io::Result<()> {
        // An event can reach the pipe just after a later one of another CPU.
        let origin = *self.origin.get_or_insert(event.seconds);
        self.seconds = self.seconds.max(event.seconds - origin);
        let letter = match event.action {
            Action::Queued => 'Q',
            Action::Completed => 'C',
        };
        if event.action == Action::Queued {
            let moves = |letter| u64::from(event.sectors > 0 && event.flags.contains(letter));
            self.reads += moves('R');
            self.writes += moves('W');
            self.discards += moves('D');
            self.flushes += u64::from(event.flags.starts_with('F'));
        }
        self.start_line(event.cpu, event.pid, letter, event.flags, out)?;
        let remark = text::printable(event.remark);
        writeln!(out, "{} + {} [{remark}]", event.sector, event.sectors)
    }

    pub fn end(&mut self, lost: u64, out: &mut impl Write) -> io::Result<()> {
        if lost > 0 {
            self.message(Message::Lost(lost), out)?;
        }
        out.flush()
    }

    pub fn summary(&self) -> String {
        let Self {
            reads,
            writes,
            flushes,
            discards,
            seconds,
            ..
        } = self;
        match reads + writes + flushes + discards {
            0 => "the disk got no requests\n  What Linux's page cache serves or delays does not reach it.".into(),
            _ => format!("recorded {reads} reads, {writes} writes, {flushes} flushes and {discards} discards in {seconds:.1} s"),
        }
    }

    fn message(&mut self, message: Message, out: &mut impl Write) -> io::Result<()> {
        self.start_line(0, 0, 'm', "N", out)?;
        writeln!(out, "{message}")
    }

    fn start_line(
        &mut self,
        cpu: u32,
        pid: u32,
        action: char,
        flags: &str,
        out: &mut impl Write,
    ) -> io::Result<()> {
        self.lines += 1;
        let (major, minor) = (major(self.disk.number), minor(self.disk.number));
        write!(
            out,
            "{major:3},{minor:<3} {cpu:2} {:8} {:12.6}000 {pid:5} {action:>2} {flags:>3} ",
            self.lines, self.seconds
        )
    }
}
