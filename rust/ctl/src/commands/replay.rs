// SPDX-License-Identifier: GPL-2.0

//! `replay`.

use std::{
    fs::File,
    io::{self, IoSlice},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};

use anyhow::{anyhow, ensure, Context, Result};
use clap::Args;
use rustix::{
    fs::OFlags,
    io::{pwritev2, ReadWriteFlags},
};
use serde::Serialize;
use v6blk_cache::Op;

use crate::{
    blocktrace::{Access, Fidelity, Request, Summary, TraceOptions, ALIGNMENT, PIECE},
    device::Device,
    sample::{Counts, Sample},
    text,
};

#[derive(Args)]
pub struct Replay {
    /// Replay writes, flushes and FUA, which destroys the device's data. Otherwise writes are reads
    #[arg(long)]
    write: bool,
    /// Print what every counter gained, as JSON
    #[arg(long)]
    json: bool,
    /// The device to replay on
    device: Device,
    /// The trace, or - for the standard input
    trace: PathBuf,
    #[command(flatten)]
    trace_options: TraceOptions,
}

#[derive(Serialize)]
struct Report {
    device: Device,
    #[serde(flatten)]
    trace: Summary,
    seconds: f64,
    #[serde(flatten)]
    counts: Counts,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        self.device.require()?;
        let (requests, trace) = self.load()?;
        let disk = self.open()?;
        let mut memory = vec![0x5a; (PIECE + ALIGNMENT) as usize];
        let aligned = memory.as_ptr().align_offset(ALIGNMENT as usize);

        let before = Sample::take(self.device)?;
        for request in &requests {
            issue(&request.access, &disk, &mut memory[aligned..])
                .with_context(|| format!("{} failed line {}", self.device, request.line))?;
        }
        let change = Sample::take(self.device)?.since(&before);

        let report = Report {
            device: self.device,
            trace,
            seconds: change.seconds,
            counts: change.counts,
        };
        if self.json {
            return text::print_json(&report);
        }
        Ok(text::print_table(
            &report.trace.lines(report.seconds, &report.counts),
        )?)
    }

    /// Checks the whole trace, so that a bad one does no I/O.
    fn load(&self) -> Result<(Vec<Request>, Summary)> {
        let (device, mut requests) = (self.device, Vec::new());
        let (size, sector) = (device.number("size")?, device.number("sector_size")?);
        let fidelity = if self.write {
            Fidelity::Writes
        } else {
            Fidelity::Reads
        };
        let summary = self.trace_options.read(&self.trace, fidelity, |request| {
            let bytes = &request.access.bytes;
            ensure!(
                bytes.end > size || (bytes.start | bytes.end) % sector == 0,
                "the request is not aligned to the {sector}-byte sectors of {device}\n  \
                 Replay it on a device with --sector-size 512."
            );
            requests.push(request);
            Ok(())
        })?;
        if let Some(last) = requests
            .iter()
            .max_by_key(|request| request.access.bytes.end)
        {
            ensure!(
                last.access.bytes.end <= size,
                "{}: line {}: the request is past the end of {device}, which has {}\n  \
                 `v6blkctl create --size {}M` makes a sparse device that is large enough.",
                self.trace.display(),
                last.line,
                text::size(size),
                last.access.bytes.end.div_ceil(1 << 20),
            );
        }
        Ok((requests, summary))
    }

    fn open(&self) -> Result<File> {
        let device = self.device;
        ensure!(
            !self.write || device.number("readonly")? == 0,
            "{device} is read-only\n  Leave out --write."
        );
        let exclusive = if self.write {
            OFlags::EXCL
        } else {
            OFlags::empty()
        };
        let flags = (OFlags::DIRECT | exclusive).bits() as i32;
        let mut options = File::options();
        options.read(true).write(self.write).custom_flags(flags);
        options.open(device.node()).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::ResourceBusy => "\n  --write destroys its data: use a spare device.",
                io::ErrorKind::PermissionDenied => "\n  Run this as root.",
                _ => "",
            };
            anyhow!("cannot open {device}: {error}{remedy}")
        })
    }
}

fn issue(access: &Access, disk: &File, memory: &mut [u8]) -> io::Result<()> {
    for Access {
        op,
        preflush,
        fua,
        bytes,
    } in access.pieces(PIECE)
    {
        if preflush {
            disk.sync_data()?;
        }
        let data = &mut memory[..(bytes.end - bytes.start) as usize];
        if op == Op::Read {
            disk.read_exact_at(data, bytes.start)?;
        } else if !fua {
            disk.write_all_at(data, bytes.start)?;
        } else if pwritev2(
            disk,
            &[IoSlice::new(data)],
            bytes.start,
            ReadWriteFlags::DSYNC,
        )? < data.len()
        {
            return Err(io::ErrorKind::WriteZero.into());
        }
    }
    Ok(())
}
