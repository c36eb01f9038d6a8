// SPDX-License-Identifier: GPL-2.0

//! Writing to a block while write-back has its buffer.
//!
//! Data may not change on its way to the store, and a writer should not wait for a slow store that
//! it never asked for. So the block moves to a fresh buffer. The old one is an *orphan*: it has no
//! block, ends its write, and is freed. Until then the new one is *shadowed*: it can be read and
//! written, but gets no I/O, so the two cannot reach the store in the wrong order.
//!
//! The new buffer is dirty wherever the orphan is. If the orphan's write fails, nothing is lost.

use super::{
    base::ops::{Cause, Outcome},
    buffer::{header::Buf, platform::Platform, state::Access},
    parts::{dirty, waiters::has_waiters},
    Held, Locked,
};

impl<'a, P: Platform> Locked<'a, P> {
    /// A writer's hold on a new buffer for the block of `old`, if that is being written back.
    #[cold]
    pub(super) fn try_shadow(&mut self, old: Buf<'a>, access: Access) -> Option<Held> {
        let (table, key, state) = (self.table(), old.key(), old.state.get());
        let by_write_back = dirty::cause(old) != Cause::Mode && !dirty::needs_fua(old);
        // It may use half of what writers must leave to readers.
        let affordable = self.dev.dirty.count() < (self.dirty_limit() + self.pool.share()) / 2;
        if !(access.write && state.is_cleaning() && by_write_back && affordable)
            || has_waiters(old)
            || dirty::has_failed(old)
        {
            return None;
        }
        let new = self.find_unassigned()?;
        old.state.set_orphan();
        self.dev.index.file(table, old, None);
        self.dev.order.isolate(table, old);
        table.unlink(old);

        if !access.sectors.covers(state.valid()) {
            table.copy_buffer(old.id, new.id);
        }
        self.assign(new, key.block());
        new.state.start_shadowed(state);
        self.bdwrite(new);
        Some(self.count_hold(new, access))
    }

    /// Ends an orphan's write, whether it succeeded or not.
    pub(super) fn orphan_done(&mut self, orphan: Buf<'a>, outcome: Outcome) {
        let successor = self.incore(orphan.block());
        if let Err(error) = outcome {
            let next_try = successor.map_or(self.dev.rounds.open(), |buf| buf.state.get().round());
            self.dev.rounds.write_failed(orphan, error, next_try);
        }
        self.mark_clean(orphan);
        if let Some(successor) = successor {
            successor.state.clear_shadowed();
            self.pass_on(successor);
        }
        orphan.state.empty_orphan();
    }

    /// Frees an orphan once its write is over and its last reader has let go.
    pub(super) fn try_free_orphan(&mut self, orphan: Buf<'a>) {
        if orphan.state.try_claim().is_some() {
            self.dev.order.remove(self.table(), orphan);
            self.table().unhash(orphan);
            self.pool.give_back(self.table(), orphan);
        }
    }
}
