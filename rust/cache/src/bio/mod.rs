// SPDX-License-Identifier: GPL-2.0

//! V6's `bio.c`: the operations on buffers. It uses `base`, `buffer` and `parts`.
//!
//! * To read a block, call [`bread`](Locked::bread). To overwrite one, call
//!   [`getblk`](Locked::getblk). Both give a hold on its buffer.
//! * Copy the data, and then call [`brelse`](Locked::brelse). Do not keep a hold while you wait.
//! * What you wrote reaches the store later. [`bawrite`](Locked::bawrite) starts that write,
//!   [`bwrite`](Locked::bwrite) also waits for it, and [`bflush`](Locked::bflush) waits for all.
//!
//! All of them run under the cache's lock, and none sleeps. Where V6 would, they give `None` or
//! `false`, and the request calls [`sleep`](Locked::sleep), which puts it on a queue. It is woken
//! with what it asked for, so it need not try again.
//!
//! The other files here are what these are built on: finding a victim (`evict`), passing a buffer
//! to its next user (`handoff`), choosing what to write (`writeback`, `bdflush`), slowing writers
//! (`throttle`), talking to the store (`strategy`), and setting all that going before the lock is
//! released (`schedule`).

use super::{base, buffer, parts};

#[cfg(feature = "audit")]
mod audit;
mod bdflush;
mod context;
mod evict;
mod gauges;
mod handoff;
mod listing;
mod lookup;
mod readahead;
mod replace;
mod schedule;
mod shadow;
mod shrink;
mod strategy;
mod throttle;
mod warm;
mod writeback;

#[cfg(feature = "audit")]
pub(crate) use self::audit::{require, Verdict};
pub(crate) use self::{
    context::{Common, DevState, History, Locked},
    lookup::{Found, Hit, Tally},
    strategy::Command,
};
pub use self::{listing::Listing, replace::Rewrite};
use super::{
    base::{
        limits::STRETCH,
        ops::{Cause, Errno, Event},
        units::{Block, BufId, Mask},
    },
    buffer::{
        header::{Buf, Headers},
        platform::Platform,
        state::Access,
    },
    parts::{
        index::Set,
        io::{Plug, ReadKind, WriteQueue},
        streams::ReadAhead,
        waiters::{has_waiters, ReqId},
    },
};

/// A hold on a buffer: V6's `B_BUSY`. Only [`Locked::brelse`] ends it.
#[must_use]
pub(crate) struct Held {
    pub(crate) id: BufId,
    pub(crate) access: Access,
}

/// How a buffer's I/O ended.
#[derive(Clone, Copy)]
enum IoResult {
    Read,
    /// The bad sector is `among` these, unless it may have been a neighbour's.
    ReadFailed {
        among: Option<Mask>,
        error: Errno,
    },
    /// `durable` if all of its data went as FUA.
    Written {
        durable: bool,
    },
    /// With the round of `bflush` in which it began.
    WriteFailed(Errno, u8),
}

