// SPDX-License-Identifier: GPL-2.0

//! What a device shows of itself.

use core::mem::take;

use super::{
    base::{
        limits::SLOTS,
        stats::{Counters, Health, Loss, Stat},
    },
    buffer::platform::Platform,
    parts::{
        curve::{Curve, Estimate},
        dirty::age_at,
        waiters::ReqId,
    },
    Locked,
};

impl<P: Platform> Locked<'_, P> {
    pub(crate) fn stat(&self, stat: Stat) -> u64 {
        let (dev, owned) = (&*self.dev, self.owned());
        // A buffer can be held twice, or be held and under I/O, so these are held to what there is.
        let locked = (dev.held + dev.io.filling() + dev.io.cleaning()).min(owned);
        let dirty = dev.dirty.count().saturating_sub(dev.io.cleaning());
        let dirty = dirty.min(owned - locked);
        match stat {
            Stat::BuffersFree => self.pool.free().into(),
            Stat::BuffersClean => (owned - locked - dirty).into(),
            Stat::BuffersDirty => dirty.into(),
            Stat::BuffersLocked => locked.into(),
            Stat::BuffersShared => self.shared_buffers() as u64,
            Stat::OldestDirtyMs => self.oldest_dirty_ms(),
            Stat::FlushEstimateMs => self.time_to_write_ms(0, 0),
            _ => dev.counters.get(stat),
        }
    }

    /// Of the buffers that have failed or are being written, only the first of each kind or transfer
    /// is looked at.
    fn oldest_dirty_ms(&self) -> u64 {
        let (dev, table) = (&*self.dev, self.table());
        let firsts = [
            dev.dirty.by_age(table).next(),
            dev.dirty.by_failure(table).next(),
        ];
        let candidates = firsts
            .into_iter()
            .flatten()
            .chain(dev.io.first_writes(table));
        let ages = candidates.map(|buf| age_at(buf, P::now_ms()));
        ages.max().unwrap_or(0).max(0) as u64
    }

    /// Counts the buffers in contention, by the first contended waiter of each.
    fn shared_buffers(&self) -> usize {
        let waiters = &self.dev.waiters;
        let leads = |&id: &ReqId| {
            self.incore(waiters[id].block).is_some_and(|buf| {
                waiters.of(buf).find(|&other| waiters[other].contended) == Some(id)
            })
        };
        let contended = (0..SLOTS).map(ReqId).filter(|&id| waiters[id].contended);
        contended.filter(leads).count()
    }

    pub(crate) fn reset_stats(&mut self) {
        self.dev.counters = Counters::default();
        self.dev.curve.iter_mut().for_each(Curve::reset);
    }

    /// Exchanges the curve for another, so that it can be freed outside the lock.
    pub(crate) fn swap_curve(&mut self, curve: &mut Option<Curve<P>>) {
        core::mem::swap(&mut self.dev.curve, curve);
    }

    pub(crate) fn estimate(&self) -> Option<Estimate> {
        self.dev.curve.as_ref().map(Curve::estimate)
    }

    pub(crate) fn health(&self) -> Health {
        if self.dev.failing {
            Health::Failing
        } else if self.dev.dirty.count() > 0 {
            Health::Dirty
        } else {
            Health::Clean
        }
    }

    pub(crate) fn take_loss(&mut self) -> Loss {
        take(&mut self.dev.dropped)
    }
}
