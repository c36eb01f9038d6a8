// SPDX-License-Identifier: GPL-2.0

//! Checks a cache's invariants by looking at everything. For tests: it is far from O(1).

use super::{
    buf::{Buf, Mark, Place},
    list::{Links, List},
    member::Locked,
    units::{BufId, Key},
    Cache, Lock, Platform,
};

type Verdict = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    holds.then_some(()).ok_or(otherwise)
}

impl<P: Platform> Cache<P> {
    /// Names an invariant that does not hold. No hit may be in progress.
    pub fn audit(&self) -> Verdict {
        let mut core = self.core.lock();
        let (table, pool) = (&*core.table, &core.pool);
        let all = || (0..table.capacity()).filter_map(|index| table.get(BufId(index)));
        let placed = |place| all().filter(|buf| buf.place() == place).count() as u32;
        for buf in all() {
            let assigned = !matches!(buf.place(), Place::Free | Place::Retired);
            require(
                assigned == (buf.key() != Key::NONE),
                "a key on an unassigned buffer",
            )?;
            let found = table.find(buf.key()).map(|found| found.id);
            require(
                !assigned || found == Some(buf.id),
                "a block with two buffers, or unhashed",
            )?;
            let state = buf.state.get();
            let empty = state.valid().is_empty() && !state.is_busy() && buf.waiters().is_empty();
            require(assigned || empty, "an unassigned buffer in use")?;
        }
        require(
            placed(Place::Free) == pool.free.len(),
            "the free list's length",
        )?;
        require(
            table.capacity() - placed(Place::Retired) == pool.enlisted,
            "the enlisted count",
        )?;

        let mut verdict = Ok(());
        core.with_each(|cache| verdict = verdict.and(cache.audit()));
        verdict
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    fn buffers(&self) -> impl Iterator<Item = Buf<'a>> + '_ {
        let all = (0..self.table.capacity()).filter_map(|index| self.buf(index));
        all.filter(|buf| buf.key().seat() == self.dev.seat)
    }

    fn tally(&self, test: impl Fn(Buf<'a>) -> bool) -> u32 {
        self.buffers().filter(|&buf| test(buf)).count() as u32
    }

    /// Whether `list` has exactly the device's buffers that pass `test`.
    fn lists(&self, list: List, links: impl Links<'a>, test: impl Fn(Buf<'a>) -> bool) -> bool {
        let members = list.iter(links).take(list.len() as usize + 1);
        let passing = members.map_while(|index| self.buf(index).filter(|&buf| test(buf)));
        passing.count() as u32 == list.len() && self.tally(test) == list.len()
    }

    fn audit(&self) -> Verdict {
        let (order, dirty) = (&self.dev.order, &self.dev.dirty);
        self.buffers().try_for_each(|buf| self.audit_buffer(buf))?;
        for (list, place) in [
            (order.cold, Place::Cold),
            (order.hot, Place::Hot),
            (order.condemned, Place::Condemned),
        ] {
            let here = |buf: Buf<'_>| buf.place() == place;
            require(
                self.lists(list, self.table().order_links(), here),
                "an order list",
            )?;
        }
        for (list, failed) in [(dirty.delayed, false), (dirty.retries, true)] {
            let here = |buf: Buf<'_>| buf.is(Mark::Delayed) && buf.is(Mark::Failed) == failed;
            require(
                self.lists(list, self.table().dirty_links(), here),
                "a dirty list",
            )?;
        }
        let is_dirty = |buf: Buf<'_>| buf.state.get().is_dirty();
        let is_owed = |buf| is_dirty(buf) && self.dev.flushes.is_owed(buf);
        let pending = self.tally(|buf| buf.is(Mark::Delayed) || buf.is(Mark::Due));
        require(self.tally(|_| true) == self.dev.owned, "the owned count")?;
        require(self.tally(is_dirty) == dirty.count, "the dirty count")?;
        require(
            pending + self.dev.io.cleaning == dirty.count,
            "a dirty buffer nobody will write",
        )?;
        require(
            self.tally(|buf| buf.is(Mark::Failed)) == dirty.failed,
            "the failed count",
        )?;
        require(
            self.tally(is_owed) == self.dev.flushes.owed,
            "what the flush owes",
        )?;
        require(
            self.dev.working || !self.has_work(),
            "work without a worker",
        )
    }

    fn audit_buffer(&self, buf: Buf<'a>) -> Verdict {
        let (state, waiters) = (buf.state.get(), &self.dev.waiters);
        require(
            state.valid().covers(state.dirty()),
            "a dirty sector that is not valid",
        )?;
        let awaited = !buf.waiters().is_empty() || buf.is(Mark::Due);
        let out = matches!(buf.place(), Place::Aside | Place::Condemned);
        require(
            !(awaited || out) || state.is_wanted(),
            "a release that would go unheard",
        )?;
        require(!awaited || state.is_busy(), "a lost wake-up")?;
        let stuck = buf.place() == Place::Aside && !state.is_busy() && !buf.is(Mark::Failed);
        require(!stuck, "a buffer that fell out of the order")?;
        let writable = buf.is(Mark::Delayed) && !buf.is(Mark::Failed);
        require(
            buf.place() != Place::Condemned || writable,
            "a condemned buffer to not write",
        )?;
        let mut queue = waiters.iter(buf.waiters());
        require(
            queue.all(|id| waiters[id].block == buf.block()),
            "a wanted buffer was recycled",
        )
    }
}