impl<'a, P: Platform> Locked<'a, P> {
    /// The buffer of `block`, if it has one. Takes nothing.
    #[inline(always)]
    pub(crate) fn incore(&self, block: Block) -> Option<Buf<'a>> {
        self.table().find(self.key(block))
    }

    /// A hold on the one buffer of `block`, which `incore` has `found`. If there is none, the least
    /// recently used is recycled.
    ///
    /// `None` if the buffer is busy, if others wait for it already, or if none is free.
    #[inline(always)]
    pub(crate) fn getblk(
        &mut self,
        found: Option<Buf<'a>>,
        block: Block,
        access: Access,
    ) -> Option<Held> {
        let buf = found.or_else(|| self.recycle(block, access.write))?;
        if !self.is_next_in_line(buf, access) {
            return None;
        }
        self.try_hold(buf, access)
            .or_else(|| self.try_shadow(buf, access))
    }

    /// A hold on the buffer of `block`, with `sectors` valid. If they are not, starts their read.
    #[inline(always)]
    pub(crate) fn bread(
        &mut self,
        found: Option<Buf<'a>>,
        block: Block,
        sectors: Mask,
    ) -> Option<Held> {
        let access = Access::read(sectors);
        let held = self.getblk(found, block, access);
        if held.is_none() {
            self.read_if_next_in_line(self.incore(block)?, access);
        }
        held
    }

    /// Starts reading some of the blocks `ahead`, and leaves the rest in it. It never waits.
    #[inline(never)]
    pub(crate) fn breada(&mut self, ahead: &mut ReadAhead) {
        let blocks = &mut ahead.blocks;
        let (block, end) = (blocks.start, blocks.end.min(blocks.start.plus(STRETCH)));
        let mut count = 0;
        while blocks.start < end {
            if self.incore(blocks.start).is_none() {
                let Some(buf) = self.recycle(blocks.start, false) else {
                    break;
                };
                self.queue_read(buf, ReadKind::Ahead, count > 0);
                count += 1;
            }
            blocks.start = blocks.start.next();
        }
        self.note_read_ahead(ahead, block..end, count);
    }

    /// Ends a hold, and passes the buffer to its first waiter. It keeps its block.
    #[inline(always)]
    pub(crate) fn brelse(&mut self, held: Held) {
        let Some(buf) = self.buf(held.id) else {
            return;
        };
        self.end_hold(buf, held);
        self.pass_on(buf);
    }

    /// Returns whether the holder has made a clean buffer dirty.
    #[inline(always)]
    fn end_hold(&mut self, buf: Buf<'a>, held: Held) -> bool {
        self.uncount_hold(held.access);
        // Once the hold ends, a write can hit the buffer and end. A detour must see it dirty by then.
        let dirtied = held.access.write && !buf.state.dirty_early(held.access.sectors).is_dirty();
        if dirtied {
            self.bdwrite(buf);
        }
        buf.state.release(held.access);
        dirtied
    }

    /// The same for a writer that will wait for the store. The write goes into its `plug`.
    ///
    /// If the buffer was clean, no write that has completed is in it, and so no flush owes it.
    pub(crate) fn brelse_to_store(&mut self, held: Held, cause: Cause, plug: &mut Plug) {
        // Writers that wait for it should have their turn first, and share the write.
        let Some(buf) = self.buf(held.id).filter(|&buf| !has_waiters(buf)) else {
            return self.brelse(held);
        };
        // This keeps other writers out until its write has been queued.
        buf.state.set_wanted();
        let dirtied = self.end_hold(buf, held);
        self.dev.io.swap_plug(plug);
        self.bawrite(buf, cause);
        self.write_if_due(buf, WriteQueue::Direct);
        self.dev.io.swap_plug(plug);
        if dirtied && buf.state.get().is_cleaning() {
            self.dev.rounds.leave(buf);
        }
        self.pass_on(buf);
    }

    /// Lets the writes in `plug` go to the store. A request must, before it waits.
    pub(crate) fn unplug_writes(&mut self, plug: &mut Plug, paced: bool) {
        let queue = if paced {
            WriteQueue::Paced
        } else {
            WriteQueue::Direct
        };
        self.dev.io.unplug(self.table(), plug, queue);
    }

    /// Makes a buffer that has just become dirty a delayed write. `bdflush` will see to it.
    fn bdwrite(&mut self, buf: Buf<'a>) {
        buf.state.set_payer(self.payer);
        let partial = buf.state.get().dirty() != self.block_size().all();
        self.dev
            .dirty
            .insert(self.table(), buf, partial, P::now_ms());
        self.dev.rounds.enter(buf);
        self.dev.stripes.add(buf.block(), 1);
        self.dev.index.file(self.table(), buf, Some(Set::Delayed));
        self.trace(Event::Bdwrite { block: buf.block() });
        self.alert_bdflush_if_too_dirty();
    }

    /// Starts the write of a delayed buffer, now or as soon as its holder lets go.
    pub(crate) fn bawrite(&mut self, buf: Buf<'a>, cause: Cause) {
        self.start_write(buf, cause, WriteQueue::Direct);
    }

    /// Starts the write of a buffer, and says whether it is over. If not, the request sleeps.
    fn bwrite(&mut self, buf: Buf<'a>, cause: Cause) -> bool {
        self.bawrite(buf, cause);
        !buf.state.get().is_dirty()
    }

    /// Ends a buffer's I/O, and passes it on. After a failed read it has no data, and is freed.
    /// After a failed write it is still dirty, and is tried again.
    #[inline(always)]
    fn iodone(&mut self, buf: Buf<'a>, result: IoResult) {
        match result {
            IoResult::Read => (),
            IoResult::ReadFailed { among, error } => self.fail_readers(buf, among, error),
            IoResult::Written { durable } => self.note_written(buf, durable),
            IoResult::WriteFailed(error, round) => self.keep_for_retry(buf, error, round),
        }
        self.pass_on(buf);
    }

    /// Has every buffer that is dirty now written. Returns whether the request sleeps until then.
    pub(crate) fn bflush(&mut self, id: ReqId) -> bool {
        let waits = self.dev.rounds.buffers() > 0;
        if waits {
            self.dev.rounds.join(&mut self.dev.waiters, id);
        }
        waits
    }
}
