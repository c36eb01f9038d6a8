// SPDX-License-Identifier: GPL-2.0

//! Write-back: which dirty buffer to write next.
//!
//! Whoever wants dirty buffers written is a [`Demand`], and the most urgent one is served. Buffers
//! are picked only as the store has room for them, and each takes its dirty neighbours along.
//!
//! One *sweep* serves every demand. It goes through the dirty buffers in ascending order and starts
//! again at the end. Two things interrupt it with a *batch*, which is the oldest buffers of some
//! kind, sorted: a demand for so few buffers that the sweep cannot find them quickly, and buffers
//! that are past their age. Those get a batch after every [`TURN`] transfers of the sweep, whatever
//! the load.

use super::{
    base::{
        heap::NoMemory,
        limits::MAX_CLUSTER_BYTES,
        ops::{Cause, Errno, Event},
        settings::Mode,
        units::Block,
    },
    buffer::{header::Buf, platform::Platform},
    parts::{
        batch::Batch,
        dirty::{self, age_at, has_failed, status, Status},
        index::{DelayedRun, Set},
        io::WriteQueue,
        meter::Urgency,
        order::{place, Place},
        waiters::Want,
    },
    Locked,
};

/// Long enough that the seek to a batch and back costs little.
const TURN: u32 = 128;
/// How many runs the sweep passes by before it gives up.
const PATIENCE: u32 = 16;

/// Who wants dirty buffers written, the most urgent first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Demand {
    /// A flush, those that it owes.
    Flush,
    /// Writers that wait for room, any.
    Writers,
    /// The order of replacement, those whose turn has come.
    Victims,
    /// The mode `writebehind`, or a write that `flush_ms` has held up: all.
    Behind,
    /// `bdflush`, those that are old or have failed, and any while there are too many.
    Bdflush,
}

pub(super) struct Writeback<P: Platform> {
    /// Where the sweep goes on.
    position: Block,
    /// How many transfers it has left before the old buffers get a look.
    turn: u32,
    batch: Batch<P>,
    batch_cause: Cause,
    /// A writer has asked for [`Demand::Behind`].
    behind: bool,
}

