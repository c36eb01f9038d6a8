// SPDX-License-Identifier: GPL-2.0

//! How much of a trace is replayed as it was, and owning up to the rest.

use v6blk_cache::Op;

use super::{access::Access, formats::Format};

#[derive(Clone, Copy, PartialEq)]
pub enum Fidelity {
    /// Writes are taken as reads, and the rest is skipped.
    Reads,
    /// What a program can ask of a device: writes, flushes, and FUA with a flush after it.
    Writes,
    /// Writes, flushes, FUA and discards are all as they were.
    All,
}

/// What a trace has had besides reads.
#[derive(Default)]
pub struct Census {
    writes: u64,
    flushes: u64,
    fua_writes: u64,
    discards: u64,
}

impl Census {
    /// Counts a request, and gives what is replayed for it.
    pub fn admit(&mut self, access: Access, fidelity: Fidelity) -> Option<Access> {
        self.writes += u64::from(access.op == Op::Write && access.is_transfer());
        self.flushes += u64::from(access.preflush);
        self.fua_writes += u64::from(access.fua);
        self.discards += u64::from(access.op == Op::Discard);
        match fidelity {
            Fidelity::Reads => access.is_transfer().then_some(Access {
                op: Op::Read,
                preflush: false,
                fua: false,
                ..access
            }),
            Fidelity::Writes if access.op == Op::Discard => None,
            Fidelity::Writes | Fidelity::All => Some(access),
        }
    }

    /// Where the replay differs from what happened, or may.
    pub fn assumptions(&self, fidelity: Fidelity, format: Format) -> Vec<String> {
        let Self {
            writes,
            flushes,
            fua_writes,
            discards,
        } = *self;
        let (name, keeps_writes) = (format.name(), fidelity != Fidelity::Reads);
        let has_writes = keeps_writes && writes > 0;
        let all = [
            (!keeps_writes && writes + flushes > 0).then(|| {
                format!("{writes} writes were taken as reads, and {flushes} flushes were left out; --write keeps both.")
            }),
            (has_writes && flushes + fua_writes == 0).then(|| {
                let cause = match format.records_flushes() {
                    true => "The trace has".into(),
                    false => format!("The format {name} records"),
                };
                format!("{cause} no flushes. A program that syncs gains less from a cache than this shows.")
            }),
            (has_writes && flushes > 0 && format != Format::Blkparse)
                .then(|| format!("The format {name} does not record FUA, so no write was taken to have it.")),
            (fidelity == Fidelity::Writes && fua_writes > 0).then(|| {
                format!("{fua_writes} FUA writes were made with O_DSYNC, which adds a flush to each.")
            }),
            (fidelity != Fidelity::All && discards > 0)
                .then(|| format!("{discards} discards were left out.")),
        ];
        all.into_iter().flatten().collect()
    }
}
