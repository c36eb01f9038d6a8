// SPDX-License-Identifier: GPL-2.0

//! Going on with another store that holds the same data.
//!
//! The old store may have lost whatever it had taken but not flushed. What is still cached of that
//! is written again. If some is not, the next flush fails.

use super::{member::Locked, pool::STRETCH, Platform};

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
    pub(super) fn rewrite_some(&mut self, next: &mut u32, rewrite: &mut Rewrite) -> bool {
        for _ in 0..STRETCH {
            let Some(buf) = self.buf(*next) else {
                rewrite.lost = self.dev.flushes.store_replaced();
                self.dev.dirty.retry_now();
                return false;
            };
            *next += 1;
            if buf.key().seat() != self.dev.seat {
                continue;
            }
            // A dirty buffer's other sectors may have been written just before.
            let state = buf.state.get();
            let unflushed = state.is_dirty() || self.dev.flushes.is_unflushed(buf);
            if unflushed && !state.valid().is_empty() && !buf.state.dirty_all().is_dirty() {
                self.bdwrite(buf);
                rewrite.buffers += 1;
            }
        }
        true
    }
}
