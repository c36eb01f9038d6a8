// SPDX-License-Identifier: GPL-2.0

//! `record`: a block device's requests, from the kernel's tracepoints, as blkparse prints them.
//!
//! A request is taken where it is queued. Every kind of device passes there, and it is what a cache
//! in front of the device would be given. Completions are taken too, because they tell what the
//! program waited for and how fast the disk is.

mod event;
mod target;
mod transcript;

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{anyhow, ensure, Context, Result};
use clap::Args;

use self::{event::Event, target::Target, transcript::Transcript};
use crate::{
    text,
    tracefs::{self, Instance},
};

/// The exit status if events were lost and nothing else went wrong.
const INCOMPLETE: u8 = 3;

#[derive(Args)]
pub struct Record {
    /// Where to write the trace, or - for the standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// The kernel's trace buffer for each CPU, in KiB
    #[arg(long, value_name = "N", default_value_t = 4096)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    buffer_kb: u32,
    /// Any block device, such as a disk, a partition or a logical volume
    disk: PathBuf,
    /// A command to run meanwhile. Other programs' requests are recorded too
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Record {
    pub fn run(self) -> Result<ExitCode> {
        let disk = Target::find(&self.disk)?;
        let mut instance = Instance::create(self.buffer_kb)?;
        let out = BufWriter::new(self.create_output(&disk)?);
        self.warn_of(&disk);
        let (status, lost) = self
            .capture(&disk, &mut instance, out)
            // Only the text is kept, so that a broken pipe counts as a failure too.
            .map_err(|why| anyhow!("cannot record to {}: {why:#}", self.output.display()))?;
        if lost == 0 {
            return Ok(status);
        }
        text::note(format!(
            "{lost} events were lost, so the trace has gaps\n  Record it again with a larger --buffer-kb than {}.",
            self.buffer_kb
        ));
        let has_failed = status != ExitCode::SUCCESS;
        Ok(if has_failed {
            status
        } else {
            INCOMPLETE.into()
        })
    }

    /// Returns the command's status, and how many events were lost.
    fn capture(
        &self,
        disk: &Target,
        instance: &mut Instance,
        mut out: impl Write,
    ) -> Result<(ExitCode, u64)> {
        // Completions come first, so that no request is recorded without its own.
        for tracepoint in event::TRACEPOINTS.into_iter().rev() {
            instance.enable(&format!("block/{tracepoint}"), Some(&disk.filter()))?;
        }
        let mut command = tracefs::command(&self.command);
        if let Some(command) = command.as_mut().filter(|_| self.is_piped()) {
            command.stdout(io::stderr());
        }
        let mut transcript = Transcript::new(disk);
        transcript.begin(&mut out)?;
        let status = tracefs::follow(instance, command, &mut out, |line, out| {
            if let Some(event) = Event::parse(line)?.and_then(|event| disk.own(event)) {
                transcript.add(&event, out)?;
            }
            Ok(())
        })?;
        let lost = instance.lost()?;
        transcript.end(lost, &mut out)?;
        text::note(transcript.summary());
        Ok((status, lost))
    }

    fn is_piped(&self) -> bool {
        self.output == Path::new("-")
    }

    fn create_output(&self, disk: &Target) -> Result<Box<dyn Write>> {
        if self.is_piped() {
            return Ok(Box::new(io::stdout()));
        }
        let name = self.output.display();
        ensure!(
            !fs::metadata(&self.output).is_ok_and(|found| found.file_type().is_block_device()),
            "{name} is a block device, which the trace would overwrite\n  Give -o the name of a file."
        );
        ensure!(
            !self.output.is_file() || is_recording(&self.output),
            "{name} exists, and is not an earlier recording\n  Give -o another name, or delete the file."
        );
        let file = File::create(&self.output).with_context(|| format!("cannot create {name}"))?;
        if disk.holds(file.metadata()?.dev()) {
            text::note(format!(
                "{name} is on the disk that is recorded, so the trace will include its own writes"
            ));
        }
        Ok(Box::new(file))
    }

    /// Says what the tracepoints cannot tell about this disk.
    fn warn_of(&self, disk: &Target) {
        let name = self.disk.display();
        if !disk.has_write_cache {
            text::note(format!(
                "{name} has no write cache, so Linux drops its flushes before they can be recorded"
            ));
        } else if disk.is_partition() {
            text::note(format!(
                "{name} is a partition, so the trace will include the flushes of the whole disk"
            ));
        }
    }
}

/// Whether a file is empty, or begins with a device's number and a CPU, as a transcript does.
fn is_recording(path: &Path) -> bool {
    let mut head = String::new();
    let read = File::open(path).and_then(|file| file.take(32).read_to_string(&mut head));
    let mut words = head.split_ascii_whitespace();
    let is_number = |word: &str| word.parse::<u32>().is_ok();
    let is_device = |word: &str| word.contains(',') && word.split(',').all(is_number);
    let begins_so = words.next().is_some_and(is_device) && words.next().is_some_and(is_number);
    read.is_ok() && (head.is_empty() || begins_so)
}
