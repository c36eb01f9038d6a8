// SPDX-License-Identifier: GPL-2.0

//! The requests that wait for a flush, and which flush serves them.
//!
//! A flush has two halves: `bflush` writes the dirty buffers, and then the store flushes its own
//! cache. Both work in rounds. Requests that arrive during a round wait for the next, which serves
//! them all at once. Nothing here writes, or knows a buffer.

use core::mem::take;

use super::{
    base::{heap::Heap, ops::Outcome},
    waiters::{ReqId, WaitQueue, Waiters},
};

/// The rounds of `bflush`.
#[derive(Default)]
pub(crate) struct Rounds {
    current: WaitQueue,
    next: WaitQueue,
}

impl Rounds {
    pub(crate) fn join_next<H: Heap>(&mut self, waiters: &mut Waiters<H>, id: ReqId) {
        waiters.push(&mut self.next, id);
    }

    /// The first request that the current round is for.
    pub(crate) fn first(&self) -> Option<ReqId> {
        self.current.first()
    }

    /// Whether nobody waits for any round.
    pub(crate) fn is_idle(&self) -> bool {
        self.current.is_empty() && self.next.is_empty()
    }

    /// Ends the current round, if any. Returns whether another has begun.
    pub(crate) fn advance<H: Heap>(&mut self, waiters: &mut Waiters<H>, outcome: Outcome) -> bool {
        waiters.wake_all(take(&mut self.current), outcome.into());
        self.current = take(&mut self.next);
        !self.current.is_empty()
    }
}

/// The rounds of the store's own flush.
#[derive(Default)]
pub(crate) struct StoreFlush {
    /// The store is flushing, for these requests.
    in_flight: Option<WaitQueue>,
    next: WaitQueue,
    /// The store has been written to since its last successful flush began.
    unflushed: bool,
    failed: bool,
    /// `bdflush` wants it tried again.
    retrying: bool,
}

impl StoreFlush {
    /// Notes a write that the next flush must cover.
    pub(crate) fn note_write(&mut self) {
        self.unflushed = true;
    }

    /// Queues a request for a flush that covers every write so far. `false` if none is needed.
    pub(crate) fn join<H: Heap>(&mut self, waiters: &mut Waiters<H>, id: ReqId) -> bool {
        let queue = match &mut self.in_flight {
            _ if self.unflushed => &mut self.next,
            Some(under_way) => under_way,
            None => return false,
        };
        waiters.push(queue, id);
        true
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.in_flight.is_none() && (self.retrying || !self.next.is_empty())
    }

    /// Begins a flush that is wanted.
    pub(crate) fn start(&mut self) {
        self.in_flight = Some(take(&mut self.next));
        (self.unflushed, self.retrying) = (false, false);
    }

    /// Undoes [`StoreFlush::start`], for a flush that the store could not take.
    pub(crate) fn requeue<H: Heap>(&mut self, waiters: &mut Waiters<H>) {
        let mut queue = self.in_flight.take().unwrap_or_default();
        while let Some(id) = waiters.pop(&mut self.next) {
            waiters.push(&mut queue, id);
        }
        (self.next, self.unflushed, self.retrying) = (queue, true, self.failed);
    }

    pub(crate) fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    pub(crate) fn complete<H: Heap>(&mut self, waiters: &mut Waiters<H>, outcome: Outcome) {
        self.failed = outcome.is_err();
        self.unflushed |= self.failed;
        waiters.wake_all(self.in_flight.take().unwrap_or_default(), outcome.into());
    }

    /// Whether the last one failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.failed
    }

    pub(crate) fn retry(&mut self) {
        self.retrying = self.failed;
    }

    /// Stops caring that the last one failed.
    pub(crate) fn give_up(&mut self) {
        (self.failed, self.retrying) = (false, false);
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{
            base::{heap::TestHeap, ops::Errno},
            waiters::Wake,
        },
        *,
    };

    fn woken(waiters: &mut Waiters<TestHeap>) -> Vec<(ReqId, Wake)> {
        core::iter::from_fn(|| waiters.next_ready()).collect()
    }

    #[test]
    fn a_request_that_arrives_during_a_round_waits_for_the_next() {
        let (mut waiters, mut rounds) = (Waiters::new().unwrap(), Rounds::default());
        let [first, second] = [(); 2].map(|()| waiters.occupy().unwrap());
        rounds.join_next(&mut waiters, first);
        assert!(rounds.advance(&mut waiters, Ok(())));
        rounds.join_next(&mut waiters, second);
        assert!(rounds.advance(&mut waiters, Ok(())));
        assert_eq!(woken(&mut waiters), [(first, Wake::Done)]);
    }

    #[test]
    fn a_flush_in_flight_serves_a_newcomer_unless_something_was_written_since() {
        let (mut waiters, mut flush) = (Waiters::new().unwrap(), StoreFlush::default());
        let ids = [(); 3].map(|()| waiters.occupy().unwrap());
        assert!(!flush.join(&mut waiters, ids[0]));
        flush.note_write();
        flush.join(&mut waiters, ids[0]);
        flush.start();
        flush.join(&mut waiters, ids[1]);
        flush.note_write();
        flush.join(&mut waiters, ids[2]);

        flush.complete(&mut waiters, Err(Errno::IO));
        let failed = Wake::Failed(Errno::IO);
        assert_eq!(woken(&mut waiters), [(ids[0], failed), (ids[1], failed)]);
        assert!(flush.has_failed() && flush.is_wanted());
    }
}
