// SPDX-License-Identifier: GPL-2.0

//! Checks a cache's invariants by looking at everything. For tests: it is far from O(1).

use super::{
    base::units::{BufId, Key},
    bio::{require, Verdict},
    buffer::header::Headers,
    parts::{
        order::{place, Place},
        waiters::has_waiters,
    },
    Cache, Lock, Platform,
};

impl<P: Platform> Cache<P> {
    /// Names an invariant that does not hold. No hit may be in progress.
    pub fn audit(&self) -> Verdict {
        let mut core = self.core.lock();
        let (table, pool) = (&*core.common.table, &core.common.pool);
        let (mut free, mut enlisted) = (0, 0);
        for buf in (0..).map_while(|index| table.get(BufId(index))) {
            free += u32::from(place(buf) == Place::Free);
            enlisted += u32::from(place(buf) != Place::Retired);
            let assigned =
                !matches!(place(buf), Place::Free | Place::Retired) && pool.spare() != Some(buf.id);
            require(
                assigned == (buf.key() != Key::NONE),
                "a key on an unassigned buffer",
            )?;
            require(
                !assigned
                    || buf.state.get().is_orphan()
                    || table.find(buf.key()).map(|found| found.id) == Some(buf.id),
                "a block with two buffers, or unhashed",
            )?;
            let state = buf.state.get();
            let empty = state.valid().is_empty() && !state.is_busy() && !has_waiters(buf);
            require(assigned || empty, "an unassigned buffer in use")?;
        }
        require(free == pool.free(), "the free list's length")?;
        require(enlisted == pool.enlisted(), "the enlisted count")?;

        let mut verdict = Ok(());
        core.each_then_schedule(|cache| verdict = verdict.and(cache.audit()));
        verdict
    }
}
