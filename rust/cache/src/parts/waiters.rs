// SPDX-License-Identifier: GPL-2.0

//! Queues of waiting requests: V6's `sleep` and `wakeup`, in order and one at a time.

use core::ops::{Index, IndexMut};

use super::{
    state::Access,
    units::{Block, BufId, Mask},
    Errno, NoMemory, Platform,
};

/// How many requests a device works on at once. More wait their turn in the backlog.
#[cfg(not(loom))]
pub(super) const SLOTS: u8 = 255;
#[cfg(loom)]
pub(super) const SLOTS: u8 = 4;

/// The slot of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ReqId(pub(super) u8);

/// What a request wants from a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Want {
    /// To hold it for a copy.
    Hold(Access),
    /// That it has no dirty sector.
    Clean,
    /// That it forgets some sectors.
    Forget { sectors: Mask, dirty_too: bool },
}

/// Why a request was woken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Wake {
    /// What it waited for has happened.
    #[default]
    Done,
    /// It holds this buffer now.
    Holding(BufId, Access),
    /// The device has no buffer but failed ones, and can get none: the request must do without.
    Uncached,
    Failed(Errno),
}

/// The part of a request that others see while it waits.
#[derive(Clone, Copy)]
pub(super) struct Waiter {
    next: ReqId,
    pub(super) block: Block,
    pub(super) want: Want,
    /// It waits for another request's use of a buffer, not just for I/O of its own.
    pub(super) contended: bool,
    /// A cluster with its block failed, so the block is read again by itself.
    pub(super) alone: bool,
    pub(super) wake: Wake,
}

impl Waiter {
    pub(super) fn new(block: Block, want: Want, contended: bool) -> Self {
        Self {
            next: ReqId(0),
            block,
            want,
            contended,
            alone: false,
            wake: Wake::Done,
        }
    }
}

/// A queue, as its last member, whose `next` is the first. One byte, to fit a buffer's header.
#[derive(Clone, Copy, Default)]
pub(super) struct Queue(Option<ReqId>);

impl Queue {
    pub(super) fn is_empty(self) -> bool {
        self.0.is_none()
    }
}

impl From<u8> for Queue {
    fn from(byte: u8) -> Self {
        Self((byte < SLOTS).then_some(ReqId(byte)))
    }
}

impl From<Queue> for u8 {
    fn from(queue: Queue) -> Self {
        queue.0.map_or(SLOTS, |last| last.0)
    }
}

/// A device's waiters. Each is on one queue at most.
pub(super) struct Waiters<P: Platform> {
    slots: P::Array<Waiter>,
    /// What an index past the slots would reach, in place of a panic. No such index is ever made.
    nobody: Waiter,
    /// Slots without a request.
    pub(super) vacant: Queue,
    /// Requests for the worker to carry on with.
    pub(super) ready: Queue,
}

impl<P: Platform> Waiters<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        let nobody = Waiter::new(Block(0), Want::Clean, false);
        let mut waiters = Self {
            slots: P::array(SLOTS.into(), |_| Ok(nobody))?,
            nobody,
            vacant: Queue::default(),
            ready: Queue::default(),
        };
        (0..SLOTS).for_each(|slot| waiters.vacate(ReqId(slot)));
        Ok(waiters)
    }

    pub(super) fn first(&self, queue: Queue) -> Option<ReqId> {
        queue.0.map(|last| self[last].next)
    }

    /// The queue with `id` at its end.
    #[must_use]
    pub(super) fn push(&mut self, queue: Queue, id: ReqId) -> Queue {
        self[id].next = self.first(queue).unwrap_or(id);
        if let Some(last) = queue.0 {
            self[last].next = id;
        }
        Queue(Some(id))
    }

    pub(super) fn pop(&mut self, queue: &mut Queue) -> Option<ReqId> {
        let last = queue.0?;
        let first = self[last].next;
        self[last].next = self[first].next;
        if first == last {
            queue.0 = None;
        }
        Some(first)
    }

    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = ReqId> + '_ {
        let next = move |&id: &ReqId| (Some(id) != queue.0).then(|| self[id].next);
        core::iter::successors(self.first(queue), next)
    }

    /// Makes a request ready. It must be on no queue.
    pub(super) fn wake(&mut self, id: ReqId, wake: Wake) {
        self[id].wake = wake;
        self[id].contended = false;
        self.ready = self.push(self.ready, id);
    }

    /// Wakes those that `decide` gives a reason for, and returns the rest in their order.
    #[must_use]
    pub(super) fn wake_some(
        &mut self,
        mut queue: Queue,
        mut decide: impl FnMut(&mut Waiter) -> Option<Wake>,
    ) -> Queue {
        let mut rest = Queue::default();
        while let Some(id) = self.pop(&mut queue) {
            match decide(&mut self[id]) {
                Some(wake) => self.wake(id, wake),
                None => rest = self.push(rest, id),
            }
        }
        rest
    }

    pub(super) fn wake_all(&mut self, queue: &mut Queue, wake: Wake) {
        *queue = self.wake_some(*queue, |_| Some(wake));
    }

    pub(super) fn next_ready(&mut self) -> Option<ReqId> {
        let mut ready = self.ready;
        let id = self.pop(&mut ready);
        self.ready = ready;
        id
    }

    pub(super) fn occupy(&mut self) -> Option<ReqId> {
        let mut vacant = self.vacant;
        let id = self.pop(&mut vacant);
        self.vacant = vacant;
        id
    }

    pub(super) fn vacate(&mut self, id: ReqId) {
        // At the front, so that a lone submitter keeps reusing one warm slot.
        let last = self.vacant;
        let longer = self.push(last, id);
        self.vacant = if last.is_empty() { longer } else { last };
    }
}

impl<P: Platform> Index<ReqId> for Waiters<P> {
    type Output = Waiter;

    fn index(&self, id: ReqId) -> &Waiter {
        self.slots.get(usize::from(id.0)).unwrap_or(&self.nobody)
    }
}

impl<P: Platform> IndexMut<ReqId> for Waiters<P> {
    fn index_mut(&mut self, id: ReqId) -> &mut Waiter {
        let slot = self.slots.get_mut(usize::from(id.0));
        slot.unwrap_or(&mut self.nobody)
    }
}
