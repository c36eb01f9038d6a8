// SPDX-License-Identifier: GPL-2.0

//! What a cache keeps for each of its devices, and the view that every locked operation works on.

use super::{
    buf::Buf,
    curve::Curve,
    flush::Flushes,
    policy::Order,
    pool::Pool,
    readahead::Streams,
    request::Request,
    stats::Counters,
    strategy::Strategy,
    table::Table,
    units::{BufId, Key, Seat},
    waiters::{Queue, Waiters, SLOTS},
    writeback::Dirty,
    Backlog, Block, Daemons, Event, Extent, Loss, NoMemory, Platform, Settings,
};

/// One device's state. Guarded by the cache's lock.
pub(super) struct Member<P: Platform> {
    pub(super) seat: Seat,
    /// All of the device's sectors.
    pub(super) whole: Extent,
    pub(super) settings: Settings,
    pub(super) daemons: P::Daemons,
    /// The worker has been woken and will look for work again before it rests.
    pub(super) working: bool,
    /// What the daemons were last told.
    pub(super) failing: bool,
    /// Nothing more is to be started at the store.
    pub(super) paused: bool,
    /// What cannot be written now is about to be dropped.
    pub(super) abandoning: bool,

    /// How many buffers hold its blocks.
    pub(super) owned: u32,
    /// How many holds the locked side has given out.
    pub(super) held: u32,
    pub(super) order: Order,
    pub(super) dirty: Dirty<P>,
    pub(super) flushes: Flushes,
    pub(super) io: Strategy<P>,
    pub(super) streams: Streams<P>,

    /// Each request that waits. One that runs belongs to the thread running it.
    pub(super) parked: P::Array<Option<Request<P>>>,
    pub(super) waiters: Waiters<P>,
    pub(super) backlog: P::Backlog,
    /// Requests that wait for a free buffer.
    pub(super) hungry: Queue,
    /// The search for their buffer was cut short, and the worker must go on with it.
    pub(super) searching: bool,
    /// How often a busy buffer has gone to someone else since the first of them was last served.
    pub(super) overtaken: u32,

    pub(super) counters: Counters,
    pub(super) curve: Option<Curve<P>>,
    /// The dirty data that requests have told it to forget.
    pub(super) forgotten: Loss,
}

impl<P: Platform> Member<P> {
    pub(super) fn new(
        whole: Extent,
        settings: Settings,
        daemons: P::Daemons,
    ) -> Result<Self, NoMemory> {
        Ok(Self {
            seat: Seat(0),
            whole,
            settings,
            daemons,
            working: false,
            failing: false,
            paused: false,
            abandoning: false,
            owned: 0,
            held: 0,
            order: Order::default(),
            dirty: Dirty::new()?,
            flushes: Flushes::default(),
            io: Strategy::new()?,
            streams: Streams::new()?,
            parked: P::array(SLOTS.into(), |_| Ok(None))?,
            waiters: Waiters::new()?,
            backlog: P::Backlog::default(),
            hungry: Queue::default(),
            searching: false,
            overtaken: 0,
            counters: Counters::default(),
            curve: None,
            forgotten: Loss::default(),
        })
    }
}

/// A cache under its lock, as one device sees it.
pub(super) struct Locked<'a, P: Platform> {
    pub(super) table: &'a P::Shared<Table<P>>,
    pub(super) pool: &'a mut Pool<P>,
    pub(super) dev: &'a mut Member<P>,
    /// The seats before and after this device's.
    pub(super) others: [&'a mut [Option<Member<P>>]; 2],
}

impl<'a, P: Platform> Locked<'a, P> {
    pub(super) fn table(&self) -> &'a Table<P> {
        self.table
    }

    pub(super) fn buf(&self, index: u32) -> Option<Buf<'a>> {
        self.table().get(BufId(index))
    }

    pub(super) fn key(&self, block: Block) -> Key {
        Key::new(self.dev.seat, block)
    }

    pub(super) fn trace(&self, event: Event) {
        self.dev.daemons.trace(event);
    }

    /// Does whatever the last operation made possible. Runs before every unlock, so that no
    /// operation has to know whom it may have unblocked, and no wake-up is lost.
    pub(super) fn conclude(&mut self) {
        self.feed_hungry();
        self.advance_flushes();
        self.review_health();
        self.wake_worker_if_needed();
    }

    pub(super) fn wake_worker_if_needed(&mut self) {
        if !self.dev.working && self.has_work() {
            self.dev.working = true;
            self.dev.daemons.wake_worker();
        }
    }

    pub(super) fn has_work(&self) -> bool {
        let dev = &*self.dev;
        !dev.waiters.ready.is_empty() || dev.searching || self.can_take_backlog() || self.has_io()
    }

    pub(super) fn can_take_backlog(&self) -> bool {
        !self.dev.backlog.is_empty() && !self.dev.waiters.vacant.is_empty()
    }

    /// Whether the device has neither a request nor I/O in progress.
    pub(super) fn is_idle(&self) -> bool {
        let waiters = &self.dev.waiters;
        waiters.iter(waiters.vacant).count() == usize::from(SLOTS)
            && self.dev.backlog.is_empty()
            && self.dev.io.is_idle()
            && !self.dev.flushes.is_at_store()
    }
}
