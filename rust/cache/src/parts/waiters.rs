// SPDX-License-Identifier: GPL-2.0

//! Queues of waiting requests: V6's `sleep` and `wakeup`, in order and one at a time.
//!
//! It knows a request by its slot, and keeps what that request waits for. It does not decide who
//! is woken, and does not run anyone.

use core::ops::{Index, IndexMut};

use super::{
    base::{
        heap::{Heap, NoMemory},
        invariant::broken,
        limits::SLOTS,
        list::{Links, List, OneWay},
        ops::{Cause, Errno, Flags, Op, Outcome},
        units::{Block, BufId, Mask},
    },
    buffer::{header::Buf, state::Access},
};

/// All of `Header::waiter_marks`: the slot of the buffer's first waiter, plus 1.
const FIRST: u8 = u8::MAX;

/// The slot of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReqId(pub(crate) u8);

/// What a request wants from a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    /// To hold it for a copy.
    Hold(Access),
    /// That it has no dirty sector.
    Clean(Cause),
    /// That some sectors become invalid.
    Invalidate { sectors: Mask, dirty_too: bool },
    /// Nothing: it waits until it may make so many dirty.
    Room(u32),
    /// Nothing: it waits to hand so many bytes to the store.
    Forward(Op, u32),
}

/// Why a request was woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    /// What it waited for has happened.
    Done,
    /// It holds this buffer now.
    Holding(BufId, Access),
    /// No buffer can be had but by waiting for writes that it has nothing to do with, or that
    /// fail: the request must do without.
    Uncached,
    Failed(Errno),
}

impl From<Outcome> for Wake {
    fn from(outcome: Outcome) -> Self {
        outcome.map_or_else(Self::Failed, |()| Self::Done)
    }
}

/// The part of a request that others see while it waits.
#[derive(Clone, Copy)]
pub(crate) struct Waiter {
    pub(crate) block: Block,
    pub(crate) want: Want,
    /// It waits for another request's use of a buffer, not just for I/O of its own.
    pub(crate) contended: bool,
    /// A cluster with its block failed, so the block is read again by itself.
    pub(crate) alone: bool,
}

impl Waiter {
    pub(crate) fn new(block: Block, want: Want, contended: bool) -> Self {
        Self {
            block,
            want,
            contended,
            alone: false,
        }
    }
}

/// Requests, in the order they came. A request is on one queue at most.
#[derive(Default)]
pub(crate) struct WaitQueue(List);

impl WaitQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> u32 {
        self.0.len()
    }

    pub(crate) fn first(&self) -> Option<ReqId> {
        (!self.is_empty()).then_some(ReqId(self.0.first() as u8))
    }
}

pub(crate) fn has_waiters(buf: Buf<'_>) -> bool {
    buf.waiter_marks.has(FIRST)
}

pub(crate) fn first_waiter(buf: Buf<'_>) -> Option<ReqId> {
    buf.waiter_marks.get(FIRST).checked_sub(1).map(ReqId)
}

/// Has the waiters of `old` wait for `new`.
pub(crate) fn relocate(old: Buf<'_>, new: Buf<'_>) {
    old.waiter_marks.move_to(&new.waiter_marks);
}

struct Slot {
    link: OneWay,
    waiter: Waiter,
    wake: Wake,
    flags: Flags,
    /// A header has no room for a queue, so its first waiter keeps it.
    leads: List,
}

impl Slot {
    fn new() -> Self {
        Self {
            link: OneWay::default(),
            waiter: Waiter::new(Block(0), Want::Room(0), false),
            wake: Wake::Done,
            flags: Flags::default(),
            leads: List::default(),
        }
    }
}

fn links(slots: &[Slot]) -> impl Links<'_, OneWay> {
    |index| Some(&slots.get(index as usize)?.link)
}

/// A device's waiters.
pub(crate) struct Waiters<H: Heap> {
    slots: H::Slice<Slot>,
    /// What an index past the slots would reach, in place of a panic.
    nobody: Slot,
    /// Slots without a request.
    vacant: List,
    /// Requests that can carry on.
    ready: List,
}

