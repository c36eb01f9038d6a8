// SPDX-License-Identifier: GPL-2.0

//! V6's operations on one buffer.
//!
//! * [`incore`](Locked::incore) finds a block's buffer and takes nothing.
//! * [`getblk`](Locked::getblk) gives a hold on it, assigning one if need be. For a reader it is
//!   also `bread`: it starts the read of whatever is missing.
//! * If that gives nothing, the request must [`sleep`](Locked::sleep). It wakes with the hold.
//! * A hold ends in [`brelse`](Locked::brelse), which for a writer is `bdwrite`.
//! * [`bawrite`](Locked::bawrite) starts the write of a delayed buffer, and `bwrite` is that and a
//!   sleep until the buffer is clean.
//! * Whenever a buffer's use changes, [`settle`](Locked::settle) decides who has it next.

use super::{
    buf::{Buf, Mark},
    member::Locked,
    state::Access,
    units::{BufId, Mask},
    waiters::{ReqId, Waiter, Wake, Want},
    Block, Cause, Event, Platform, Stat, SECTOR_SIZE,
};

/// How often busy buffers may change hands while a request waits for a free one. After that,
/// newcomers to busy buffers queue behind it, or it could wait for ever.
const PATIENCE: u32 = 64;

/// A hold on a buffer. Only [`Locked::brelse`] ends it.
#[must_use]
pub(super) struct Held {
    pub(super) id: BufId,
    pub(super) access: Access,
}

impl<'a, P: Platform> Locked<'a, P> {
    pub(super) fn incore(&self, block: Block) -> Option<Buf<'a>> {
        self.table().find(self.key(block))
    }

    /// A hold on the buffer of `block`, if it can be had without waiting.
    pub(super) fn getblk(&mut self, block: Block, access: Access) -> Option<Held> {
        let buf = self.incore(block).or_else(|| self.assign(block))?;
        if !buf.waiters().is_empty() || self.must_give_way(buf, access) {
            return None;
        }
        if buf.state.get().is_busy() || buf.state.get().is_wanted() {
            self.overtake();
        }
        self.try_hold(buf, access, false)
    }

    /// Takes a hold, or else starts the read that a reader needs first.
    fn try_hold(&mut self, buf: Buf<'a>, access: Access, alone: bool) -> Option<Held> {
        if buf.state.try_hold(access) {
            self.dev.held += 1;
            return Some(Held { id: buf.id, access });
        }
        if !access.write && !buf.state.get().valid().covers(access.sectors) {
            self.start_filling(buf, false, alone);
        }
        None
    }

    /// Queues a request on the buffer of its block, or for a free one if there is none.
    pub(super) fn sleep(&mut self, id: ReqId, block: Block, want: Want, own_io: bool) {
        let buf = self.incore(block).filter(|&buf| match want {
            Want::Hold(access) => !self.must_give_way(buf, access),
            _ => true,
        });
        let contended = !own_io || buf.is_none_or(|buf| !buf.state.get().is_filling());
        let contended = contended && matches!(want, Want::Hold(_));
        self.dev.waiters[id] = Waiter::new(block, want, contended);
        if contended {
            let free = buf.is_none();
            self.count(if free {
                Stat::WaitsFree
            } else {
                Stat::WaitsBusy
            });
            self.trace(Event::Wait { block, free });
        }
        match buf {
            Some(buf) => self.enqueue(id, buf),
            None => self.dev.hungry = self.dev.waiters.push(self.dev.hungry, id),
        }
    }

    pub(super) fn enqueue(&mut self, id: ReqId, buf: Buf<'a>) {
        buf.set_waiters(self.dev.waiters.push(buf.waiters(), id));
        // From here on every release is reported. One that came before is noticed by `settle`.
        buf.state.set_wanted();
        self.settle(buf);
    }

    /// Ends a hold. What a writer wrote becomes a delayed write.
    pub(super) fn brelse(&mut self, held: Held) {
        let Some(buf) = self.buf(held.id.0) else {
            return;
        };
        self.dev.held = self.dev.held.saturating_sub(1);
        if !buf.state.release(held.access).is_dirty() && held.access.write {
            self.bdwrite(buf);
        }
        self.settle(buf);
    }

    /// Passes a buffer on: to its write if that is due, then to its first waiter, and failing
    /// those back to the order of replacement. It does no harm to call this at any time.
    pub(super) fn settle(&mut self, buf: Buf<'a>) {
        let leaving = buf.id.0 >= self.pool.nbuf;
        if leaving {
            buf.state.set_wanted();
            if self.try_retire(buf) {
                return;
            }
            if !buf.is(Mark::Failed) {
                self.bawrite(buf, Cause::Evict);
            }
        }
        self.start_cleaning_if_due(buf);
        self.hand_off(buf);
        let useless = buf.state.get().valid().is_empty() || leaving;
        if !(useless && buf.waiters().is_empty() && self.try_free(buf)) {
            self.restore(buf);
        }
    }

    /// Serves a buffer's waiters in order, until one of them takes a hold or has to wait on.
    fn hand_off(&mut self, buf: Buf<'a>) {
        let mut queue = buf.waiters();
        while let Some(id) = self.dev.waiters.first(queue) {
            let waiter = self.dev.waiters[id];
            let Some(wake) = self.try_serve(buf, waiter.want, waiter.alone) else {
                break;
            };
            self.dev.waiters.pop(&mut queue);
            self.dev.waiters.wake(id, wake);
            if wake != Wake::Done {
                if waiter.contended {
                    self.count(Stat::Handoffs);
                }
                self.overtake();
                break;
            }
        }
        buf.set_waiters(queue);
    }

    /// Gives a request what it wants from a buffer, or else sets going what that takes.
    pub(super) fn try_serve(&mut self, buf: Buf<'a>, want: Want, alone: bool) -> Option<Wake> {
        match want {
            Want::Hold(access) => {
                let held = self.try_hold(buf, access, alone)?;
                Some(Wake::Holding(held.id, held.access))
            }
            Want::Clean => {
                self.bawrite(buf, Cause::Flush);
                (!buf.state.get().is_dirty()).then_some(Wake::Done)
            }
            Want::Forget { sectors, dirty_too } => {
                let was_dirty = buf.state.try_forget(sectors, dirty_too)?.dirty();
                let lost = if dirty_too {
                    was_dirty & sectors
                } else {
                    Mask::NONE
                };
                if !lost.is_empty() {
                    let loss = &mut self.dev.forgotten;
                    let bytes = u64::from(lost.sectors()) * SECTOR_SIZE as u64;
                    loss.buffers = loss.buffers.saturating_add(1);
                    loss.bytes = loss.bytes.saturating_add(bytes);
                    if lost == was_dirty {
                        self.no_longer_dirty(buf);
                    }
                }
                Some(Wake::Done)
            }
        }
    }

    fn overtake(&mut self) {
        if !self.dev.hungry.is_empty() {
            self.dev.overtaken = self.dev.overtaken.saturating_add(1);
        }
    }

    /// Whether this use of `buf` would prolong a wait for a free buffer that is too long already.
    fn must_give_way(&self, buf: Buf<'a>, access: Access) -> bool {
        if self.dev.overtaken <= PATIENCE {
            return false;
        }
        // Reading a dirty buffer does not delay its write, however long the store takes.
        let state = buf.state.get();
        let harmless = !access.write && state.is_dirty() && buf.waiters().is_empty();
        (state.is_busy() || state.is_wanted()) && !harmless
    }
}
