// SPDX-License-Identifier: GPL-2.0

//! `replay`.

use std::{
    fs::{self, File},
    io::{self, IoSlice},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};

use anyhow::{anyhow, ensure, Context, Result};
use block_devs::BlckExt;
use clap::Args;
use rustix::{
    fs::{fallocate, FallocateFlags, OFlags},
    io::{pwritev2, ReadWriteFlags},
};
use serde::Serialize;
use v6blk_cache::Op;

use crate::{
    blocktrace::{Access, Fidelity, Request, Summary, TraceOptions, ALIGNMENT, PIECE},
    device::Device,
    memory,
    sample::{Counts, Sample},
    text,
};

#[derive(Args)]
pub struct Replay {
    /// Replay writes, flushes, FUA and discards, which destroys the device's data. Otherwise writes
    /// are reads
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
            issue(&request.access, &disk, &mut memory[aligned..]).with_context(|| {
                format!("{} failed {} {}", self.device, trace.entry, request.line)
            })?;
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
            let discards = takes_discards(device)?;
            Fidelity::Writes { discards }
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
            if requests.len() == requests.capacity() {
                ensure!(
                    size_of_val(&requests[..]) as u64 <= memory::available() && requests.try_reserve(1).is_ok(),
                    "the trace does not fit in memory\n  Replay it in parts, or use `v6blkctl simulate`."
                );
            }
            requests.push(request);
            Ok(())
        })?;
        if let Some(last) = requests
            .iter()
            .max_by_key(|request| request.access.bytes.end)
        {
            ensure!(
                last.access.bytes.end <= size,
                "{}: {} {}: the request is past the end of {device}, which has {}\n  \
                 `v6blkctl create --size {}M` makes a sparse device that is large enough.",
                self.trace.display(),
                summary.entry,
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

fn takes_discards(device: Device) -> Result<bool> {
    let path = format!("/sys/block/{}/queue/discard_max_bytes", device.name());
    let most = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    Ok(most.trim() != "0")
}

fn issue(access: &Access, disk: &File, memory: &mut [u8]) -> io::Result<()> {
    let (start, len) = (access.bytes.start, access.bytes.end - access.bytes.start);
    match access.op {
        Op::Discard | Op::Zero if len == 0 => Ok(()),
        Op::Discard => disk.block_discard(start, len),
        Op::Zero => Ok(fallocate(disk, FallocateFlags::ZERO_RANGE, start, len)?),
        _ => access
            .pieces(PIECE)
            .try_for_each(|piece| transfer(&piece, disk, memory)),
    }
}

fn transfer(piece: &Access, disk: &File, memory: &mut [u8]) -> io::Result<()> {
    if piece.preflush {
        disk.sync_data()?;
    }
    let start = piece.bytes.start;
    let data = &mut memory[..(piece.bytes.end - start) as usize];
    if piece.op == Op::Read {
        disk.read_exact_at(data, start)
    } else if !piece.fua {
        disk.write_all_at(data, start)
    } else if pwritev2(disk, &[IoSlice::new(data)], start, ReadWriteFlags::DSYNC)? < data.len() {
        Err(io::ErrorKind::WriteZero.into())
    } else {
        Ok(())
    }
}
