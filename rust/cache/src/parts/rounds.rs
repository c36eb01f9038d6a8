// SPDX-License-Identifier: GPL-2.0

//! The rounds of `bflush`: which dirty buffers each flush owes. Nothing here writes.
//!
//! A buffer becomes dirty in the *open* round. A flush closes that round and opens the next. It
//! owes the buffers of its own round and of those before, so it never chases a later write, and
//! does not wait for an earlier flush to begin. When all rounds are in use, flushes share the next.

use core::mem::take;

use super::{
    base::{
        heap::{Heap, NoMemory},
        invariant::decrement,
        limits::ROUNDS,
        ops::Errno,
    },
    buffer::header::Buf,
    waiters::{ReqId, WaitQueue, Waiters},
};

/// The round of a buffer that no flush owes. The others form a ring.
const NONE: u8 = ROUNDS - 1;

fn after(round: u8) -> u8 {
    if round + 1 < NONE {
        round + 1
    } else {
        0
    }
}

#[derive(Default)]
struct Round {
    buffers: u32,
    flushes: WaitQueue,
    closed_ms: u64,
    /// What the first buffer that it owed, and that could not be written, failed with.
    error: Option<Errno>,
}

pub(crate) struct Rounds<H: Heap> {
    ring: H::Slice<Round>,
    oldest: u8,
    open: u8,
    buffers: u32,
    /// A flush waits in the open round.
    asked: bool,
}

impl<H: Heap> Rounds<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            ring: H::slice(NONE.into(), Round::default)?,
            oldest: 0,
            open: 0,
            buffers: 0,
            asked: false,
        })
    }

    pub(crate) fn open(&self) -> u8 {
        self.open
    }

    /// How many buffers a flush would owe now.
    pub(crate) fn buffers(&self) -> u32 {
        self.buffers
    }

    pub(crate) fn is_flushing(&self) -> bool {
        self.oldest != self.open
    }

    pub(crate) fn is_idle(&self) -> bool {
        !(self.asked || self.is_flushing())
    }

    /// How many flushes wait, counting those of one round as one.
    pub(crate) fn flushes(&self) -> u32 {
        let wrapped = if self.open < self.oldest { NONE } else { 0 };
        (self.open + wrapped - self.oldest).into()
    }

    /// The flush that has waited longest.
    pub(crate) fn first(&self) -> Option<ReqId> {
        self.ring.get(usize::from(self.oldest))?.flushes.first()
    }

    /// Whether a dirty buffer is in a round, closed or not.
    pub(crate) fn has(&self, buf: Buf<'_>) -> bool {
        buf.state.get().round() != NONE
    }

    /// Whether a flush waits for a dirty buffer.
    pub(crate) fn is_owed(&self, buf: Buf<'_>) -> bool {
        self.has(buf) && buf.state.get().round() != self.open
    }

    /// Puts a dirty buffer that is in no round in the open one.
    pub(crate) fn enter(&mut self, buf: Buf<'_>) {
        self.put(buf, self.open);
    }

    #[inline(always)]
    fn put(&mut self, buf: Buf<'_>, index: u8) {
        buf.state.set_round(index);
        if let Some(round) = self.ring.get_mut(usize::from(index)) {
            round.buffers += 1;
            self.buffers += 1;
        }
    }

    /// Takes a dirty buffer out of its round, if it has one.
    pub(crate) fn leave(&mut self, buf: Buf<'_>) {
        self.forget(buf);
        buf.state.set_round(NONE);
    }

    /// The same for one that has become clean, whose round nobody will ask for.
    #[inline(always)]
    pub(crate) fn forget(&mut self, buf: Buf<'_>) {
        if let Some(round) = self.ring.get_mut(usize::from(buf.state.get().round())) {
            decrement(&mut round.buffers, "the count of a round's buffers");
            decrement(&mut self.buffers, "the count of buffers in rounds");
        }
    }

    /// Fails the flushes that owe a buffer, up to the round that gets the `next_try`.
    pub(crate) fn write_failed(&mut self, buf: Buf<'_>, error: Errno, next_try: u8) {
        let mut index = if self.has(buf) {
            buf.state.get().round()
        } else {
            self.open
        };
        while index != next_try && index != self.open {
            if let Some(round) = self.ring.get_mut(usize::from(index)) {
                round.error.get_or_insert(error);
            }
            index = after(index);
        }
        self.leave(buf);
        self.put(buf, index);
    }

    /// Has a request wait for every buffer that is in a round.
    pub(crate) fn join(&mut self, waiters: &mut Waiters<H>, id: ReqId) {
        if let Some(round) = self.ring.get_mut(usize::from(self.open)) {
            waiters.push(&mut round.flushes, id);
            self.asked = true;
        }
    }

    /// Closes the open round, if a flush waits for that and another is free. Returns whether it did.
    pub(crate) fn close(&mut self, now_ms: u64) -> bool {
        let closes = self.asked && after(self.open) != self.oldest;
        if let Some(round) = self.ring.get_mut(usize::from(self.open)).filter(|_| closes) {
            (round.closed_ms, self.open, self.asked) = (now_ms, after(self.open), false);
        }
        closes
    }

    /// Ends the oldest round, if it is closed and owes nothing more. Returns when it was closed.
    pub(crate) fn end(&mut self, waiters: &mut Waiters<H>) -> Option<u64> {
        let closed = self.is_flushing();
        let oldest = self.ring.get_mut(usize::from(self.oldest));
        let round = take(oldest.filter(|round| closed && round.buffers == 0)?);
        waiters.wake_all(round.flushes, round.error.map_or(Ok(()), Err).into());
        self.oldest = after(self.oldest);
        Some(round.closed_ms)
    }

    /// Whether each round counts as many buffers as `tally` does.
    #[cfg(feature = "audit")]
    pub(crate) fn is_sound(&self, tally: &[u32]) -> bool {
        let counts = self.ring.iter().map(|round| round.buffers);
        counts
            .clone()
            .zip(tally)
            .all(|(ours, &theirs)| ours == theirs)
            && self.buffers == counts.sum()
    }
}
