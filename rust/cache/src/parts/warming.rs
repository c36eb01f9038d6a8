// SPDX-License-Identifier: GPL-2.0

//! The runs of blocks that are waiting to be warmed, and whose turn it is at the store.
//!
//! A run has no buffers until its turn, so no request ever queues behind it here. The store is
//! known only by how often others have asked something of it. Nothing here reads.

use core::ops::Range;

use super::base::{
    heap::{Heap, NoMemory},
    invariant::decrement,
    units::Block,
};

const RUNS: usize = 64;
/// How many reads it gives a store that nobody else wants: one to do, and the next.
const DEPTH: u32 = 2;
/// On a busy store it gets one read for so many of the others' requests.
const SHARE: u32 = 32;

pub(crate) struct Warming<H: Heap> {
    /// A ring of `len`, from `first` on.
    runs: H::Slice<Range<Block>>,
    first: usize,
    len: usize,
    in_flight: u32,
    /// The count of the others' requests when the store was last seen at rest.
    rested_at: Option<u32>,
    /// The same when it last had a turn.
    served_at: u32,
}

impl<H: Heap> Warming<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            runs: H::slice(RUNS, Range::default)?,
            first: 0,
            len: 0,
            in_flight: 0,
            rested_at: None,
            served_at: 0,
        })
    }

    /// Adds a run, unless there are too many.
    pub(crate) fn push(&mut self, run: Range<Block>) -> bool {
        let place = self.runs.get_mut((self.first + self.len) % RUNS);
        let pushed = place
            .filter(|_| self.len < RUNS)
            .map(|place| *place = run)
            .is_some();
        self.len += usize::from(pushed);
        pushed
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    pub(crate) fn is_over(&self) -> bool {
        self.len == 0 && self.in_flight == 0
    }

    pub(crate) fn note_rest(&mut self, rests: bool, asked: u32) {
        self.rested_at = rests.then_some(asked);
    }

    /// The next run, if it may be read now that the others have `asked` so often.
    #[inline(always)]
    pub(crate) fn due(&self, asked: u32) -> Option<Range<Block>> {
        let has_turn = || match self.in_flight {
            DEPTH.. => false,
            _ if self.rested_at == Some(asked) => true,
            others => others == 0 && asked.wrapping_sub(self.served_at) >= SHARE,
        };
        (self.len > 0 && has_turn()).then(|| self.runs.get(self.first).cloned())?
    }

    /// Notes that the next run has been dealt with up to `block`.
    pub(crate) fn advance(&mut self, block: Block) {
        if let Some(run) = self.runs.get_mut(self.first).filter(|_| self.len > 0) {
            run.start = block;
            if run.is_empty() {
                (self.first, self.len) = ((self.first + 1) % RUNS, self.len - 1);
            }
        }
    }

    pub(crate) fn read_started(&mut self, asked: u32) {
        (self.in_flight, self.served_at) = (self.in_flight + 1, asked);
    }

    pub(crate) fn read_ended(&mut self) {
        decrement(&mut self.in_flight, "the count of warming reads");
    }
}
