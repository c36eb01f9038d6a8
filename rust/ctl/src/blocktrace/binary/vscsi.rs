// SPDX-License-Identifier: GPL-2.0

//! The traces of VMware's vscsiStats, in which CloudPhysics published its own. A record is one SCSI
//! command, and the high byte of its second field of 16 bits is its version.

use std::io::Read;

use anyhow::{ensure, Context, Result};

use super::{number, Records};
use crate::blocktrace::{access::Entry, format::Format, scsi, units::Unit, Source};

/// How many records must agree on the version.
const COMPARED: usize = 8;

/// The size of a record, and where its fields begin. In both versions the sector is at byte 16.
struct Layout {
    version: u8,
    size: usize,
    opcode: usize,
    bytes: usize,
}

const LAYOUTS: [Layout; 2] = [
    Layout {
        version: 2,
        size: 40,
        opcode: 0,
        bytes: 8,
    },
    Layout {
        version: 1,
        size: 32,
        opcode: 12,
        bytes: 4,
    },
];

impl Layout {
    fn of(head: &[u8]) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| {
            let mut records = head.chunks_exact(layout.size).take(COMPARED);
            head.len() >= layout.size && records.all(|record| layout.opcode(record).is_some())
        })
    }

    /// `None` if the record is not of this version.
    fn opcode(&self, record: &[u8]) -> Option<u8> {
        match record[self.opcode..] {
            [opcode, 0, _, version, ..] if version == self.version => Some(opcode),
            _ => None,
        }
    }
}

pub fn fits(head: &[u8]) -> bool {
    Layout::of(head).is_some()
}

pub struct Vscsi {
    records: Records,
    layout: &'static Layout,
}

impl Vscsi {
    pub fn new(head: &[u8], bytes: Box<dyn Read>) -> Result<Self> {
        Ok(Self {
            layout: Layout::of(head)
                .context("does not begin with vscsi records of version 1 or 2")?,
            records: Records::new(bytes),
        })
    }
}

impl Source for Vscsi {
    fn format(&self) -> Format {
        Format::Vscsi
    }

    fn next(&mut self, _: &mut Unit) -> Result<Option<Entry>> {
        let (layout, record) = (self.layout, &mut [0; 40][..self.layout.size]);
        if !self.records.begin(record)? {
            return Ok(None);
        }
        let Some(opcode) = layout.opcode(record) else {
            ensure!(
                record.iter().all(|&byte| byte == 0),
                "record {}: is not of version {}, as those before it are",
                self.records.count,
                layout.version
            );
            return Ok(Some(Entry::Other));
        };
        let extent = || {
            Ok((
                number(&record[16..24]),
                number(&record[layout.bytes..][..4]),
            ))
        };
        scsi::entry(opcode, extent).map(Some)
    }

    fn position(&self) -> u64 {
        self.records.count
    }
}
