// SPDX-License-Identifier: GPL-2.0

//! The second half of a flush: the store's flush of its own cache, and the requests that wait for it.
//!
//! Those that arrive while the store is flushing wait for the next flush, which serves them all.

use core::mem::take;

use super::{
    base::{heap::Heap, ops::Outcome},
    waiters::{ReqId, WaitQueue, Waiters},
};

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
