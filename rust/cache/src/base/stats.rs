// SPDX-License-Identifier: GPL-2.0

//! Counters and gauges.

use super::{member::Locked, waiters::ReqId, waiters::SLOTS, Cause, Platform};

/// Something that a device counts or measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)] // Each is described with its sysfs file, in docs/reference.md.
pub enum Stat {
    ReadHits,
    ReadMisses,
    WriteHits,
    WriteMisses,
    Evictions,
    ReadaheadIssued,
    ReadaheadHits,
    ReadaheadWasted,
    Bypassed,
    WritebackEvict,
    WritebackAge,
    WritebackPressure,
    WritebackFlush,
    WritebackMode,
    BackingReads,
    BackingWrites,
    BackingReadBytes,
    BackingWriteBytes,
    Flushes,
    ReadErrors,
    WriteErrors,
    WaitsBusy,
    WaitsFree,
    Handoffs,
    BdflushWakeups,
    // The gauges, which are worked out when they are read.
    BuffersFree,
    BuffersClean,
    BuffersDirty,
    BuffersLocked,
    BuffersShared,
}

impl From<Cause> for Stat {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Evict => Self::WritebackEvict,
            Cause::Age => Self::WritebackAge,
            Cause::Pressure => Self::WritebackPressure,
            Cause::Flush => Self::WritebackFlush,
            Cause::Mode => Self::WritebackMode,
        }
    }
}

/// Whether the store has all of a device's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It has.
    Clean,
    /// Some is yet to be written.
    Dirty,
    /// It refused a write or a flush, and has not made up for it.
    Failing,
}

/// Dirty data that was given up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss {
    /// The buffers that held it.
    pub buffers: u32,
    /// Its length.
    pub bytes: u64,
}

/// Every [`Stat`] that is not a gauge.
#[derive(Default)]
pub(super) struct Counters([u64; Stat::BuffersFree as usize]);

impl Counters {
    pub(super) fn add(&mut self, stat: Stat, amount: u64) {
        if let Some(counter) = self.0.get_mut(stat as usize) {
            *counter = counter.wrapping_add(amount);
        }
    }
}

impl<P: Platform> Locked<'_, P> {
    pub(super) fn count(&mut self, stat: Stat) {
        self.dev.counters.add(stat, 1);
    }

    pub(super) fn stat(&self, stat: Stat) -> u64 {
        let dev = &*self.dev;
        let locked = (dev.held + dev.io.filling + dev.io.cleaning).min(dev.owned);
        let dirty = dev.dirty.count.saturating_sub(dev.io.cleaning);
        let dirty = dirty.min(dev.owned - locked);
        match stat {
            Stat::BuffersFree => self.pool.free.len().into(),
            Stat::BuffersClean => (dev.owned - locked - dirty).into(),
            Stat::BuffersDirty => dirty.into(),
            Stat::BuffersLocked => locked.into(),
            Stat::BuffersShared => self.shared_buffers() as u64,
            _ => dev.counters.0.get(stat as usize).copied().unwrap_or(0),
        }
    }

    /// Counts the buffers in contention, by the first contended waiter of each.
    fn shared_buffers(&self) -> usize {
        let waiters = &self.dev.waiters;
        let leads = |&id: &ReqId| {
            self.incore(waiters[id].block).is_some_and(|buf| {
                let mut queue = waiters.iter(buf.waiters());
                queue.find(|&other| waiters[other].contended) == Some(id)
            })
        };
        let contended = (0..SLOTS).map(ReqId).filter(|&id| waiters[id].contended);
        contended.filter(leads).count()
    }

    pub(super) fn health(&self) -> Health {
        if self.dev.failing {
            Health::Failing
        } else if self.dev.dirty.count > 0 {
            Health::Dirty
        } else {
            Health::Clean
        }
    }
}
