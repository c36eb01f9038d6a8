// SPDX-License-Identifier: GPL-2.0

//! Going on with another store that holds the same data.
//!
//! The old store may have lost whatever it had taken but not flushed. What is still cached of that
//! is written again. If some is not, the next flush fails.

use super::{
    base::{limits::STRETCH, units::Block},
    buffer::{header::Buf, platform::Platform},
    parts::dirty::{self, Status},
    Locked,
};

/// What a change of store found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rewrite {
    /// The clean buffers that have become dirty again.
    pub buffers: u32,
    /// Some unflushed writes are no longer cached, so the next flush fails.
    pub lost: bool,
}

impl<P: Platform> Locked<'_, P> {
    /// Makes dirty the unflushed buffers among the next few. Returns whether there are more.
    pub(crate) fn rewrite_some(&mut self, next: &mut Block, rewrite: &mut Rewrite) -> bool {
        // At each stretch, since a request can end between two of them.
        self.dev.epochs.next_generation();
        for _ in 0..STRETCH {
            let mut blocks = *next..self.block_size().block_after(self.dev.whole);
            if blocks.is_empty() {
                rewrite.lost = self.dev.epochs.store_replaced();
                self.dev.bdflush.retry_now();
                return false;
            }
            let buf = self.walk(&mut blocks);
            *next = blocks.start;
            let Some(buf) = buf else { continue };
            // A write that is under way may have replaced one that the old store has lost.
            if buf.state.get().is_dirty() && !self.dev.rounds.has(buf) {
                self.dev.rounds.enter(buf);
            }
            // A dirty buffer's other sectors may have been written just before.
            let state = buf.state.get();
            let unflushed =
                state.is_dirty() || self.dev.epochs.is_unflushed(dirty::written_in(buf));
            if unflushed && !state.valid().is_empty() && !buf.state.dirty_all().is_dirty() {
                self.bdwrite(buf);
                rewrite.buffers += 1;
            }
        }
        true
    }

    /// Notes that clean sectors of `buf` have left the cache, and could not be written again.
    #[inline(always)]
    pub(super) fn note_uncached(&mut self, buf: Buf<'_>) {
        let epochs = &mut self.dev.epochs;
        // A dirty buffer does not remember when it was last written.
        epochs.note_uncached(match dirty::status(buf) {
            Status::Clean => dirty::written_in(buf),
            _ => epochs.current(),
        });
    }

    /// Changes whenever a replacement may have made old data dirty again.
    pub(crate) fn store_generation(&self) -> u32 {
        self.dev.epochs.generation()
    }

    /// Whether this flush must fail for what an old store may have lost.
    pub(crate) fn take_lost_writes(&mut self) -> bool {
        self.dev.epochs.take_lost()
    }
}
