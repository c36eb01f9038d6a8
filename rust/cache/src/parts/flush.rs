// SPDX-License-Identifier: GPL-2.0

//! `bflush`, and the flush of the store that follows it.
//!
//! Both work in rounds. Requests that arrive during a round wait for the next, which serves them
//! all at once.
//!
//! A round of `bflush` must write the buffers that are dirty when it starts, and must not chase
//! those that become dirty later. Each buffer carries the *era* in which it became dirty, and a
//! round starts a new one, so what it owes is exactly the buffers of the era before. Rounds do not
//! overlap, so one bit tells the eras apart, and the cost depends on the dirty buffers alone.

use core::mem::take;

use super::{
    buf::{Buf, Mark},
    member::Locked,
    waiters::{Queue, ReqId, Wake},
    Errno, Outcome, Platform, Stat,
};

#[derive(Default)]
pub(super) struct Flushes {
    era: bool,
    /// How many buffers of the era before are still dirty, and have not failed in this round.
    pub(super) owed: u32,
    /// One of them has failed.
    fell_short: bool,
    this_round: Queue,
    next_round: Queue,

    /// The store is flushing, for these requests.
    at_store: Option<Queue>,
    for_store: Queue,
    /// The store has been written to since its last successful flush began.
    unflushed: bool,
    /// The store's last flush failed.
    failed: bool,
    /// `bdflush` wants it tried again.
    retrying: bool,

    /// The store's epoch, less 1. Each flush of the store begins a new one.
    epoch: u32,
    /// How many epochs before this one have yet to be made durable.
    open_epochs: u32,
    /// The latest open epoch in which something was written that is not in the cache.
    uncached: Option<u32>,
    /// A store was replaced with such writes, and no flush has said so yet.
    lost: bool,
    /// How often the store has been replaced.
    pub(super) generation: u32,
}

impl Flushes {
    /// Stamps a buffer that no round has to wait for yet.
    pub(super) fn stamp(&self, buf: Buf<'_>) {
        buf.mark(Mark::Era, self.era);
    }

    /// Tells the dirty buffers that this round waits for.
    pub(super) fn owed_test(&self) -> impl Fn(Buf<'_>) -> bool + Copy {
        let era = self.era;
        move |buf| buf.is(Mark::Era) != era
    }

    pub(super) fn is_owed(&self, buf: Buf<'_>) -> bool {
        self.owed_test()(buf)
    }

    /// Stops waiting for a dirty buffer, which has been `stored` or has failed.
    pub(super) fn strike_off(&mut self, buf: Buf<'_>, stored: bool) {
        if self.is_owed(buf) {
            self.owed = self.owed.saturating_sub(1);
            self.fell_short |= !stored;
        }
    }

    /// Notes a write that the store's next flush must cover.
    pub(super) fn store_written(&mut self) {
        self.unflushed = true;
    }

    fn is_open(&self, epoch: u32) -> bool {
        self.epoch.wrapping_sub(epoch) <= self.open_epochs
    }

    /// Notes that a buffer's data has gone to the store.
    pub(super) fn cleaned(&self, buf: Buf<'_>) {
        buf.dirtied_ms.set(self.epoch + 1);
    }

    /// Whether the store has taken a clean buffer's data but not flushed it.
    pub(super) fn is_unflushed(&self, buf: Buf<'_>) -> bool {
        let epoch = buf.dirtied_ms.get().checked_sub(1);
        epoch.is_some_and(|epoch| self.is_open(epoch))
    }

    /// Notes that a clean buffer's data leaves the cache.
    pub(super) fn evicted(&mut self, buf: Buf<'_>) {
        if self.is_unflushed(buf) {
            self.uncached = self.uncached.max(Some(buf.dirtied_ms.get() - 1));
        }
    }

    /// Notes a write that went around the cache.
    pub(super) fn written_around(&mut self) {
        self.uncached = Some(self.epoch);
    }

