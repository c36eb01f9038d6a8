// SPDX-License-Identifier: GPL-2.0

//! Checks one device against the table of states in `buffer::header`. For tests: it looks at every
//! buffer.

use super::{
    base::{limits::ROUNDS, units::BufId},
    buffer::{header::Buf, platform::Platform},
    parts::{
        dirty::{has_failed, status, Status},
        index::{set_of, Set},
        order::{place, Place},
        waiters::has_waiters,
    },
    Locked,
};

/// Names an invariant that does not hold.
pub(crate) type Verdict = Result<(), &'static str>;

pub(crate) fn require(holds: bool, otherwise: &'static str) -> Verdict {
    holds.then_some(()).ok_or(otherwise)
}

impl<'a, P: Platform> Locked<'a, P> {
    fn buffers(&self) -> impl Iterator<Item = Buf<'a>> + '_ {
        let all = (0..).map_while(|index| self.buf(BufId(index)));
        all.filter(|&buf| self.owns(buf))
    }

    pub(crate) fn audit(&self) -> Verdict {
        let (dev, table) = (&*self.dev, self.table());
        let (mut places, mut statuses, mut delayed) = ([0; 8], [0; 4], [0; 2]);
        let (mut failed, mut rounds) = (0, [0; ROUNDS as usize]);
        for buf in self.buffers() {
            self.audit_buffer(buf)?;
            let tally =
                |counts: &mut [u32], at| counts.get_mut(at).into_iter().for_each(|n| *n += 1);
            tally(&mut places, place(buf) as usize);
            tally(&mut statuses, status(buf) as usize);
            if status(buf) == Status::Delayed {
                tally(&mut delayed, has_failed(buf).into());
            }
            failed += u32::from(has_failed(buf));
            if status(buf) != Status::Clean {
                tally(&mut rounds, buf.state.get().round().into());
            }
        }
        let at = |counts: &[u32], index| counts.get(index).copied().unwrap_or(0);
        let (owned, [clean, .., writing]) = (places.iter().sum(), statuses);
        let order_is_sound = dev
            .order
            .is_sound(table, |place| at(&places, place as usize));
        require(order_is_sound, "an order list")?;
        let dirty_is_sound = dev
            .dirty
            .is_sound(table, |failed| at(&delayed, failed.into()));
        require(dirty_is_sound, "a dirty list")?;
        require(self.owned() == owned, "the owned count")?;
        require(dev.dirty.count() == owned - clean, "the dirty count")?;
        require(
            dev.io.cleaning() == writing,
            "a dirty buffer nobody will write",
        )?;
        let striped = dev.stripes.total(self.block_size().block_after(dev.whole));
        require(striped == dev.dirty.count(), "the stripes")?;
        require(dev.dirty.failed() == failed, "the failed count")?;
        require(dev.rounds.is_sound(&rounds), "what the flushes owe")?;
        require(dev.working || !self.has_work(), "work without a worker")
    }

    fn audit_buffer(&self, buf: Buf<'a>) -> Verdict {
        let (state, waiters) = (buf.state.get(), &self.dev.waiters);
        require(
            state.valid().covers(state.dirty()),
            "a dirty sector that is not valid",
        )?;
        require(
            state.is_dirty() == (status(buf) != Status::Clean),
            "a status that its sectors belie",
        )?;
        let awaited = has_waiters(buf) || status(buf) == Status::Due;
        let out = place(buf) == Place::Isolated && !state.is_dirty();
        require(
            !(awaited || out || state.is_orphan()) || state.is_wanted(),
            "a release that would go unheard",
        )?;
        require(!awaited || state.is_busy(), "a lost wake-up")?;
        let stuck = place(buf) == Place::Isolated && !state.is_busy() && !has_failed(buf);
        require(!stuck, "a buffer that fell out of the order")?;
        let writable = status(buf) == Status::Delayed && !has_failed(buf);
        require(
            place(buf) != Place::Reclaim || writable,
            "a buffer to reclaim that is not to be written",
        )?;
        let has_data = !state.valid().is_empty() || state.is_filling();
        let filed = match set_of(buf) {
            None => !has_data || state.is_orphan(),
            Some(set) => (set == Set::Delayed) == writable && !state.is_orphan(),
        };
        require(
            filed && self.dev.index.is_sound(self.table(), buf),
            "the index",
        )?;
        require(
            waiters.of(buf).all(|id| waiters[id].block == buf.block()),
            "a wanted buffer was recycled",
        )
    }
}
