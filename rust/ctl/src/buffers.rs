// SPDX-License-Identifier: GPL-2.0

//! Reading a device's buffers.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
};

use anyhow::{anyhow, Result};
use rustix::io::Errno;
use v6blk_cache::Record;

use crate::device::Device;

/// The next victim first. It holds one page of them at a time.
pub struct Buffers {
    device: Device,
    file: BufReader<File>,
}

impl Buffers {
    pub fn of(device: Device) -> Result<Self> {
        device.require()?;
        let file = File::open(device.file("buffers")).map_err(|error| explain(device, error))?;
        let file = BufReader::new(file);
        Ok(Self { device, file })
    }

    fn read(&mut self) -> io::Result<Option<Record>> {
        let mut bytes = [0; Record::BYTES];
        if self.file.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.file.read_exact(&mut bytes)?;
        Ok(Some(Record::from_bytes(&bytes)))
    }
}

impl Iterator for Buffers {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read()
            .map_err(|error| explain(self.device, error))
            .transpose()
    }
}

fn explain(device: Device, error: io::Error) -> anyhow::Error {
    let why = match Errno::from_io_error(&error) {
        Some(Errno::ACCESS) => "only root may see them".into(),
        Some(Errno::STALE) => "four others are listing them\n  Try again.".into(),
        Some(Errno::NODEV) => "it has been removed".into(),
        Some(Errno::NOENT) => "the module that is loaded is older than this tool".into(),
        _ => error.to_string(),
    };
    anyhow!("cannot list the buffers of {device}: {why}")
}
