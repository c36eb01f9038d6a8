// SPDX-License-Identifier: GPL-2.0

//! Whether a store is still there.

// Every write looks here, and a load of the `kernel` crate's atomics is a call into C.
use core::sync::atomic::{
    AtomicU32,
    Ordering::{Relaxed, Release, SeqCst},
};

/// A medium only ever moves down this list.
#[derive(Clone, Copy)]
pub(crate) enum Presence {
    Present,
    /// It is being written for the last time, so the device takes no new writes.
    Leaving,
    /// Nothing is sent to it. A drive may by now have another medium in it.
    Gone,
}

const BITS: u32 = 2;
const MASK: u32 = (1 << BITS) - 1;

/// A [`Presence`], in the low bits of a word. The rest counts replacements, so that one medium
/// cannot go in the name of the next.
pub(super) struct PresenceCell(AtomicU32);

impl PresenceCell {
    pub(super) fn new() -> Self {
        Self(AtomicU32::new(Presence::Present as u32))
    }

    #[inline]
    pub(super) fn is(&self, presence: Presence) -> bool {
        self.0.load(Relaxed) & MASK == presence as u32
    }

    /// There is a new medium.
    pub(super) fn renew(&self) {
        let next = (self.0.load(Relaxed) | MASK).wrapping_add(1);
        self.0.store(next, Release);
    }

    pub(super) fn departure(&self) -> Departure<'_> {
        Departure {
            word: &self.0,
            generation: self.0.load(Relaxed) & !MASK,
        }
    }
}

/// The going of one medium.
pub(crate) struct Departure<'a> {
    word: &'a AtomicU32,
    generation: u32,
}

impl Departure<'_> {
    pub(crate) fn reach(&self, presence: Presence) {
        let (first, goal) = (self.generation, self.generation | presence as u32);
        for earlier in first..goal {
            let _ = self.word.compare_exchange(earlier, goal, SeqCst, Relaxed);
        }
    }
}
