// SPDX-License-Identifier: GPL-2.0

//! The traces that are not text.

pub mod blktrace;
pub mod oracle;
pub mod vscsi;

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{bail, Result};

use super::format::Format;

/// The format of a file that begins with `head`, if it is one of these.
pub fn recognise(head: &[u8]) -> Option<Format> {
    let blktrace = blktrace::fits(head).then_some(Format::Blktrace);
    blktrace
        .or_else(|| vscsi::fits(head).then_some(Format::Vscsi))
        .or_else(|| oracle::fits(head).then_some(Format::OracleGeneral))
}

/// The little-endian number that some bytes of a record are.
fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

struct Records {
    bytes: BufReader<Box<dyn Read>>,
    /// How many have been begun.
    count: u64,
}

impl Records {
    fn new(bytes: Box<dyn Read>) -> Self {
        Self {
            bytes: BufReader::new(bytes),
            count: 0,
        }
    }

    /// Reads the start of the next record, if there is one.
    fn begin(&mut self, start: &mut [u8]) -> Result<bool> {
        if self.bytes.fill_buf()?.is_empty() {
            return Ok(false);
        }
        self.count += 1;
        self.go_on(start).map(|()| true)
    }

    /// Reads more of that record.
    fn go_on(&mut self, more: &mut [u8]) -> Result<()> {
        match self.bytes.read_exact(more) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                bail!("record {}: the file ends in the middle of it", self.count)
            }
            result => Ok(result?),
        }
    }
}
