// SPDX-License-Identifier: GPL-2.0

//! What `v6blkctl trace --json` prints, among whatever the traced command does.

use anyhow::{Context, Result};
use serde::Deserialize;
use v6blk_cache::Op;

use super::{
    access::{Access, Entry, SECTOR},
    rows::Row,
    units::Unit,
};
use crate::text;

#[derive(Deserialize)]
struct Event<'a> {
    event: &'a str,
    dev: u32,
    op: Option<&'a str>,
    block: Option<u64>,
    sector: Option<u64>,
    sectors: Option<u64>,
}

pub struct Lookups {
    /// That of the device that was traced, which the events do not give.
    pub block_size: u64,
}

impl Lookups {
    pub fn parse(&self, row: &Row, unit: &mut Unit) -> Result<Entry> {
        const KEY: &[u8] = b"\"event\"";
        if !row.line().windows(KEY.len()).any(|word| word == KEY) {
            return Ok(Entry::Other);
        }
        let event: Event<'_> = serde_json::from_slice(row.line())
            .ok()
            .context("is not one whole event in JSON, with its dev")?;
        unit.set_numbered("v6blk", event.dev);
        let look_up = |op| {
            let start = event
                .block
                .context("lacks its block")?
                .saturating_mul(self.block_size);
            Ok(Entry::Access(Access::new(op, start, self.block_size)))
        };
        let change = |op| {
            let (sector, sectors) = event
                .sector
                .zip(event.sectors)
                .context("lacks its sectors")?;
            Ok(Entry::from_kernel(
                Some(op),
                false,
                false,
                sector,
                sectors.saturating_mul(SECTOR),
            ))
        };
        match (event.event, event.op) {
            ("getblk", Some("read")) => look_up(Op::Read),
            ("getblk", Some("write")) => look_up(Op::Write),
            ("getblk", _) => Ok(Entry::Other),
            ("iodone", Some("discard")) => change(Op::Discard),
            ("iodone", Some("zero")) => change(Op::Zero),
            ("iodone", Some("flush")) | ("commit", _) => Ok(Entry::Access(Access::FLUSH)),
            _ => Ok(Entry::Nothing),
        }
    }

    pub fn assumption(&self) -> String {
        format!(
            "Each look-up was taken as a request of {}; --address-unit gives another block_size. \
             The store's flushes and the log's commits stand for the device's flushes, \
             and reads and writes that went around the cache are missing.",
            text::size(self.block_size)
        )
    }
}
