// SPDX-License-Identifier: GPL-2.0

//! Which writes the store has taken but not flushed, for when it is replaced by another.
//!
//! Each flush of the store begins an epoch. A write belongs to the epoch in which the store
//! answered it, and is durable once a flush that began later has succeeded. This only keeps the
//! books: it neither flushes nor writes.

use core::mem::take;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub(super) u32);

impl Epoch {
    /// That of data which was never written.
    pub(super) const NEVER: Self = Self(0);
    const FIRST: Self = Self(1);
}

pub(crate) struct Epochs {
    current: Epoch,
    /// How many epochs before this one have yet to be made durable.
    open: u32,
    /// The latest open epoch in which something was written that is not in the cache.
    uncached: Option<Epoch>,
    /// A store was replaced with such writes, and no flush has said so yet.
    lost: bool,
    generation: u32,
}

impl Epochs {
    pub(crate) fn new() -> Self {
        Self {
            current: Epoch::FIRST,
            open: 0,
            uncached: None,
            lost: false,
            generation: 0,
        }
    }

    pub(crate) fn current(&self) -> Epoch {
        self.current
    }

    pub(crate) fn is_unflushed(&self, written: Epoch) -> bool {
        written != Epoch::NEVER && self.current.0.wrapping_sub(written.0) <= self.open
    }

    /// Notes that something written then is not, or is no longer, in the cache.
    pub(crate) fn note_uncached(&mut self, written: Epoch) {
        if self.is_unflushed(written) {
            self.uncached = self.uncached.max(Some(written));
        }
    }

    pub(crate) fn flush_started(&mut self) {
        self.open = self.open.saturating_add(1);
        self.current = Epoch(self.current.0.wrapping_add(1));
        if self.current == Epoch::NEVER {
            // Starting again makes every write look unflushed until this flush succeeds.
            (self.current, self.open) = (Epoch::FIRST, u32::MAX);
            self.uncached = self.uncached.and(Some(Epoch::FIRST));
        }
    }

    pub(crate) fn flush_succeeded(&mut self) {
        self.open = 0;
        self.uncached = self.uncached.filter(|&epoch| epoch == self.current);
    }

    pub(crate) fn generation(&self) -> u32 {
        self.generation
    }

    pub(crate) fn next_generation(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }

    /// Returns whether writes may have been lost with the old store.
    pub(crate) fn store_replaced(&mut self) -> bool {
        self.lost |= self.uncached.take().is_some();
        self.lost
    }

    /// Whether this flush must report such a loss.
    pub(crate) fn take_lost(&mut self) -> bool {
        take(&mut self.lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_covers_the_writes_before_it_began_and_only_if_it_succeeds() {
        for start in [1, u32::MAX - 1, u32::MAX] {
            let mut epochs = Epochs::new();
            epochs.current = Epoch(start);
            let before = epochs.current();
            epochs.flush_started();
            epochs.flush_started();
            let during = epochs.current();
            assert!(epochs.is_unflushed(before));
            epochs.flush_succeeded();
            assert!(!epochs.is_unflushed(before) && epochs.is_unflushed(during));

            epochs.note_uncached(before);
            assert!(!epochs.store_replaced());
            epochs.note_uncached(during);
            assert!(epochs.store_replaced() && epochs.take_lost() && !epochs.take_lost());
        }
    }
}
