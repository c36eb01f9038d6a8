// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a cache while it is in use.
//!
//! Growing publishes a longer table and then enlists the new buffers. Shrinking lowers `nbuf`
//! first, after which `pass_on` writes and retires each buffer past it as it comes free; the shorter
//! table is published when the last has gone.

use core::ops::Range;

use super::{
    base::{limits::STRETCH, units::BufId},
    buffer::{header::Headers, table::Table},
    cache::Core,
    parts::order::Ghosts,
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

impl<P: Platform> Core<P> {
    /// Brings one buffer in line with `nbuf`.
    fn review(&mut self, id: BufId) {
        let (table, pool) = (&*self.common.table, &mut self.common.pool);
        if table.get(id).is_some_and(|buf| !pool.review(table, buf)) {
            self.pass_on(id);
        }
    }
}

impl<P: Platform> Cache<P> {
    /// Changes the number of buffers, held to the limits. Calls must not overlap.
    ///
    /// While a shrink waits for buffers it calls `wait` with their number. That pauses and returns
    /// `true`, or returns `false` to undo the shrink.
    pub fn resize(&self, nbuf: u32, mut wait: impl FnMut(u32) -> bool) -> Result<(), ResizeError> {
        let nbuf = nbuf.clamp(MIN_BUFFERS, MAX_BUFFERS);
        let (before, old) = (self.nbuf(), self.core.lock().common.table.clone());
        if nbuf == before {
            return Ok(());
        }
        let table = P::share(Table::new(old.block_size, nbuf, Some(&old))?)?;
        let mut ghosts = Ghosts::new(nbuf)?;

        if nbuf > before {
            self.publish(&table);
            self.fit_buckets(nbuf);
            self.set_nbuf(before..nbuf, nbuf);
        } else {
            self.set_nbuf(nbuf..before, nbuf);
            loop {
                let left = self.core.lock().common.pool.enlisted().saturating_sub(nbuf);
                if left == 0 {
                    break;
                }
                if !wait(left) {
                    self.set_nbuf(nbuf..before, before);
                    return Err(ResizeError::GaveUp);
                }
            }
            self.fit_buckets(nbuf);
            self.publish(&table);
        }
        core::mem::swap(&mut self.core.lock().common.ghosts, &mut ghosts);
        self.make_reserves();
        Ok(())
    }

    /// Sets `nbuf`, which moves the `affected` buffers into or out of the cache.
    pub(super) fn set_nbuf(&self, mut affected: Range<u32>, nbuf: u32) {
        self.in_stretches(|core| {
            let pool = &mut core.common.pool;
            pool.set_size(nbuf, pool.devices());
            let stretch = affected.by_ref().take(STRETCH as usize);
            stretch.for_each(|index| core.review(BufId(index)));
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
