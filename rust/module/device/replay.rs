// SPDX-License-Identifier: GPL-2.0

//! A device as what its log is replayed to. That goes through the cache, which sorts the writes and
//! knows how to make them safe on any store.

use kernel::prelude::*;

use super::Device;
use crate::{
    cache::{Change, Extent, Op, Outcome, Region, Target, SECTOR_SIZE},
    refusal::outcome_of,
    sys::{
        block::{bio::Bio, own},
        mm::segments::Segments,
        system::is_killed,
    },
};

/// The most sectors in a write, whose data can begin anywhere in a page, and in a zeroing or a discard.
const WRITE_SECTORS: usize = Segments::MAX_BYTES / 2 / SECTOR_SIZE;
const RANGE_SECTORS: usize = 2 << 20;

pub(super) struct Replay<'a> {
    pub(super) device: &'a Device,
    pub(super) name: &'a [u8],
}

/// Calls `each` on pieces of `extent`, unless the caller is killed.
fn in_pieces(extent: Extent, sectors: usize, each: impl Fn(Extent) -> Result) -> Result {
    (extent.start..extent.end)
        .step_by(sectors)
        .try_for_each(|start| {
            let end = extent.end.min(start.saturating_add(sectors as u64));
            match is_killed() {
                true => Err(EINTR),
                false => each(Extent { start, end }),
            }
        })
}

impl Replay<'_> {
    fn submit(&self) -> impl FnOnce(Bio) + '_ {
        |bio| self.device.cache.submit_unlogged(bio, self.device)
    }

    fn write(&self, extent: Extent, data: &[u8]) -> Result {
        in_pieces(extent, WRITE_SECTORS, |piece| {
            let from = (piece.start - extent.start) as usize * SECTOR_SIZE;
            let bytes = data.get(from..from + piece.bytes() as usize).ok_or(EIO)?;
            let source = Segments::source(Default::default(), bytes)?;
            own::transfer(source, piece.start, self.submit())
        })
    }

    fn write_zeroes(&self, extent: Extent) -> Result {
        in_pieces(extent, WRITE_SECTORS, |piece| {
            let zeroes = Segments::zeroes(piece.bytes() as usize)?;
            own::transfer(zeroes, piece.start, self.submit())
        })
    }

    fn clear(&self, op: Op, extent: Extent) -> Result {
        in_pieces(extent, RANGE_SECTORS, |piece| {
            match own::range(op, piece, self.submit()) {
                Err(_) if op == Op::Zero => self.write_zeroes(piece),
                // Nothing is promised of discarded sectors, so a store may refuse that.
                _ => Ok(()),
            }
        })
    }
}

impl Target for Replay<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }

    fn region(&self) -> Region {
        let (offset, bytes) = (self.device.store.offset, self.device.store.size());
        Region { offset, bytes }
    }

    fn differs_from_file(&self, path: &[u8]) -> bool {
        self.device.store.backend().differs_from_file(path)
    }

    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
        let sink = Segments::sink(Default::default(), block);
        outcome_of(sink.and_then(|sink| own::transfer(sink, sector, self.submit())))
    }

    fn apply(&mut self, Change { op, extent, data }: Change<'_>) -> Outcome {
        outcome_of(match op {
            Op::Write => self.write(extent, data),
            _ => self.clear(op, extent),
        })
    }

    fn flush(&mut self) -> Outcome {
        outcome_of(self.device.submit_unlogged(Op::Write, true))
    }
}
