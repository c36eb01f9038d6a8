// SPDX-License-Identifier: GPL-2.0

//! The writers that wait because too much of the cache is dirty.
//!
//! They go on one at a time, in order, each when there is room for a good part of its request. The
//! caller says how much room there is: the limit is not decided here, and nothing is written here.

use super::{
    base::heap::Heap,
    waiters::{ReqId, WaitQueue, Waiters, Wake},
};

/// Two cleaned buffers past the limit earn the writers one.
const PRICE: u32 = 2;

#[derive(Default)]
pub(crate) struct Throttle {
    waiting: WaitQueue,
    /// The writer that has been woken, and has neither finished nor slept since.
    turn: Option<ReqId>,
    /// Far past the limit, as during a shrink, writers are slowed by this rather than stopped.
    earned: u32,
    /// Since when a writer has been waiting.
    since_ms: u64,
}

impl Throttle {
    pub(crate) fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether a writer may make another buffer dirty, given that there is `room` under the limit.
    pub(crate) fn admits(&mut self, id: ReqId, room: bool) -> bool {
        if self.turn.map_or(self.has_waiters(), |turn| turn != id) {
            return false;
        }
        let pays = !room && self.earned >= PRICE;
        self.earned -= if pays { PRICE } else { 0 };
        room || pays
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.turn.is_none() && !self.has_waiters()
    }

    pub(crate) fn waiters(&self) -> u32 {
        self.waiting.len()
    }

    pub(crate) fn first(&self) -> Option<ReqId> {
        self.waiting.first()
    }

    /// Notes that a buffer became clean and that there is still no room.
    pub(crate) fn earn(&mut self) {
        self.earned = self.earned.saturating_add(1);
    }

    pub(crate) fn wait<H: Heap>(&mut self, waiters: &mut Waiters<H>, id: ReqId, now_ms: u64) {
        if !self.has_waiters() {
            self.since_ms = now_ms;
        }
        waiters.push(&mut self.waiting, id);
    }

    /// Notes that a writer needs no more room for now.
    pub(crate) fn end_turn(&mut self, id: ReqId) {
        self.turn = self.turn.filter(|&turn| turn != id);
    }

    /// Gives the first writer its turn, if it would be admitted to as many buffers as it `wants`.
    pub(crate) fn wake_next<H: Heap>(&mut self, waiters: &mut Waiters<H>, room: u32, wants: u32) {
        // Nothing is saved up for later.
        self.earned = self
            .earned
            .min(wants.saturating_mul(PRICE * self.waiters()));
        if self.turn.is_none() && room + self.earned / PRICE >= wants {
            self.turn = waiters.pop(&mut self.waiting);
            self.turn
                .into_iter()
                .for_each(|id| waiters.wake(id, Wake::Done));
        }
    }

    /// Tells all of them to do without the cache.
    pub(crate) fn turn_away<H: Heap>(&mut self, waiters: &mut Waiters<H>) {
        waiters.wake_all(core::mem::take(&mut self.waiting), Wake::Uncached);
    }

    /// For how long a writer has been waiting since the last call. Call it before any is woken.
    pub(crate) fn take_waited_ms(&mut self, now_ms: u64) -> u64 {
        let since = core::mem::replace(&mut self.since_ms, now_ms);
        now_ms.saturating_sub(since) * u64::from(self.has_waiters())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

    #[test]
    fn writers_take_turns_and_past_the_limit_get_one_buffer_for_two() {
        let (mut waiters, mut throttle) =
            (Waiters::<TestHeap>::new().unwrap(), Throttle::default());
        let [first, second] = [(); 2].map(|()| waiters.occupy().unwrap());
        assert!(throttle.admits(first, true) && !throttle.admits(first, false));
        throttle.wait(&mut waiters, first, 10);
        assert!(!throttle.admits(second, true), "it may not jump the queue");
        assert_eq!(throttle.take_waited_ms(25), 15);

        for woken in [None, Some((first, Wake::Done))] {
            throttle.earn();
            throttle.wake_next(&mut waiters, 0, 1);
            assert_eq!(waiters.next_ready(), woken);
        }
        assert!(!throttle.admits(second, true));
        assert!(throttle.admits(first, false) && !throttle.admits(first, false));
        throttle.end_turn(first);
        assert!(throttle.admits(second, true));
    }
}
