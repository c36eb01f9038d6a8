// SPDX-License-Identifier: GPL-2.0

//! `trace`.

mod events;

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{builder::PossibleValuesParser, Args};

use self::events::Event;
use crate::{
    device::Device,
    sysfs, text,
    tracefs::{self, Instance},
};

#[derive(Args)]
pub struct Trace {
    /// Print a JSON object on a line for each event, with the tracepoint's fields
    #[arg(long)]
    json: bool,
    /// Only these events, separated by commas: tracepoints, or the routines that are printed
    #[arg(
        short,
        long,
        value_name = "EVENT",
        value_delimiter = ',',
        ignore_case = true
    )]
    #[arg(value_parser = PossibleValuesParser::new(events::words()))]
    #[arg(default_values = events::NAMES, hide_default_value = true)]
    events: Vec<String>,
    /// The kernel's trace buffer for each CPU, in KiB
    #[arg(long, value_name = "N", default_value_t = 4096)]
    buffer_kb: u32,
    /// Only this device
    device: Option<Device>,
    /// A command to run and trace
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Trace {
    pub fn run(self) -> Result<ExitCode> {
        self.device
            .map_or_else(sysfs::require_module, Device::require)?;
        let mut instance = Instance::create(self.buffer_kb)?;
        let filter = self.device.map(|Device(id)| format!("dev == {id}"));
        for event in events::tracepoints(&self.events) {
            instance.enable(&format!("v6blk/v6blk_{event}"), filter.as_deref())?;
        }
        let mut printer = Printer {
            wanted: self.events,
            json: self.json,
            origin: None,
        };
        let command = tracefs::command(&self.command);
        let mut out = BufWriter::new(io::stdout());
        tracefs::follow(&mut instance, command, &mut out, |line, out| {
            printer.print(line, out)
        })
    }
}

struct Printer {
    wanted: Vec<String>,
    json: bool,
    /// The time of the first event.
    origin: Option<f64>,
}

impl Printer {
    fn print(&mut self, line: &str, out: &mut impl Write) -> Result<()> {
        match Event::parse(line) {
            Some(event) if !event.is_among(&self.wanted) => (),
            Some(event) if self.json => writeln!(out, "{}", event.json())?,
            Some(event) => {
                let origin = *self.origin.get_or_insert(event.seconds);
                writeln!(out, "{}", event.line(origin))?;
            }
            None if line.contains("[LOST") => text::note(format!(
                "{}: ask for fewer --events, or a larger --buffer-kb",
                line.trim()
            )),
            None => text::note(line.trim()),
        }
        Ok(())
    }
}
