// SPDX-License-Identifier: GPL-2.0

//! What the operations work on: the parts of one device, and what it shares with the others.
//!
//! The fields are private to `bio`. The layers above it see the methods of [`Locked`] alone.

use core::ops::Range;

use super::{
    base::{
        heap::NoMemory,
        limits::STRETCH,
        ops::{Event, Payer},
        settings::Settings,
        stats::{Counters, Loss, Stat},
        units::{Block, BlockSize, BufId, DevId, Extent, Key},
    },
    bdflush::Bdflush,
    buffer::{
        header::{Buf, Headers},
        platform::{Daemons, Platform},
        table::Table,
    },
    parts::{
        admission::Admission,
        curve::Curve,
        debt::Debt,
        dirty::Dirty,
        epochs::Epochs,
        flush::StoreFlush,
        index::{Index, Step},
        io::Io,
        meter::Meter,
        order::{Ghosts, Order, Pool, Rules},
        rounds::Rounds,
        streams::{Streams, Trails},
        stripes::Stripes,
        throttle::Throttle,
        waiters::{WaitQueue, Waiters},
        warming::Warming,
    },
    strategy::Dispatch,
    writeback::Writeback,
};

/// What belongs to no device in particular.
pub(crate) struct Common<P: Platform> {
    pub(crate) table: P::Shared<Table<P>>,
    pub(crate) pool: Pool,
    pub(crate) history: History<P>,
}

/// What the cache remembers of blocks that it does not hold. Its size follows the cache's.
pub(crate) struct History<P: Platform> {
    pub(super) ghosts: Ghosts<P>,
    pub(super) trails: Trails<P>,
}

impl<P: Platform> History<P> {
    pub(crate) fn new(nbuf: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            ghosts: Ghosts::new(nbuf)?,
            trails: Trails::new(nbuf)?,
        })
    }
}

/// One device's state. Guarded by the cache's lock.
pub(crate) struct DevState<P: Platform> {
    /// All of the device's sectors.
    pub(super) whole: Extent,
    pub(super) settings: Settings,
    pub(super) daemons: P::Daemons,
    /// The worker has been woken and will look for work again before it rests.
    pub(super) working: bool,
    /// What the daemons were last told.
    pub(super) failing: bool,

    /// How many holds the locked side has given out, and how many of them to writers.
    pub(super) held: u32,
    pub(super) held_for_writing: u32,
    pub(super) index: Index<P>,
    pub(super) order: Order,
    pub(super) streams: Streams,
    pub(super) warming: Warming<P>,
    pub(super) dirty: Dirty,
    pub(super) stripes: P::Shared<Stripes<P>>,
    pub(super) writeback: Writeback<P>,
    pub(super) bdflush: Bdflush,
    pub(super) throttle: Throttle,
    pub(super) rounds: Rounds<P>,
    pub(super) debt: Debt,
    pub(super) store_flush: StoreFlush,
    pub(super) epochs: Epochs,
    pub(super) io: Io<P>,
    pub(super) meter: Meter<P>,
    pub(super) dispatch: Dispatch,

    pub(super) waiters: Waiters<P>,
    pub(super) admission: Admission<P, P::Backlog>,
    /// Requests that wait for a free buffer: V6's `B_WANTED` on `bfreelist`. The two take turns.
    pub(super) free_readers: WaitQueue,
    pub(super) free_writers: WaitQueue,
    pub(super) writers_next: bool,
    /// The search for their buffer was cut short, and the worker must go on with it.
    pub(super) searching: bool,
    /// How often a busy buffer has gone to someone else since the first of them was last served.
    pub(super) overtaken: u32,
    /// How many buffers misses have taken that a shrink was waiting for.
    pub(super) shrink_credit: u32,

    pub(super) counters: Counters,
    pub(super) curve: Option<Curve<P>>,
    /// The dirty data that requests have told it to drop.
    pub(super) dropped: Loss,
}

impl<P: Platform> DevState<P> {
    #[inline(never)]
    pub(crate) fn new(
        size: BlockSize,
        whole: Extent,
        settings: Settings,
        daemons: P::Daemons,
    ) -> Result<Self, NoMemory> {
        Ok(Self {
            whole,
            settings,
            daemons,
            working: false,
            failing: false,
            held: 0,
            held_for_writing: 0,
            index: Index::new(size.block_after(whole))?,
            order: Order::default(),
            streams: Streams::default(),
            warming: Warming::new()?,
            dirty: Dirty::default(),
            stripes: P::share(Stripes::new()?)?,
            writeback: Writeback::new()?,
            bdflush: Bdflush::new(),
            throttle: Throttle::default(),
            rounds: Rounds::new()?,
            debt: Debt::default(),
            store_flush: StoreFlush::default(),
            epochs: Epochs::new(),
            io: Io::new(size, whole)?,
            meter: Meter::new()?,
            dispatch: Dispatch::default(),
            waiters: Waiters::new()?,
            admission: Admission::new()?,
            free_readers: WaitQueue::default(),
            free_writers: WaitQueue::default(),
            writers_next: false,
            searching: false,
            overtaken: 0,
            shrink_credit: 0,
            counters: Counters::default(),
            curve: None,
            dropped: Loss::default(),
        })
    }

