// SPDX-License-Identifier: GPL-2.0

//! The scheduler: what runs before every unlock, and which request runs next.
//!
//! An operation only changes state. It does not know whom that may have unblocked, so whoever holds
//! the lock calls [`schedule`](Locked::schedule) last, and no wake-up can be lost.

use super::{
    base::ops::{Flags, Op, Payer},
    buffer::platform::{Bio, Daemons, Platform},
    parts::{
        admission::Class,
        waiters::{ReqId, Wake},
    },
    Locked,
};

impl<P: Platform> Locked<'_, P> {
    /// Does whatever has become possible.
    #[inline(always)]
    pub(crate) fn schedule(&mut self) {
        self.unblock();
        self.wake_worker_if_needed();
    }

    /// The first half, for a thread that may do some of the worker's work itself.
    #[inline(always)]
    pub(crate) fn unblock(&mut self) {
        self.dev.searching = false;
        let dev = &*self.dev;
        let waiting =
            self.has_free_waiters() || dev.throttle.has_waiters() || !dev.rounds.is_idle();
        if waiting || dev.failing || self.has_failures() {
            self.serve_waiters();
        }
    }

    #[inline(never)]
    fn serve_waiters(&mut self) {
        self.serve_free_waiters();
        self.serve_throttled_writers();
        if !self.dev.rounds.is_idle() {
            self.advance_flush_rounds();
        }
        self.review_health();
    }

    /// Ends the rounds of `bflush` that owe nothing more, and closes one that a flush has joined.
    fn advance_flush_rounds(&mut self) {
        let dev = &mut *self.dev;
        while !dev.rounds.is_idle() {
            let first = !dev.rounds.is_flushing();
            if dev.rounds.close(P::now_ms()) {
                dev.io.trust_store();
                if first {
                    dev.writeback.restart();
                }
            } else if let Some(closed_ms) = dev.rounds.end(&mut dev.waiters) {
                dev.debt.paid(closed_ms, P::now_ms(), dev.settings.flush_ms);
                dev.writeback.restart();
            } else {
                break;
            }
        }
    }

    #[inline(always)]
    pub(super) fn wake_worker_if_needed(&mut self) {
        if !self.dev.working && self.has_work() {
            self.dev.working = true;
            self.dev.daemons.wake_worker();
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.any_ready() || self.dev.searching || self.can_take_backlog() || self.has_commands()
    }

    /// Whether the worker has more to do. If not it must rest, and will be woken.
    pub(crate) fn worker_goes_on(&mut self, has_commands: bool) -> bool {
        self.dev.working = has_commands || self.has_work();
        self.dev.working
    }

    /// Gives a new bio a slot, or leaves it in the backlog.
    #[inline(always)]
    pub(crate) fn admit(&mut self, bio: P::Bio) -> Option<(ReqId, P::Bio)> {
        let class = Class::of(bio.op(), bio.flags());
        let bio = self.dev.admission.admit(bio, class)?;
        self.occupy(bio)
    }

    #[inline(always)]
    fn occupy(&mut self, bio: P::Bio) -> Option<(ReqId, P::Bio)> {
        let id = self.dev.waiters.occupy()?;
        self.dev.waiters.set_flags(id, bio.flags());
        if bio.op() == Op::Read {
            self.dev.streams.company.note_reader(bio.flags().reader);
            if bio.flags().payer != Payer::NOBODY {
                self.dev.dispatch.note_reader(bio.flags());
            }
        }
        Some((id, bio))
    }

    pub(crate) fn can_take_backlog(&self) -> bool {
        self.dev.admission.has_next()
    }

    /// Gives the oldest bio in a backlog a slot, if there is one.
    pub(crate) fn take_backlog(&mut self) -> Option<(ReqId, P::Bio)> {
        let bio = self.dev.admission.take_next()?;
        self.occupy(bio)
    }

    /// Frees the slot of a request that is over.
    #[inline(always)]
    pub(crate) fn retire_request(&mut self, id: ReqId, op: Op, flags: Flags) {
        self.dev.waiters.vacate(id);
        self.dev.admission.release(Class::of(op, flags));
    }

    /// Has the worker carry on with a request that is on no queue.
    pub(crate) fn make_ready(&mut self, id: ReqId) {
        self.dev.waiters.wake(id, Wake::Done);
    }

    pub(crate) fn any_ready(&self) -> bool {
        self.dev.waiters.any_ready()
    }

    pub(crate) fn first_ready(&self) -> Option<ReqId> {
        self.dev.waiters.first_ready()
    }

    #[inline(always)]
    pub(crate) fn next_ready(&mut self) -> Option<(ReqId, Wake)> {
        self.dev.waiters.next_ready()
    }

    pub(crate) fn doubt_store(&mut self) {
        self.dev.store_flush.note_write();
    }

    pub(crate) fn has_requests(&self) -> bool {
        !self.dev.admission.is_empty()
    }

    /// Whether the device has neither a request nor I/O in progress.
    pub(crate) fn is_idle(&self) -> bool {
        let dev = &*self.dev;
        dev.admission.is_empty()
            && dev.io.filling() + dev.io.cleaning() == 0
            && !dev.store_flush.is_in_flight()
    }
}
