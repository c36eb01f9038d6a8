// SPDX-License-Identifier: GPL-2.0

//! Waiting for a buffer, and passing it on: V6's `sleep` and `wakeup`.
//!
//! V6 wakes every waiter, and they race. Here they queue, and whenever a buffer's use changes
//! [`pass_on`](Locked::pass_on) gives it to the first.

use super::{
    base::{
        invariant::decrement,
        ops::{Errno, Event},
        stats::Stat,
        units::{Block, Mask, SECTOR_SIZE},
    },
    buffer::{header::Buf, platform::Platform, state::Access},
    parts::{
        io::{read_kind, ReadKind, WriteQueue},
        order::{place, Place},
        waiters::{first_waiter, has_waiters, ReqId, Waiter, Waiters, Wake, Want},
    },
    Held, Locked,
};

/// How often busy buffers may change hands while a request waits for a free one. After that,
/// newcomers to busy buffers queue behind it, or it could wait for ever.
const PATIENCE: u32 = 64;

impl<'a, P: Platform> Locked<'a, P> {
    /// Whether a newcomer may use `buf` without jumping a queue.
    #[inline(always)]
    pub(super) fn is_next_in_line(&mut self, buf: Buf<'a>, access: Access) -> bool {
        let state = buf.state.get();
        if !access.write && state.awaits_store() && state.valid().covers(access.sectors) {
            return true;
        }
        if has_waiters(buf) || self.must_give_way(buf, access) {
            return false;
        }
        if state.is_busy() || state.is_wanted() {
            self.overtake();
        }
        true
    }

    #[inline(always)]
    pub(super) fn try_hold(&mut self, buf: Buf<'a>, access: Access) -> Option<Held> {
        buf.state
            .try_hold(access)
            .then(|| self.count_hold(buf, access))
    }

    #[inline(always)]
    pub(super) fn count_hold(&mut self, buf: Buf<'a>, access: Access) -> Held {
        self.dev.held += 1;
        self.dev.held_for_writing += u32::from(access.write);
        Held { id: buf.id, access }
    }

    #[inline(always)]
    pub(super) fn uncount_hold(&mut self, access: Access) {
        decrement(&mut self.dev.held, "the count of holds");
        if access.write {
            decrement(&mut self.dev.held_for_writing, "the count of writers");
        }
    }

    /// Notes that the writer of a held buffer wants it durable.
    pub(crate) fn require_fua(&mut self, held: &Held) {
        if let Some(buf) = self.buf(held.id) {
            self.dev.dirty.require_fua(buf);
        }
    }

    pub(super) fn read_if_next_in_line(&mut self, buf: Buf<'a>, access: Access) {
        if !has_waiters(buf) && !self.must_give_way(buf, access) {
            self.read_if_missing(buf, access, ReadKind::Asked);
        }
    }

    fn read_if_missing(&mut self, buf: Buf<'a>, access: Access, kind: ReadKind) {
        if !access.write && !buf.state.get().valid().covers(access.sectors) {
            self.queue_read(buf, kind, false);
        }
    }

    /// Queues a request on the buffer of its block, or for a free one if there is none.
    pub(crate) fn sleep(&mut self, id: ReqId, block: Block, want: Want, own_io: bool) {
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
        let dev = &mut *self.dev;
        match (buf, want) {
            (Some(buf), _) => self.enqueue(id, buf),
            (None, Want::Hold(access)) if !access.write => {
                dev.waiters.push(&mut dev.free_readers, id)
            }
            (None, _) => dev.waiters.push(&mut dev.free_writers, id),
        }
    }

    /// Does what a request wants of a buffer, short of a hold. If that must wait, it sleeps.
    pub(crate) fn serve_or_sleep(&mut self, id: ReqId, buf: Buf<'a>, want: Want) -> bool {
        let served = !has_waiters(buf) && self.try_serve(buf, want, false).is_some();
        if served {
            self.pass_on(buf);
        } else {
            self.sleep(id, buf.block(), want, false);
        }
        served
    }

    pub(super) fn enqueue(&mut self, id: ReqId, buf: Buf<'a>) {
        let waiters = &mut self.dev.waiters;
        waiters.with_queue(buf, |waiters, queue| waiters.push(queue, id));
        // From here on every release is reported. One that came before is noticed by `pass_on`.
        buf.state.set_wanted();
        // Only `iodone` can give anyone the sectors that are on their way.
        let (state, want) = (buf.state.get(), self.dev.waiters[id].want);
        if !(matches!(want, Want::Hold(_)) && state.is_filling() && state.valid().is_empty()) {
            self.pass_on(buf);
        }
    }

    /// Passes a buffer on: to its write if that is due, then to its first waiter, and failing
    /// those back to the order of replacement. It does no harm to call this at any time.
    #[inline(always)]
    pub(crate) fn pass_on(&mut self, buf: Buf<'a>) {
        // Whoever waits for it has set `WANTED`.
        let state = buf.state.get();
        let in_order = matches!(place(buf), Place::Cold | Place::Hot);
        if state.is_wanted() || state.valid().is_empty() || !in_order || self.pool.is_leaving(buf) {
            self.find_next_user(buf);
        }
    }