impl<P: Platform> Writeback<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            position: Block(0),
            turn: 0,
            batch: Batch::new()?,
            batch_cause: Cause::Age,
            behind: false,
        })
    }

    /// Forgets what was to be written next.
    pub(super) fn restart(&mut self) {
        self.position = Block(0);
        self.batch.clear();
    }

    /// Makes a batch of `bufs`, and returns how many of them it covers.
    pub(super) fn fill<'a>(&mut self, cause: Cause, bufs: impl Iterator<Item = Buf<'a>>) -> u32 {
        self.batch_cause = cause;
        self.batch.fill(bufs.map(|buf| buf.block()))
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Has every delayed buffer written as soon as the store has room.
    pub(crate) fn write_behind(&mut self) {
        self.dev.writeback.behind = self.dev.dirty.delayed() > 0;
    }

    #[inline(always)]
    pub(super) fn demand(&self) -> Option<Demand> {
        let (dev, table) = (&*self.dev, self.table());
        let owed = |first: Option<Buf<'_>>| first.is_some_and(|buf| dev.rounds.is_owed(buf));
        let any = dev.dirty.delayed() > 0;
        if dev.rounds.is_flushing()
            && (owed(dev.dirty.by_failure(table).next()) || owed(dev.dirty.by_age(table).next()))
        {
            Some(Demand::Flush)
        } else if any && (dev.throttle.has_waiters() || !dev.free_writers.is_empty()) {
            Some(Demand::Writers)
        } else if dev.order.has_reclaim() {
            Some(Demand::Victims)
        } else if any && dev.writeback.behind {
            Some(Demand::Behind)
        } else {
            (dev.bdflush.is_under_way() || !dev.writeback.batch.is_empty())
                .then_some(Demand::Bdflush)
        }
    }

    #[inline(always)]
    pub(super) fn urgency(&self) -> Urgency {
        let dev = &*self.dev;
        let paced = u32::from(dev.io.has_writes(WriteQueue::Paced));
        let writers = dev.throttle.waiters() + dev.free_writers.len() + paced;
        Urgency {
            flushes: dev.rounds.flushes(),
            // A disk would have been given only a few of the page cache's own writes at a time.
            writers: writers.min(dev.admission.awaited().1 + 1),
            piece: self.dev.io.has_writes(WriteQueue::WriteBack),
        }
    }

    /// Starts the write of the next buffer and its dirty neighbours, `bytes` at most.
    pub(super) fn write_next(&mut self, demand: Demand, bytes: u64) {
        let reach = self.block_size().fitting(bytes.min(MAX_CLUSTER_BYTES)) as u32;
        let reach = reach.clamp(1, self.block_size().cluster_limit());
        if let Some(seed) = self.next_in_batch() {
            return self.write_around(seed, reach);
        }
        if !(self.batch_retries(demand) || self.batch_overdue(demand)) {
            let cause = match demand {
                Demand::Flush => Some(Cause::Flush),
                Demand::Writers | Demand::Victims => Some(Cause::Evict),
                Demand::Behind if self.dev.settings.mode == Mode::WriteBehind => Some(Cause::Mode),
                Demand::Behind => Some(Cause::Pressure),
                Demand::Bdflush => self.next_for_bdflush(),
            };
            match cause.map(|cause| (cause, self.sweep(demand))) {
                Some((cause, Some(first))) => return self.write_swept(first, reach, cause),
                Some((cause, None)) => self.batch_wanted(demand, cause),
                None => (),
            }
        }
        if let Some(seed) = self.next_in_batch() {
            self.write_around(seed, reach);
        }
    }

    /// The next buffer on the sweep's way that `demand` wants, if one is near.
    fn sweep(&mut self, demand: Demand) -> Option<Buf<'a>> {
        let (table, mut from) = (self.table(), self.dev.writeback.position);
        let urgent = (demand == Demand::Flush)
            .then(|| self.most_urgent_round())
            .flatten();
        for _ in 0..PATIENCE {
            let next = self.dev.index.next_delayed(table, self.key(from));
            let wanted = |&buf: &Buf<'_>| match demand {
                Demand::Flush => Some(buf.state.get().round()) == urgent,
                // While all must go, seeking out a few would only slow the store.
                Demand::Victims => place(buf) == Place::Reclaim || self.is_too_dirty(),
                Demand::Writers | Demand::Behind | Demand::Bdflush => true,
            };
            if let Some(buf) = next.filter(wanted) {
                return Some(buf);
            }
            from = next.map_or(Block(0), |buf| buf.block().next());
        }
        None
    }

    /// The earliest round that has delayed buffers. Its flush should not wait for a later one's.
    fn most_urgent_round(&self) -> Option<u8> {
        let oldest = self.dev.dirty.by_age(self.table()).next();
        oldest.map(|buf| buf.state.get().round())
    }

    /// Makes a batch of what the sweep could not find.
    fn batch_wanted(&mut self, demand: Demand, cause: Cause) {
        let urgent = self.most_urgent_round();
        let (table, dev) = (self.table(), &mut *self.dev);
        if demand == Demand::Flush {
            let owed = dev
                .dirty
                .by_age(table)
                .take_while(|&buf| Some(buf.state.get().round()) == urgent);
            dev.writeback.fill(cause, owed);
        } else {
            dev.writeback.fill(cause, dev.order.to_reclaim(table));
        }
    }

    /// Makes a batch of failed buffers, if a flush owes some or `bdflush` wants them tried.
    fn batch_retries(&mut self, demand: Demand) -> bool {
        let (table, dev) = (self.table(), &mut *self.dev);
        let failed = dev.dirty.by_failure(table);
        if demand == Demand::Flush {
            let owed = failed.take_while(|&buf| dev.rounds.is_owed(buf));
            return dev.writeback.fill(Cause::Flush, owed) > 0;
        }
        let most = dev.bdflush.take_retries(dev.settings.batch);
        most > 0 && dev.writeback.fill(Cause::Age, failed.take(most as usize)) > 0
    }

    /// Makes a batch of the buffers that are past their age, if it is their turn.
    fn batch_overdue(&mut self, demand: Demand) -> bool {
        let (table, dev) = (self.table(), &mut *self.dev);
        let alone = demand == Demand::Bdflush && !dev.bdflush.is_sweeping();
        if (dev.writeback.turn > 0 && !alone) || !dev.settings.writes_in_time() {
            return false;
        }
        dev.writeback.turn = TURN;
        let (now, age) = (P::now_ms(), i64::from(dev.settings.age_ms));
        let oldest = dev.dirty.by_age(table).take(dev.settings.batch as usize);
        let overdue = oldest.take_while(|&buf| age_at(buf, now) >= age);
        dev.writeback.fill(Cause::Age, overdue) > 0
    }

    fn next_in_batch(&mut self) -> Option<Buf<'a>> {
        loop {
            let block = self.dev.writeback.batch.pop()?;
            if let Some(buf) = self
                .incore(block)
                .filter(|&buf| status(buf) == Status::Delayed)
            {
                return Some(buf);
            }
        }
    }

    fn write_swept(&mut self, first: Buf<'a>, reach: u32, cause: Cause) {
        let written = self.write_cluster(first, reach, cause);
        let writeback = &mut self.dev.writeback;
        writeback.position = first.block().plus(written);
        writeback.turn = writeback.turn.saturating_sub(1);
        self.dev.bdflush.note_swept(written);
    }

    /// Writes the cluster that a buffer of the batch is in.
    fn write_around(&mut self, seed: Buf<'a>, reach: u32) {
        let below = (0..seed.block().0).rev().take(reach as usize - 1);
        let below = below.map_while(|block| self.neighbour(seed, Block(block)));
        let first = below.last().unwrap_or(seed);
        self.write_cluster(first, reach, self.dev.writeback.batch_cause);
    }

    /// Writes up to `reach` adjacent buffers, and returns their number.
    fn write_cluster(&mut self, first: Buf<'a>, reach: u32, cause: Cause) -> u32 {
        let (table, mut written) = (self.table(), 0);
        if has_failed(first) {
            while let Some(buf) = self
                .neighbour(first, first.block().plus(written))
                .filter(|_| written < reach)
            {
                self.start_write(buf, cause, WriteQueue::WriteBack);
                written += 1;
            }
        } else {
            let mut run = DelayedRun::new(first, reach);
            while let Some(buf) = self.dev.index.undelay_next(table, &mut run) {
                self.make_due(buf, cause, WriteQueue::WriteBack);
                written += 1;
            }
        }
        self.dev.writeback.behind &= self.dev.dirty.delayed() > 0;
        written
    }

    /// The buffer of `block`, if it can travel with `buf`.
    fn neighbour(&self, buf: Buf<'a>, block: Block) -> Option<Buf<'a>> {
        self.incore(block).filter(|&other| {
            status(other) == Status::Delayed && has_failed(other) == has_failed(buf)
        })
    }

    /// Makes a delayed buffer due, and queues its write or has the release of its holder do that.
    pub(super) fn start_write(&mut self, buf: Buf<'a>, cause: Cause, queue: WriteQueue) {
        if status(buf) == Status::Delayed {
            self.dev.index.file(self.table(), buf, Some(Set::Other));
            self.make_due(buf, cause, queue);
        }
    }

    /// The same, but for the index.
    #[inline(always)]
    fn make_due(&mut self, buf: Buf<'a>, cause: Cause, queue: WriteQueue) {
        let table = self.table();
        self.dev.dirty.make_due(table, buf, cause);
        self.dev.order.end_reclaim(table, buf);
        if !self.try_write(buf, cause, queue) {
            buf.state.set_wanted();
            // Its holder may have let go before it could see the flag.
            self.write_if_due(buf, queue);
        }
    }

    #[inline(always)]
    pub(super) fn write_if_due(&mut self, buf: Buf<'a>, queue: WriteQueue) {
        if status(buf) == Status::Due {
            self.try_write(buf, dirty::cause(buf), queue);
        }
    }

    #[inline(always)]
    fn try_write(&mut self, buf: Buf<'a>, cause: Cause, queue: WriteQueue) -> bool {
        let started = self.dev.io.queue_write(self.table(), buf, queue);
        if started {
            dirty::write_started(buf);
            self.trace(Event::Writeback {
                block: buf.block(),
                cause,
                age_ms: age_at(buf, P::now_ms()) as u32,
            });
        }
        started
    }

    #[inline(always)]
    pub(super) fn note_written(&mut self, buf: Buf<'a>, durable: bool) {
        self.count(dirty::cause(buf).into());
        if buf.state.get().is_orphan() {
            return self.orphan_done(buf, Ok(()));
        }
        self.mark_clean(buf);
        if durable {
            dirty::mark_durable(buf);
        }
    }

    /// Accounts for a buffer whose last dirty sector has been written or dropped.
    #[inline(always)]
    pub(super) fn mark_clean(&mut self, buf: Buf<'a>) {
        let (table, epoch) = (self.table(), self.dev.epochs.current());
        if status(buf) == Status::Delayed && !has_failed(buf) {
            self.dev.index.file(table, buf, Some(Set::Other));
            self.dev.order.end_reclaim(table, buf);
        }
        self.dev.rounds.forget(buf);
        self.dev.dirty.remove(table, buf, epoch);
        self.dev.stripes.add(buf.block(), -1);
        self.note_cleaned();
    }

    /// Keeps a buffer that the store refused, and fails those who waited when its write began, in
    /// `round`. The store may have recovered before a later flush came, which gets a try of its own.
    pub(super) fn keep_for_retry(&mut self, buf: Buf<'a>, error: Errno, round: u8) {
        if buf.state.get().is_orphan() {
            return self.orphan_done(buf, Err(error));
        }
        self.dev.rounds.write_failed(buf, error, round);
        let owed = self.dev.rounds.is_owed(buf);
        self.dev.dirty.write_failed(self.table(), buf, owed);
        self.dev.bdflush.stop_retrying();
        self.fail_waiters(buf, error, |waiter| matches!(waiter.want, Want::Clean(_)));
    }
}
