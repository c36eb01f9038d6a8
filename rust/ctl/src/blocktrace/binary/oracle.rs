// SPDX-License-Identifier: GPL-2.0

//! libCacheSim's oracleGeneral: a time, an id, a size, and the number of the id's next request.
//!
//! In a trace of a disk the id is an address. It counts bytes, sectors or blocks, as the trace's
//! source or its converter did, and the file does not say which.

use std::io::Read;

use anyhow::{ensure, Context, Result};

use super::{number, Records};
use crate::{
    blocktrace::{
        access::{Entry, SECTOR},
        format::Format,
        units::Unit,
        Source,
    },
    text,
};

const SIZE: usize = 24;
const ADDRESS_UNITS: [u64; 3] = [1, SECTOR, 4096];
/// No trace has so many requests.
const MOST_REQUESTS: i64 = 1 << 48;
/// How many records are looked at to recognise a file.
const COMPARED: usize = 8;

struct Record {
    id: u64,
    bytes: u64,
    next: i64,
}

impl Record {
    fn new(record: &[u8]) -> Self {
        Self {
            id: number(&record[4..12]),
            bytes: number(&record[12..16]),
            next: number(&record[16..24]) as i64,
        }
    }

    /// Whether its next request is unknown, is never, or has a number of `least` or more.
    fn is_sound(&self, least: i64) -> bool {
        let is_never = matches!(self.next, -2 | -1 | i64::MAX);
        self.bytes < u32::MAX.into() && (is_never || (least..MOST_REQUESTS).contains(&self.next))
    }
}

pub fn fits(head: &[u8]) -> bool {
    let mut records = head.chunks_exact(SIZE).take(COMPARED).zip(1..);
    head.len() >= SIZE && records.all(|(record, place)| Record::new(record).is_sound(place))
}

/// The unit in which requests often begin where the one before ended, if only one unit makes them.
fn address_unit(head: &[u8]) -> Option<u64> {
    let records: Vec<_> = head.chunks_exact(SIZE).map(Record::new).collect();
    let mut votes = ADDRESS_UNITS.map(|unit| {
        let is_sequential = |pair: &&[Record]| {
            let (step, bytes) = (pair[1].id.wrapping_sub(pair[0].id), pair[0].bytes);
            bytes > 0 && bytes % SECTOR == 0 && step.checked_mul(unit) == Some(bytes)
        };
        (records.windows(2).filter(is_sequential).count(), unit)
    });
    votes.sort_unstable();
    let [_, (fewer, _), (most, unit)] = votes;
    (most > 4 * fewer && most > records.len() / 1000).then_some(unit)
}

pub struct Oracle {
    records: Records,
    address_unit: u64,
    is_inferred: bool,
}

impl Oracle {
    pub fn new(head: &[u8], bytes: Box<dyn Read>, given: Option<u64>) -> Result<Self> {
        let address_unit = given.or_else(|| address_unit(head)).context(
            "is libCacheSim's oracleGeneral, and its first requests do not show what its ids count\n  \
             If they are addresses on a disk, give their unit, as in --address-unit 512.",
        )?;
        Ok(Self {
            records: Records::new(bytes),
            address_unit,
            is_inferred: given.is_none(),
        })
    }
}

impl Source for Oracle {
    fn format(&self) -> Format {
        Format::OracleGeneral
    }

    fn next(&mut self, _: &mut Unit) -> Result<Option<Entry>> {
        let mut record = [0; SIZE];
        if !self.records.begin(&mut record)? {
            return Ok(None);
        }
        let (record, count) = (Record::new(&record), self.records.count);
        ensure!(
            record.is_sound(0),
            "record {count}: is damaged, or is not oracleGeneral"
        );
        let start = record.id.saturating_mul(self.address_unit);
        let is_write = (record.bytes > 0).then_some(false);
        Ok(Some(Entry::access(is_write, start, record.bytes)))
    }

    fn position(&self) -> u64 {
        self.records.count
    }

    fn assumptions(&self) -> Vec<String> {
        let said = format!(
            "The ids were taken as addresses in units of {}, in which many requests are sequential; --address-unit gives another.",
            text::size(self.address_unit)
        );
        self.is_inferred.then_some(said).into_iter().collect()
    }
}