    fn find_next_user(&mut self, mut buf: Buf<'a>) {
        if buf.state.get().is_orphan() {
            return self.try_free_orphan(buf);
        }
        if self.pool.is_leaving(buf) {
            buf = self.try_relocate(buf).unwrap_or(buf);
        }
        self.write_if_due(buf, WriteQueue::Direct);
        self.hand_off(buf);
        let empty = buf.state.get().valid().is_empty();
        if !(empty && !has_waiters(buf) && self.try_free(buf)) {
            self.restore(buf);
        }
    }

    /// Serves a buffer's waiters in order, until one of them takes a hold or has to wait on.
    fn hand_off(&mut self, buf: Buf<'a>) {
        while let Some(id) = first_waiter(buf) {
            let waiter = self.dev.waiters[id];
            let running = core::mem::replace(&mut self.payer, self.dev.waiters.flags(id).payer);
            let served = self.try_serve(buf, waiter.want, waiter.alone);
            self.payer = running;
            let Some(wake) = served else {
                break;
            };
            self.dev.waiters.with_queue(buf, Waiters::pop);
            self.dev.waiters.wake(id, wake);
            if wake != Wake::Done {
                if waiter.contended {
                    self.count(Stat::Handoffs);
                }
                self.overtake();
                break;
            }
        }
    }

    /// Gives a request what it wants from a buffer, or else sets going what that takes.
    fn try_serve(&mut self, buf: Buf<'a>, want: Want, alone: bool) -> Option<Wake> {
        match want {
            Want::Hold(access) => {
                let held = self.try_hold(buf, access);
                if held.is_none() {
                    let kind = if alone {
                        ReadKind::Alone
                    } else {
                        ReadKind::Asked
                    };
                    self.read_if_missing(buf, access, kind);
                }
                held.map(|held| Wake::Holding(held.id, held.access))
            }
            Want::Room(_) | Want::Forward(..) => Some(Wake::Done),
            Want::Clean(cause) => self.bwrite(buf, cause).then_some(Wake::Done),
            Want::Invalidate { sectors, dirty_too } => {
                let before = buf.state.try_invalidate(sectors, dirty_too)?;
                if dirty_too {
                    self.note_dropped(buf, before.dirty() & sectors, before.dirty());
                } else if !((before.valid() - before.dirty()) & sectors).is_empty() {
                    // Even after a write around the cache, which they may have overtaken.
                    self.note_uncached(buf);
                }
                Some(Wake::Done)
            }
        }
    }

    fn note_dropped(&mut self, buf: Buf<'a>, dropped: Mask, was_dirty: Mask) {
        if dropped.is_empty() {
            return;
        }
        let loss = &mut self.dev.dropped;
        let bytes = u64::from(dropped.sectors()) * SECTOR_SIZE as u64;
        loss.buffers = loss.buffers.saturating_add(1);
        loss.bytes = loss.bytes.saturating_add(bytes);
        if dropped == was_dirty {
            self.mark_clean(buf);
        }
    }

    /// Fails the readers of a buffer that asked for all the sectors that the error is `among`, unless
    /// the read was only a guess. The others try again, each with its own sectors alone.
    pub(super) fn fail_readers(&mut self, buf: Buf<'a>, among: Option<Mask>, error: Errno) {
        if buf.state.take_ahead() {
            self.count(Stat::ReadaheadWasted);
        }
        let among = among.filter(|_| matches!(read_kind(buf), ReadKind::Asked | ReadKind::Alone));
        self.fail_waiters(buf, error, |waiter| {
            waiter.alone = true;
            matches!((waiter.want, among), (Want::Hold(a), Some(bad)) if !a.write && a.sectors.covers(bad))
        });
    }

    pub(super) fn fail_waiters(
        &mut self,
        buf: Buf<'a>,
        error: Errno,
        fails: impl Fn(&mut Waiter) -> bool,
    ) {
        let failure = |waiter: &mut Waiter| fails(waiter).then_some(Wake::Failed(error));
        let waiters = &mut self.dev.waiters;
        waiters.with_queue(buf, |waiters, queue| waiters.wake_some(queue, failure));
    }

    fn overtake(&mut self) {
        if self.has_free_waiters() {
            self.dev.overtaken = self.dev.overtaken.saturating_add(1);
        }
    }

    /// Whether this use of `buf` would prolong a wait for a free buffer that is too long already.
    #[inline(always)]
    fn must_give_way(&self, buf: Buf<'a>, access: Access) -> bool {
        if self.dev.overtaken <= PATIENCE {
            return false;
        }
        // Reading a dirty buffer does not delay its write, however long the store takes.
        let state = buf.state.get();
        let harmless = !access.write && state.is_dirty() && !has_waiters(buf);
        (state.is_busy() || state.is_wanted()) && !harmless
    }
}