    /// Returns whether writes may have been lost with the old store.
    pub(super) fn store_replaced(&mut self) -> bool {
        self.generation = self.generation.wrapping_add(1);
        self.lost |= self.uncached.take().is_some();
        self.lost
    }

    /// Whether this flush must report such a loss.
    pub(super) fn take_lost(&mut self) -> bool {
        take(&mut self.lost)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed
    }

    pub(super) fn retry(&mut self) {
        self.retrying = self.failed;
    }

    /// Stops caring that the store's last flush failed.
    pub(super) fn give_up(&mut self) {
        (self.failed, self.retrying) = (false, false);
    }

    pub(super) fn is_at_store(&self) -> bool {
        self.at_store.is_some()
    }

    pub(super) fn wants_store(&self) -> bool {
        self.at_store.is_none() && (self.retrying || !self.for_store.is_empty())
    }

    /// Begins the store's flush, if one is wanted.
    pub(super) fn start_at_store(&mut self) -> bool {
        let wanted = self.wants_store();
        if wanted {
            self.at_store = Some(take(&mut self.for_store));
            (self.unflushed, self.retrying) = (false, false);
            self.open_epochs = self.open_epochs.saturating_add(1);
            self.epoch += 1;
            if self.epoch == u32::MAX {
                // Starting again makes every buffer look unflushed until this flush succeeds.
                (self.epoch, self.open_epochs) = (0, u32::MAX);
                self.uncached = self.uncached.and(Some(0));
            }
        }
        wanted
    }
}

impl<P: Platform> Locked<'_, P> {
    /// Has every buffer that is dirty now written. Returns whether the request must wait for it.
    pub(super) fn bflush(&mut self, id: ReqId) -> bool {
        let dev = &mut *self.dev;
        let waits = dev.dirty.count > 0;
        if waits {
            dev.flushes.next_round = dev.waiters.push(dev.flushes.next_round, id);
        }
        waits
    }

    /// Has the store flushed. Returns whether the request must wait for it.
    pub(super) fn flush_store(&mut self, id: ReqId) -> bool {
        let flushes = &mut self.dev.flushes;
        // A flush under way covers everything if nothing has been written since it began.
        let queue = match &mut flushes.at_store {
            _ if flushes.unflushed => &mut flushes.for_store,
            Some(under_way) => under_way,
            None => return false,
        };
        *queue = self.dev.waiters.push(*queue, id);
        true
    }

    pub(super) fn store_flushed(&mut self, outcome: Outcome) {
        let flushes = &mut self.dev.flushes;
        flushes.failed = outcome.is_err();
        flushes.unflushed |= flushes.failed;
        if outcome.is_ok() {
            flushes.open_epochs = 0;
            flushes.uncached = flushes.uncached.filter(|&epoch| epoch == flushes.epoch);
        }
        let mut served = flushes.at_store.take().unwrap_or_default();
        self.dev
            .waiters
            .wake_all(&mut served, wake_for(outcome.is_ok()));
        if outcome.is_err() {
            self.count(Stat::WriteErrors);
        }
    }

    /// Ends the round if it owes nothing more, and starts the next.
    pub(super) fn advance_flushes(&mut self) {
        let dev = &mut *self.dev;
        let flushes = &mut dev.flushes;
        while flushes.owed == 0 {
            if !flushes.this_round.is_empty() {
                let wake = wake_for(!take(&mut flushes.fell_short));
                dev.waiters.wake_all(&mut flushes.this_round, wake);
                dev.dirty.plan.clear();
            }
            if flushes.next_round.is_empty() {
                break;
            }
            flushes.this_round = take(&mut flushes.next_round);
            flushes.era = !flushes.era;
            flushes.owed = dev.dirty.count;
            dev.io.splitter.reset();
            dev.dirty.plan.clear();
        }
    }
}

fn wake_for(success: bool) -> Wake {
    if success {
        Wake::Done
    } else {
        Wake::Failed(Errno::IO)
    }
}
