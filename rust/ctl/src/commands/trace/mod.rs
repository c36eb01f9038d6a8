// SPDX-License-Identifier: GPL-2.0

//! `trace`.

mod events;

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::process::ExitStatusExt,
    process::{Child, Command, ExitCode, ExitStatus},
    thread,
};

use anyhow::{Context, Result};
use clap::{builder::PossibleValuesParser, Args};

use self::events::Event;
use crate::{
    device::Device,
    interrupt::{Interrupt, TICK},
    sysfs, text,
    tracefs::Instance,
};

/// How many lines to print before looking for a reason to stop.
const BATCH: usize = 1000;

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
        let interrupt = Interrupt::catch()?;
        let tracepoints = events::tracepoints(&self.events);
        let mut printer = Printer {
            instance: Instance::start(&tracepoints, self.device, self.buffer_kb)?,
            wanted: self.events.clone(),
            json: self.json,
            origin: None,
        };
        let mut child = self.spawn()?;
        let mut status = None;
        while status.is_none() && !interrupt.arrived() {
            if !printer.print_batch()? {
                thread::sleep(TICK);
            }
            status = child.as_mut().map(Child::try_wait).transpose()?.flatten();
        }
        printer.instance.stop()?;
        while printer.print_batch()? {}
        Ok(match (status, child) {
            (Some(status), _) => exit_code(status),
            (None, Some(_)) => ExitCode::from(130),
            (None, None) => ExitCode::SUCCESS,
        })
    }

    fn spawn(&self) -> Result<Option<Child>> {
        let Some((program, args)) = self.command.split_first() else {
            text::note("tracing; Ctrl-C stops");
            return Ok(None);
        };
        let child = Command::new(program).args(args).spawn();
        Ok(Some(
            child.with_context(|| format!("cannot run {program:?}"))?,
        ))
    }
}

/// As a shell would report it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8))
}

struct Printer {
    instance: Instance,
    wanted: Vec<String>,
    json: bool,
    /// The time of the first event.
    origin: Option<f64>,
}

impl Printer {
    /// Prints some of what was recorded, and tells whether there may be more.
    fn print_batch(&mut self) -> Result<bool> {
        let mut out = BufWriter::new(io::stdout());
        for _ in 0..BATCH {
            let Some(line) = self.instance.next_line()? else {
                out.flush()?;
                return Ok(false);
            };
            match Event::parse(&line) {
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
        }
        out.flush()?;
        Ok(true)
    }
}
