// SPDX-License-Identifier: GPL-2.0

//! `replay`.

mod requests;

use std::{
    fs::File,
    io,
    ops::Range,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};

use anyhow::{anyhow, ensure, Context, Result};
use clap::Args;
use rustix::fs::OFlags;
use serde::Serialize;

use self::requests::Request;
use crate::{
    device::Device,
    sample::{Counts, Sample},
    text,
};

/// The longest transfer. The kernel might split a longer one in the middle of a block, which the
/// cache would then look up twice.
const PIECE: u64 = 512 << 10;
/// The largest `block_size`, which also suits direct I/O.
const ALIGNMENT: u64 = 8192;

#[derive(Args)]
pub struct Replay {
    /// Replay writes as writes, which destroys the device's data. Otherwise all are reads
    #[arg(long)]
    write: bool,
    /// Print what every counter gained, as JSON
    #[arg(long)]
    json: bool,
    /// The device to replay on
    device: Device,
    /// The trace
    csv: PathBuf,
}

#[derive(Serialize)]
struct Report {
    device: Device,
    requests: usize,
    seconds: f64,
    #[serde(flatten)]
    counts: Counts,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        self.device.require()?;
        let requests = self
            .load()
            .with_context(|| self.csv.display().to_string())?;
        let disk = self.open()?;
        let mut memory = vec![0x5a; (PIECE + ALIGNMENT) as usize];
        let aligned = memory.as_ptr().align_offset(ALIGNMENT as usize);

        let before = Sample::take(self.device)?;
        for request in &requests {
            self.issue(request, &disk, &mut memory[aligned..])
                .with_context(|| format!("{} failed line {}", self.device, request.line))?;
        }
        let change = Sample::take(self.device)?.since(&before);

        let report = Report {
            device: self.device,
            requests: requests.len(),
            seconds: change.seconds,
            counts: change.counts,
        };
        if self.json {
            return text::print_json(&report);
        }
        Ok(text::print_table(&report.lines())?)
    }

    /// Checks the whole trace, so that a bad one does no I/O.
    fn load(&self) -> Result<Vec<Request>> {
        let requests = requests::parse(&text::read(&self.csv)?)?;
        let device = self.device;
        let (size, sector) = (device.number("size")?, device.number("sector_size")?);
        if let Some(last) = requests.iter().max_by_key(|request| request.end) {
            ensure!(
                last.end <= size,
                "line {}: the request is past the end of {device}, which has {}\n  \
                 `v6blkctl create --size {}M` makes a sparse device that is large enough.",
                last.line,
                text::size(size),
                last.end.div_ceil(1 << 20),
            );
        }
        for request in &requests {
            ensure!(
                request.start % sector == 0 && request.end % sector == 0,
                "line {}: the request is not aligned to the {sector}-byte sectors of {device}\n  \
                 Replay it on a device with --sector-size 512.",
                request.line,
            );
        }
        Ok(requests)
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

    fn issue(&self, request: &Request, disk: &File, memory: &mut [u8]) -> io::Result<()> {
        for piece in pieces(request.start..request.end) {
            let data = &mut memory[..(piece.end - piece.start) as usize];
            if self.write && request.write {
                disk.write_all_at(data, piece.start)?;
            } else {
                disk.read_exact_at(data, piece.start)?;
            }
        }
        Ok(())
    }
}

fn pieces(mut bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let start = bytes.start;
        bytes.start = bytes.end.min(start - start % ALIGNMENT + PIECE);
        (start < bytes.end).then_some(start..bytes.start)
    })
}

impl Report {
    fn lines(&self) -> Vec<String> {
        let mut lines = vec![
            format!("requests\t{}", self.requests),
            format!("seconds\t{:.2}", self.seconds),
            format!(
                "read_hit_ratio\t{}",
                text::percent(self.counts.read_hit_ratio())
            ),
        ];
        let names = [
            "read_hits",
            "read_misses",
            "write_hits",
            "write_misses",
            "evictions",
        ];
        lines.extend(names.map(|name| format!("{name}\t{}", self.counts.get(name))));
        lines
    }
}
