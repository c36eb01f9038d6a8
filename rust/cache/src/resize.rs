// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a cache while it is in use.
//!
//! Growing publishes a longer table and then enlists the new buffers. Shrinking lowers `nbuf`
//! first, and then empties and retires each buffer past it (`bio::shrink`). The shorter table is
//! published when the last has gone.

use core::ops::Range;

use super::{
    base::{limits::STRETCH, units::BufId},
    bio::{Common, History},
    buffer::{header::Headers, table::Table},
    cache::Core,
    Cache, Lock, NoMemory, Platform, MAX_BUFFERS, MIN_BUFFERS,
};

/// Why a cache kept its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResizeError {
    /// Memory ran out.
    NoMemory,
    /// Some buffers did not come free, and the caller stopped waiting for them.
    GaveUp,
}

impl From<NoMemory> for ResizeError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// How many blocks a shrink moves in one hold of the lock. Each is a copy.
pub(super) const MOVES: u32 = 16;

/// A shrink's way round the buffers that are leaving.
struct Shrink {
    leaving: Range<u32>,
    next: u32,
    /// How many it has looked at since it last retired one.
    in_vain: u32,
}

impl<P: Platform> Core<P> {
    /// Takes a shrink a stretch further. Returns `false` if it is over or must wait.
    fn shrink(&mut self, shrink: &mut Shrink) -> bool {
        let mut budget = STRETCH;
        while budget > 0 {
            let Common { table, pool, .. } = &mut self.common;
            let excess = pool.excess();
            if excess == 0 || shrink.in_vain as usize > shrink.leaving.len() {
                return false;
            }
            budget -= 1;
            if !pool.stock_spare(&**table) {
                let mut yielded = false;
                self.each_then_schedule(|cache| yielded = yielded || cache.yield_to_shrink());
                if !yielded {
                    return false;
                }
                continue;
            }
            if !shrink.leaving.contains(&shrink.next) {
                shrink.next = shrink.leaving.start;
            }
            self.pass_on(BufId(shrink.next));
            shrink.next += 1;
            shrink.in_vain += 1;
            if self.common.pool.excess() < excess {
                shrink.in_vain = 0;
                budget = budget.saturating_sub(STRETCH / MOVES);
            }
        }
        true
    }

    pub(super) fn return_spare(&mut self) {
        let Common { table, pool, .. } = &mut self.common;
        if let Some(spare) = pool.take_spare().and_then(|id| table.get(id)) {
            pool.give_back(&**table, spare);
        }
        self.each_then_schedule(|_| ());
    }
}

impl<P: Platform> Cache<P> {
    /// Changes the number of buffers, held to the limits. Calls must not overlap. Growing also
    /// brings back the buffers that were reclaimed.
    ///
    /// While a shrink waits for buffers it calls `wait` with their number. That pauses and returns
    /// `true`, or returns `false` to undo the shrink.
    pub fn resize(&self, nbuf: u32, wait: impl FnMut(u32) -> bool) -> Result<(), ResizeError> {
        let nbuf = nbuf.clamp(MIN_BUFFERS, MAX_BUFFERS);
        let (before, old) = (self.nbuf(), self.core.lock().common.table.clone());
        if nbuf == before {
            return Ok(());
        }
        let table = P::share(Table::new(old.block_size, nbuf, Some(&old))?)?;
        let mut history = History::new(nbuf)?;

        if nbuf > before {
            while self.present() < before {
                self.regrow(self.new_data()?);
            }
            self.publish(&table);
            self.fit_buckets(nbuf);
            self.core.lock().common.pool.set_capacity(nbuf);
            self.set_nbuf(before..nbuf, nbuf);
        } else {
            let present = self.present();
            let staying = nbuf.min(present);
            self.set_nbuf(staying..present, staying);
            if !self.retire(staying..before, wait) {
                self.set_nbuf(staying..present, present);
                return Err(ResizeError::GaveUp);
            }
            self.core.lock().common.pool.set_capacity(nbuf);
            self.fit_buckets(nbuf);
            self.publish(&table);
        }
        core::mem::swap(&mut self.core.lock().common.history, &mut history);
        self.make_reserves();
        Ok(())
    }

    /// Retires the buffers that are `leaving`, unless `wait` gives up.
    fn retire(&self, leaving: Range<u32>, mut wait: impl FnMut(u32) -> bool) -> bool {
        let mut shrink = Shrink {
            next: leaving.start,
            leaving,
            in_vain: 0,
        };
        let retired = loop {
            shrink.in_vain = 0;
            self.in_stretches(|core| core.shrink(&mut shrink));
            let left = self.core.lock().common.pool.excess();
            if left == 0 || !wait(left) {
                break left == 0;
            }
        };
        self.core.lock().return_spare();
        retired
    }

    /// Sets `nbuf`, which moves the unassigned ones of the `affected` buffers into or out of the cache.
    pub(super) fn set_nbuf(&self, mut affected: Range<u32>, nbuf: u32) {
        self.in_stretches(|core| {
            let Common { table, pool, .. } = &mut core.common;
            pool.set_size(nbuf, pool.devices());
            let stretch = affected.by_ref().take(STRETCH as usize);
            for buf in stretch.filter_map(|index| table.get(BufId(index))) {
                pool.review(&**table, buf);
            }
            core.each_then_schedule(|_| ());
            !affected.is_empty()
        });
    }

    pub(super) fn fit_buckets(&self, nbuf: u32) {
        self.in_stretches(|core| (0..STRETCH).all(|_| core.common.table.step_buckets(nbuf)));
    }

    /// The caller keeps the old table alive, so that it is not freed under a lock.
    fn publish(&self, table: &P::Shared<Table<P>>) {
        let mut core = self.core.lock();
        table.inherit_buckets(&core.common.table);
        core.common.table = table.clone();
        drop(core);
        self.lanes.publish(table);
    }
}
