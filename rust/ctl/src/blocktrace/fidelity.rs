// SPDX-License-Identifier: GPL-2.0

//! How much of a trace is replayed as it was, and owning up to the rest.

use v6blk_cache::Op;

use super::{access::Access, format::Format, message::Message};

#[derive(Clone, Copy, PartialEq)]
pub enum Fidelity {
    /// Writes are taken as reads, and the rest is skipped.
    Reads,
    /// What a program can ask of a device: writes, flushes, FUA with a flush after it, and
    /// discards if the device takes them.
    Writes { discards: bool },
    /// Writes, flushes, FUA and discards are all as they were. So are times and completions, where
    /// the trace has both. On a disk that hides its flushes, every write has FUA: it was durable
    /// when it ended, and the program may have counted on that.
    All,
}

/// What a trace has had besides reads.
#[derive(Default)]
pub struct Census {
    writes: u64,
    flushes: u64,
    fua_writes: u64,
    discards: u64,
    zeroings: u64,
    lost: u64,
    lacks_write_cache: bool,
}

/// The note for a trace whose tracer lost events, if it did.
pub fn gaps(lost: u64) -> Option<String> {
    (lost > 0).then(|| {
        format!("At least {lost} events were lost while the trace was made, so it has gaps.")
    })
}

impl Census {
    pub fn hear(&mut self, message: Message) {
        match message {
            Message::NoWriteCache => self.lacks_write_cache = true,
            Message::Lost(events) => self.lost = self.lost.saturating_add(events),
        }
    }

    /// Counts a request, and gives what is replayed for it.
    pub fn admit(&mut self, access: Access, fidelity: Fidelity) -> Option<Access> {
        let is_write = access.op == Op::Write && access.is_transfer();
        self.writes += u64::from(is_write);
        self.flushes += u64::from(access.preflush);
        self.fua_writes += u64::from(access.fua);
        self.discards += u64::from(access.op == Op::Discard);
        self.zeroings += u64::from(access.op == Op::Zero);
        match fidelity {
            Fidelity::Reads => access.is_transfer().then_some(Access {
                op: Op::Read,
                preflush: false,
                fua: false,
                ..access
            }),
            Fidelity::Writes { discards: false } if access.op == Op::Discard => None,
            Fidelity::All if self.lacks_write_cache && is_write => Some(Access {
                fua: true,
                ..access
            }),
            Fidelity::Writes { .. } | Fidelity::All => Some(access),
        }
    }

    /// Where the replay differs from what happened, or may.
    pub fn assumptions(&self, fidelity: Fidelity, format: Format) -> Vec<String> {
        let Self {
            writes,
            flushes,
            fua_writes,
            discards,
            zeroings,
            lost,
            lacks_write_cache,
        } = *self;
        let (name, keeps_writes) = (format.name(), fidelity != Fidelity::Reads);
        let has_writes = keeps_writes && writes > 0;
        let all = [
            gaps(lost),
            (!keeps_writes && writes + flushes > 0).then(|| {
                format!("{writes} writes were taken as reads, and {flushes} flushes were left out; --write keeps both.")
            }),
            (!keeps_writes && discards + zeroings > 0).then(|| {
                format!("{} discards and zeroings were left out; --write keeps them.", discards + zeroings)
            }),
            ((keeps_writes || format == Format::OracleGeneral) && !format.records_writes()).then(|| {
                format!("The format {name} records no writes, so every request was taken as a read.")
            }),
            (has_writes && flushes + fua_writes == 0).then(|| {
                let cause = match (format.records_flushes(), format.is_from_linux()) {
                    _ if lacks_write_cache => "The disk has no write cache, so Linux dropped all flushes before they could be traced".into(),
                    (_, true) => "The trace has no flushes, and Linux traces none for a disk without a write cache".into(),
                    (true, _) => "The trace has no flushes".into(),
                    _ => format!("The format {name} records no flushes"),
                };
                match lacks_write_cache && fidelity == Fidelity::All {
                    true => format!("{cause}. Every write is taken to be synced. If the program syncs less, a plain cache gains more than this shows, and a log adds less."),
                    false => format!("{cause}. A program that syncs gains less from a cache than this shows."),
                }
            }),
            (has_writes && flushes > 0 && !format.is_from_linux())
                .then(|| format!("The format {name} does not record FUA, so no write was taken to have it.")),
            (matches!(fidelity, Fidelity::Writes { .. }) && fua_writes > 0).then(|| {
                format!("{fua_writes} FUA writes were made with O_DSYNC, which adds a flush to each.")
            }),
            (fidelity == Fidelity::Writes { discards: false } && discards > 0)
                .then(|| format!("{discards} discards were left out, because the device takes none.")),
        ];
        all.into_iter().flatten().collect()
    }
}
