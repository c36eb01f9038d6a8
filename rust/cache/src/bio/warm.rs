// SPDX-License-Identifier: GPL-2.0

//! Bringing back blocks that were cached before: reading them, and then restoring their order.
//!
//! Neither is a use. It counts as no hit or miss, and sets off no read-ahead.

use core::ops::Range;

use super::{
    base::{limits::STRETCH, units::Block},
    buffer::platform::Platform,
    parts::io::{read_kind, ReadKind},
    Locked,
};

/// A store rests once nobody has waited for it this long, which a program's next request beats.
const REST_NS: u64 = 5_000_000;

impl<P: Platform> Locked<'_, P> {
    fn end_within_device(&self, blocks: &Range<Block>) -> Block {
        blocks
            .end
            .min(self.block_size().block_after(self.dev.whole))
    }

    /// Has those of `blocks` that exist read in their turn. `false` if too many are waiting.
    pub(crate) fn warm(&mut self, blocks: Range<Block>) -> bool {
        let blocks = blocks.start..self.end_within_device(&blocks);
        blocks.is_empty() || self.dev.warming.push(blocks)
    }

    /// Looks whether the store is at rest, and says whether there is more to read.
    pub(crate) fn poll_warming(&mut self) -> bool {
        let dev = &mut *self.dev;
        let awaits_write_back = dev.rounds.is_flushing() || dev.throttle.has_waiters();
        let rests = !awaits_write_back && dev.meter.has_rested(REST_NS, P::now_ns());
        dev.warming.note_rest(rests, dev.meter.asked());
        let queued = self.dev.io.next_read(self.table()).map(read_kind);
        !self.dev.warming.is_over() || queued == Some(ReadKind::Warm)
    }

    pub(crate) fn stop_warming(&mut self) {
        self.dev.warming.clear();
    }

    #[inline(always)]
    pub(super) fn due_to_warm(&self) -> Option<Range<Block>> {
        let due = self.dev.warming.due(self.dev.meter.asked())?;
        (!self.dev.io.has_reads()).then_some(due)
    }

    /// Queues one transfer's worth of the run whose turn it is.
    pub(super) fn warm_next(&mut self) {
        let Some(run) = self.due_to_warm() else {
            return;
        };
        let end = run
            .end
            .min(run.start.plus(self.block_size().cluster_limit()));
        let (mut block, mut missed) = (run.start, false);
        while block < end {
            let found = self.incore(block);
            let Some(buf) = found.or_else(|| self.recycle(block, false)) else {
                // Unless the search was cut short, there is no buffer to be had.
                block = if self.is_out_of_time() { block } else { end };
                break;
            };
            self.dev.order.promote(self.table(), buf, self.rules());
            if found.is_none() {
                self.queue_read(buf, ReadKind::Warm, missed);
                missed = true;
            }
            block = block.next();
        }
        self.dev.warming.advance(block);
    }

    /// Makes the next few cached ones of `blocks` the last to be recycled, and takes them off.
    pub(crate) fn promote_some(&mut self, blocks: &mut Range<Block>) {
        blocks.end = self.end_within_device(blocks);
        for _ in 0..STRETCH {
            if blocks.is_empty() {
                return;
            }
            if let Some(buf) = self.walk(blocks) {
                self.dev.order.promote(self.table(), buf, self.rules());
                self.dev.order.tick(1);
            }
        }
    }
}
