// SPDX-License-Identifier: GPL-2.0

//! Narrowing a failed write down to what cannot be written.
//!
//! A failed transfer is tried again in sixteenths, and those that fail a buffer at a time. On a
//! store that fails everything this would only multiply the errors, so it stops when many pieces
//! in a row have failed. When there will be no later chance it does not stop, and goes on to single
//! sectors. Every later attempt starts from whole clusters again.

use super::base::ops::{Errno, Outcome};

const PIECE_BUFFERS: u32 = 16;
/// How many pieces in a row must fail for the store to count as failing everywhere.
const HOPELESS: u32 = 128;

/// How finely a buffer's write is cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Split {
    Whole,
    Pieces,
    Buffers,
    /// One of the store's sectors at a time. Those before `from` have had their try.
    Sectors {
        from: u8,
    },
}

/// Five bits.
impl From<Split> for u8 {
    fn from(split: Split) -> Self {
        match split {
            Split::Whole => 0,
            Split::Pieces => 1,
            Split::Buffers => 2,
            Split::Sectors { from } => 3 + from,
        }
    }
}

impl From<u8> for Split {
    fn from(bits: u8) -> Self {
        match bits {
            0 => Self::Whole,
            1 => Self::Pieces,
            2 => Self::Buffers,
            _ => Self::Sectors { from: bits - 3 },
        }
    }
}

/// Decides whether splitting is worth it.
#[derive(Default)]
pub(crate) struct Splitter {
    /// Pieces that have failed since a write last succeeded.
    failures: u32,
}

impl Splitter {
    /// Gives the store the benefit of the doubt again.
    pub(crate) fn reset(&mut self) {
        self.failures = 0;
    }

    pub(crate) fn record(&mut self, split: Split, outcome: Outcome) {
        match outcome {
            Ok(()) => self.reset(),
            Err(_) if split == Split::Whole => (),
            Err(_) => self.failures = self.failures.saturating_add(1),
        }
    }

    fn is_hopeless(&self, last_chance: bool) -> bool {
        self.failures >= HOPELESS && !last_chance
    }

    /// The most buffers in a transfer. Pieces that are still queued join up again if it is hopeless.
    pub(crate) fn limit(&self, split: Split, last_chance: bool) -> u32 {
        match split {
            Split::Sectors { .. } => 1,
            Split::Pieces if !self.is_hopeless(last_chance) => PIECE_BUFFERS,
            Split::Buffers if !self.is_hopeless(last_chance) => 1,
            _ => u32::MAX,
        }
    }

    /// How to try again a transfer of `buffers` that failed, if at all.
    pub(crate) fn finer(
        &self,
        split: Split,
        buffers: u32,
        error: Errno,
        last_chance: bool,
    ) -> Option<Split> {
        if error.is_unreachable() || self.is_hopeless(last_chance) {
            return None;
        }
        match (split, buffers) {
            (Split::Sectors { .. }, _) => None,
            (_, 1) => last_chance.then_some(Split::Sectors { from: 0 }),
            (_, ..=PIECE_BUFFERS) => Some(Split::Buffers),
            _ => Some(Split::Pieces),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splitting_stops_on_a_dead_store_unless_it_is_the_last_chance() {
        let mut splitter = Splitter::default();
        let finer = |s: &Splitter, last| s.finer(Split::Whole, 256, Errno::IO, last);
        (0..HOPELESS).for_each(|_| splitter.record(Split::Pieces, Err(Errno::IO)));
        assert_eq!(finer(&splitter, false), None);
        assert_eq!(finer(&splitter, true), Some(Split::Pieces));
        splitter.record(Split::Whole, Ok(()));
        assert_eq!(finer(&splitter, false), Some(Split::Pieces));
        assert_eq!(splitter.finer(Split::Whole, 256, Errno(-19), true), None);
    }
}