impl<H: Heap> Waiters<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        let mut waiters = Self {
            slots: H::slice(SLOTS.into(), Slot::new)?,
            nobody: Slot::new(),
            vacant: List::default(),
            ready: List::default(),
        };
        (0..SLOTS).for_each(|slot| waiters.vacate(ReqId(slot)));
        Ok(waiters)
    }

    /// Gives a new request a slot, unless all are taken.
    pub(crate) fn occupy(&mut self) -> Option<ReqId> {
        let index = self.vacant.pop_front(links(&self.slots))?;
        Some(ReqId(index as u8))
    }

    pub(crate) fn flags(&self, id: ReqId) -> Flags {
        self.slot(id).flags
    }

    pub(crate) fn set_flags(&mut self, id: ReqId, flags: Flags) {
        self.slot_mut(id).flags = flags;
    }

    pub(crate) fn vacate(&mut self, id: ReqId) {
        // At the front, so that a lone submitter keeps reusing one warm slot.
        self.vacant.push_front(id.0.into(), links(&self.slots));
    }

    pub(crate) fn push(&mut self, queue: &mut WaitQueue, id: ReqId) {
        queue.0.push_back(id.0.into(), links(&self.slots));
    }

    pub(crate) fn pop(&mut self, queue: &mut WaitQueue) -> Option<ReqId> {
        Some(ReqId(queue.0.pop_front(links(&self.slots))? as u8))
    }

    /// Lends a buffer's queue to `change`.
    #[inline(always)]
    pub(crate) fn with_queue<R>(
        &mut self,
        buf: Buf<'_>,
        change: impl FnOnce(&mut Self, &mut WaitQueue) -> R,
    ) -> R {
        let mut queue = WaitQueue(self.queue_of(buf));
        let result = change(self, &mut queue);
        let first = queue.first();
        buf.waiter_marks.set(FIRST, first.map_or(0, |id| id.0 + 1));
        if let Some(id) = first {
            self.slot_mut(id).leads = queue.0;
        }
        result
    }

    /// A buffer's waiters, in order.
    pub(crate) fn of(&self, buf: Buf<'_>) -> impl Iterator<Item = ReqId> + '_ {
        let indices = self.queue_of(buf).iter(links(&self.slots));
        indices.map(|index| ReqId(index as u8))
    }

    /// Makes a request ready. It must be on no queue.
    pub(crate) fn wake(&mut self, id: ReqId, wake: Wake) {
        let slot = self.slot_mut(id);
        (slot.wake, slot.waiter.contended) = (wake, false);
        self.ready.push_back(id.0.into(), links(&self.slots));
    }

    /// Wakes those that `decide` gives a reason for, and leaves the rest in their order.
    pub(crate) fn wake_some(
        &mut self,
        queue: &mut WaitQueue,
        mut decide: impl FnMut(&mut Waiter) -> Option<Wake>,
    ) {
        let mut all = core::mem::take(queue);
        while let Some(id) = self.pop(&mut all) {
            match decide(&mut self[id]) {
                Some(wake) => self.wake(id, wake),
                None => self.push(queue, id),
            }
        }
    }

    pub(crate) fn wake_all(&mut self, mut queue: WaitQueue, wake: Wake) {
        while let Some(id) = self.pop(&mut queue) {
            self.wake(id, wake);
        }
    }

    pub(crate) fn any_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(crate) fn first_ready(&self) -> Option<ReqId> {
        self.any_ready().then_some(ReqId(self.ready.first() as u8))
    }

    /// The request that was woken first, and why.
    pub(crate) fn next_ready(&mut self) -> Option<(ReqId, Wake)> {
        let id = ReqId(self.ready.pop_front(links(&self.slots))? as u8);
        Some((id, self.slot(id).wake))
    }

    fn queue_of(&self, buf: Buf<'_>) -> List {
        first_waiter(buf).map_or_else(List::default, |id| self.slot(id).leads)
    }

    fn slot(&self, id: ReqId) -> &Slot {
        self.slots.get(usize::from(id.0)).unwrap_or(&self.nobody)
    }

    fn slot_mut(&mut self, id: ReqId) -> &mut Slot {
        self.slots.get_mut(usize::from(id.0)).unwrap_or_else(|| {
            broken("a request's slot");
            &mut self.nobody
        })
    }
}

impl<H: Heap> Index<ReqId> for Waiters<H> {
    type Output = Waiter;

    fn index(&self, id: ReqId) -> &Waiter {
        &self.slot(id).waiter
    }
}

impl<H: Heap> IndexMut<ReqId> for Waiters<H> {
    fn index_mut(&mut self, id: ReqId) -> &mut Waiter {
        &mut self.slot_mut(id).waiter
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{base::heap::TestHeap, buffer::header::TestTable},
        *,
    };

    #[test]
    fn a_buffers_queue_keeps_its_order_as_waiters_leave() {
        let (bufs, mut waiters) = (TestTable::new(1), Waiters::<TestHeap>::new().unwrap());
        let (buf, ids) = (bufs.buf(0), [(); 4].map(|()| waiters.occupy().unwrap()));
        for (block, id) in (0..).zip(ids) {
            waiters[id].block = Block(block);
            waiters.with_queue(buf, |waiters, queue| waiters.push(queue, id));
        }
        let even = |waiter: &mut Waiter| (waiter.block.0 % 2 == 0).then_some(Wake::Done);
        waiters.with_queue(buf, |waiters, queue| waiters.wake_some(queue, even));
        assert!(waiters.of(buf).eq([ids[1], ids[3]]));
        assert_eq!(waiters.next_ready(), Some((ids[0], Wake::Done)));
    }

    #[test]
    fn slots_run_out_and_the_last_to_be_freed_is_used_next() {
        let mut waiters = Waiters::<TestHeap>::new().unwrap();
        assert_eq!(core::iter::from_fn(|| waiters.occupy()).count(), 255);
        [3, 9].into_iter().for_each(|n| waiters.vacate(ReqId(n)));
        assert_eq!(waiters.occupy(), Some(ReqId(9)));
    }
}