    pub(super) fn free_waiters(&mut self, write: bool) -> (&mut Waiters<P>, &mut WaitQueue) {
        let queue = if write {
            &mut self.free_writers
        } else {
            &mut self.free_readers
        };
        (&mut self.waiters, queue)
    }

    pub(crate) fn stripes(&self) -> P::Shared<Stripes<P>> {
        self.stripes.clone()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.failing
    }
}

/// A cache under its lock, as one device sees it.
pub(crate) struct Locked<'a, P: Platform> {
    pub(super) id: DevId,
    pub(super) table: &'a P::Shared<Table<P>>,
    pub(super) pool: &'a mut Pool,
    pub(super) history: &'a mut History<P>,
    pub(super) dev: &'a mut DevState<P>,
    /// The devices before and after this one.
    pub(super) others: [&'a mut [Option<DevState<P>>]; 2],
    /// How many more buffers the search for victims may pass by in this hold of the lock.
    pub(super) budget: u32,
    /// How many of the latest look-ups are the running read's, and still to be copied.
    pub(super) pending: u32,
    /// The running write waits for the store, and should not wait for write-back as well.
    pub(super) hurried: bool,
    /// Who pays for what is read or made dirty now.
    pub(super) payer: Payer,
    /// The time, or 0 if nobody has asked for it in this hold of the lock.
    pub(super) now_ns: u64,
}

impl<'a, P: Platform> Locked<'a, P> {
    /// `None` if there is no such device.
    #[inline(always)]
    pub(crate) fn new(
        common: &'a mut Common<P>,
        devs: &'a mut [Option<DevState<P>>],
        id: DevId,
    ) -> Option<Self> {
        let (before, rest) = devs.split_at_mut_checked(id.0.into())?;
        let (dev, after) = rest.split_first_mut()?;
        Some(Self {
            id,
            table: &common.table,
            pool: &mut common.pool,
            history: &mut common.history,
            dev: dev.as_mut()?,
            others: [before, after],
            budget: STRETCH,
            pending: 0,
            hurried: false,
            payer: Payer::NOBODY,
            now_ns: 0,
        })
    }

    pub(crate) fn table(&self) -> &'a Table<P> {
        self.table
    }

    /// The table, for use after the lock has been released.
    pub(crate) fn shared_table(&self) -> P::Shared<Table<P>> {
        self.table.clone()
    }

    pub(crate) fn block_size(&self) -> BlockSize {
        self.table.block_size
    }

    pub(crate) fn whole(&self) -> Extent {
        self.dev.whole
    }

    pub(crate) fn grow(&mut self, sectors: u64) {
        self.dev.whole.end = self.dev.whole.end.max(sectors);
        self.dev.io.set_whole(self.dev.whole);
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.dev.settings
    }

    pub(crate) fn settings_mut(&mut self) -> &mut Settings {
        &mut self.dev.settings
    }

    pub(crate) fn buf(&self, id: BufId) -> Option<Buf<'a>> {
        self.table().get(id)
    }

    pub(super) fn owns(&self, buf: Buf<'_>) -> bool {
        buf.key().dev() == self.id
    }

    /// Takes some of `blocks` off their front, up to the first whose buffer has data or is about
    /// to. Gives that buffer, unless it is too far to reach in one step.
    pub(crate) fn walk(&mut self, blocks: &mut Range<Block>) -> Option<Buf<'a>> {
        let (table, keys) = (self.table(), self.key(blocks.start)..self.key(blocks.end));
        let buf;
        (buf, blocks.start) = match self.dev.index.step(table, keys) {
            Step::Buffer(buf) => (Some(buf), buf.block().next()),
            Step::Skip(block) => (None, block),
        };
        buf
    }

    /// Reads the clock once in a hold of the lock.
    #[inline(always)]
    pub(crate) fn now_ns(&mut self) -> u64 {
        if self.now_ns == 0 {
            self.now_ns = P::now_ns();
        }
        self.now_ns
    }

    pub(crate) fn has_dirty(&self) -> bool {
        self.dev.dirty.count() > 0
    }

    /// How many buffers hold the device's blocks.
    pub(super) fn owned(&self) -> u32 {
        self.dev.order.owned()
    }

    pub(crate) fn set_hurried(&mut self, hurried: bool) {
        self.hurried = hurried;
    }

    pub(crate) fn set_payer(&mut self, payer: Payer) {
        self.payer = payer;
    }

    pub(crate) fn count(&mut self, stat: Stat) {
        self.add(stat, 1);
    }

    pub(super) fn add(&mut self, stat: Stat, amount: u64) {
        self.dev.counters.add(stat, amount);
    }

    pub(super) fn key(&self, block: Block) -> Key {
        Key::new(self.id, block)
    }

    pub(super) fn trace(&self, event: Event) {
        self.dev.daemons.trace(event);
    }

    pub(super) fn rules(&self) -> Rules {
        Rules {
            policy: self.dev.settings.policy,
            share: self.pool.share(),
            reads_ahead: self.dev.settings.readahead > 0,
        }
    }
}
