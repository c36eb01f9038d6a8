// SPDX-License-Identifier: GPL-2.0

//! Buffers on their way to and from the store: V6's `strategy` and `iodone`.
//!
//! Starting a buffer's I/O only queues it. The worker takes runs of adjacent buffers off the
//! queues, and each run is one transfer. A submitter whose read is the only one takes that itself,
//! to save waking the worker. Such an *eager* transfer may not sleep, so the store can turn it down,
//! and then it goes back on the queue.
//!
//! A read moves exactly the invalid sectors and a write exactly the dirty ones, so neither can put
//! old data over new. A buffer in which those are not adjacent goes round once for each run.

use core::mem::take;

use super::{
    buf::{Buf, Mark},
    mailbox::Tagged,
    member::Locked,
    request::Request,
    split::{Split, Splitter},
    table::Table,
    units::{BufId, Mask},
    waiters::{Queue, Waiter, Wake, Want},
    Errno, Event, Extent, NoMemory, Op, Outcome, Platform, Stat, Tag, SECTOR_SIZE,
};

/// How many transfers a device has at the store at once.
#[cfg(not(loom))]
pub(super) const TRANSFERS: usize = 128;
#[cfg(loom)]
pub(super) const TRANSFERS: usize = 4;
/// How many of them may be writes.
const WRITE_DEPTH: u32 = TRANSFERS as u32 / 2;

/// The most buffers in one transfer.
pub const MAX_CLUSTER: u32 = 256;
/// The most bytes.
const MAX_CLUSTER_BYTES: u64 = 1 << 20;

/// Adjacent sectors, in buffers linked by `io_next`.
#[derive(Clone, Copy)]
struct Run {
    write: bool,
    eager: bool,
    first: BufId,
    buffers: u32,
    extent: Extent,
}

impl Run {
    /// Each buffer, and its sectors in the run. A buffer's link is read before it is given out.
    fn parts<P: Platform>(self, table: &Table<P>) -> impl Iterator<Item = (Buf<'_>, Mask)> {
        let mut next = self.first;
        (0..self.buffers).map_while(move |_| {
            let buf = table.get(next)?;
            next = BufId(buf.io_next.get());
            Some((buf, table.block_size.mask(buf.block(), self.extent)))
        })
    }
}

/// One read or write for the store to do.
pub struct Transfer<P: Platform> {
    run: Run,
    table: P::Shared<Table<P>>,
}

impl<P: Platform> Transfer<P> {
    /// Whether data goes to the store.
    pub fn is_write(&self) -> bool {
        self.run.write
    }

    /// Whether it comes from a submitter. The store must then answer [`Errno::AGAIN`] rather than
    /// sleep.
    pub fn is_eager(&self) -> bool {
        self.run.eager
    }

    /// Where on the device.
    pub fn extent(&self) -> Extent {
        self.run.extent
    }

    /// How many segments it has.
    pub fn buffers(&self) -> u32 {
        self.run.buffers
    }

    /// The memory, in order: a chunk, an offset in it and a length. Valid until `iodone`.
    pub fn segments(&self) -> impl Iterator<Item = (&P::Chunk, usize, usize)> {
        self.run.parts(&self.table).map_while(|(buf, sectors)| {
            let (chunk, start) = self.table.data(buf.id)?;
            let (offset, len) = sectors.bytes();
            Some((chunk, start + offset, len))
        })
    }
}

/// Something for the worker to ask of the store.
pub(super) enum Errand<P: Platform> {
    Transfer(Tag, Transfer<P>),
    Forward(Request<P>),
    Flush,
}

/// Buffers that wait for a transfer, linked by `io_next`.
#[derive(Default)]
struct IoQueue(Option<(BufId, BufId)>);

impl IoQueue {
    fn push<P: Platform>(&mut self, table: &Table<P>, buf: Buf<'_>) {
        if let Some(last) = self.0.and_then(|(_, last)| table.get(last)) {
            last.io_next.set(buf.id.0);
        }
        self.0 = Some((self.0.map_or(buf.id, |(first, _)| first), buf.id));
    }

    fn first<'a, P: Platform>(&self, table: &'a Table<P>) -> Option<Buf<'a>> {
        table.get(self.0?.0)
    }

    fn remove_first(&mut self, first: Buf<'_>) {
        let rest = self.0.filter(|&(_, last)| last != first.id);
        self.0 = rest.map(|(_, last)| (BufId(first.io_next.get()), last));
    }
}

/// A device's I/O.
pub(super) struct Strategy<P: Platform> {
    reads: IoQueue,
    writes: IoQueue,
    /// Requests that are ready to go around the cache.
    pub(super) forwards: Queue,
    /// How many are at the store.
    forwarding: u32,
    /// How many buffers are being read, and written, queued ones included.
    pub(super) filling: u32,
    pub(super) cleaning: u32,
    in_flight: P::Array<Option<Run>>,
    /// A bit for each entry of `in_flight` that is in use.
    used: u128,
    pub(super) writes_in_flight: u32,
    /// Write-back may add to the queue although it is not empty. A turn for each finished write
    /// keeps a stream of FUA writes from holding up a flush.
    write_back_turn: bool,
    pub(super) splitter: Splitter,
}

impl<P: Platform> Strategy<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            reads: IoQueue::default(),
            writes: IoQueue::default(),
            forwards: Queue::default(),
            forwarding: 0,
            filling: 0,
            cleaning: 0,
            in_flight: P::array(TRANSFERS, |_| Ok(None))?,
            used: 0,
            writes_in_flight: 0,
            write_back_turn: false,
            splitter: Splitter::default(),
        })
    }

    pub(super) fn is_idle(&self) -> bool {
        self.filling == 0 && self.cleaning == 0
    }

    fn queue(&mut self, write: bool) -> &mut IoQueue {
        if write {
            &mut self.writes
        } else {
            &mut self.reads
        }
    }

    fn reads_in_flight(&self) -> u32 {
        self.used.count_ones() - self.writes_in_flight
    }

    fn can_read(&self) -> bool {
        self.reads.0.is_some() && self.reads_in_flight() < TRANSFERS as u32 - WRITE_DEPTH
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Starts reading a buffer's missing sectors, unless it is being changed or is under I/O.
    pub(super) fn start_filling(&mut self, buf: Buf<'a>, ahead: bool, alone: bool) {
        if buf.state.try_start_filling(ahead) {
            if self.to_transfer(buf, false).is_empty() {
                // A lock-free writer supplied the last of them a moment ago.
                buf.state.transferred(Mask::NONE, true);
                return;
            }
            buf.mark(Mark::Alone, alone);
            buf.mark(Mark::Unasked, ahead);
            self.dev.io.filling += 1;
            self.dev.io.reads.push(self.table, buf);
        }
    }

    /// Starts writing a buffer's dirty sectors, with the same exceptions.
    pub(super) fn start_cleaning(&mut self, buf: Buf<'a>) -> bool {
        let started = buf.state.try_start_cleaning();
        if started {
            self.dev.io.cleaning += 1;
            self.dev.io.writes.push(self.table, buf);
        }
        started
    }

    /// The sectors of a buffer that a write, or a read, has yet to move.
    fn to_transfer(&self, buf: Buf<'a>, write: bool) -> Mask {
        let state = buf.state.get();
        match buf.split() {
            _ if !write => self.table.block_size.mask(buf.block(), self.dev.whole) - state.valid(),
            Split::Sectors { from } => state.dirty() - Mask(((1u32 << from) - 1) as u16),
            _ => state.dirty(),
        }
    }

    pub(super) fn cluster_limit(&self) -> u32 {
        MAX_CLUSTER.min(self.table.block_size.fitting(MAX_CLUSTER_BYTES) as u32)
    }

    pub(super) fn write_depth(&self) -> u32 {
        self.dev.settings.write_depth.clamp(1, WRITE_DEPTH)
    }

    fn can_write(&self) -> bool {
        let io = &self.dev.io;
        io.writes_in_flight < self.write_depth() && (io.writes.0.is_some() || self.wants_to_write())
    }

    pub(super) fn has_io(&self) -> bool {
        let dev = &*self.dev;
        !dev.paused
            && (dev.flushes.wants_store()
                || !dev.io.forwards.is_empty()
                || dev.io.can_read()
                || self.can_write())
    }

    pub(super) fn is_store_idle(&self) -> bool {
        let io = &self.dev.io;
        io.used == 0 && io.forwarding == 0 && !self.dev.flushes.is_at_store()
    }

    /// The next errand of each kind, so that no kind can starve another.
    pub(super) fn next_errands(&mut self) -> [Option<Errand<P>>; 4] {
        if self.dev.paused {
            return [None, None, None, None];
        }
        let read = self.dev.io.can_read().then(|| self.strategy(false, false));
        let write = self.can_write().then(|| {
            if take(&mut self.dev.io.write_back_turn) || self.dev.io.writes.0.is_none() {
                self.write_next();
            }
            self.strategy(true, false)
        });
        let forward = self.dev.waiters.pop(&mut self.dev.io.forwards);
        self.dev.io.forwarding += u32::from(forward.is_some());
        let errand = |(tag, transfer)| Errand::Transfer(tag, transfer);
        [
            read.flatten().map(errand),
            write.flatten().map(errand),
            forward.and_then(|id| self.unpark(id)).map(Errand::Forward),
            self.dev.flushes.start_at_store().then_some(Errand::Flush),
        ]
    }

    /// The next read, as an eager transfer, if it begins with a block that `wanted` needs.
    ///
    /// Not while another is in flight: with a deep queue, it is faster to have the worker start
    /// reads on its CPU while the submitter makes the next request.
    pub(super) fn eager_read(&mut self, wanted: Extent) -> Option<(Tag, Transfer<P>)> {
        let next = self.dev.io.reads.first(self.table())?.block();
        let size = self.table.block_size;
        let own = (size.block_of(wanted.start)..size.block_after(wanted)).contains(&next);
        let free = !self.dev.paused && self.dev.io.reads_in_flight() == 0;
        (own && free).then(|| self.strategy(false, true))?
    }

    /// Makes a transfer of the adjacent buffers at the front of a queue.
    fn strategy(&mut self, write: bool, eager: bool) -> Option<(Tag, Transfer<P>)> {
        let table = self.table();
        let first = self.dev.io.queue(write).first(table)?;
        let index = self.dev.io.used.trailing_ones() as usize;
        let piece = self
            .dev
            .io
            .splitter
            .limit(first.split(), self.is_last_chance());
        let mut run = Run {
            write,
            eager,
            first: first.id,
            buffers: 0,
            extent: Extent::default(),
        };
        while let Some(buf) = self.dev.io.queue(write).first(table) {
            let sectors = self.to_transfer(buf, write);
            let part = table.block_size.first_run(buf.block(), sectors);
            let joins = if write {
                first.split() == buf.split() && run.buffers < piece
            } else {
                !(first.is(Mark::Alone) || buf.is(Mark::Alone))
                    && first.is(Mark::Unasked) == buf.is(Mark::Unasked)
            };
            if run.buffers == 0 {
                run.extent = part;
                if write && matches!(buf.split(), Split::Sectors { .. }) {
                    let sector = u64::from(self.dev.settings.sector_size) / SECTOR_SIZE as u64;
                    run.extent.end = part.end.min(part.start + sector.max(1));
                }
            } else if part.start == run.extent.end && run.buffers < self.cluster_limit() && joins {
                run.extent.end = part.end;
            } else {
                break;
            }
            run.buffers += 1;
            self.dev.io.queue(write).remove_first(buf);
        }
        let io = &mut self.dev.io;
        *io.in_flight.get_mut(index)? = Some(run);
        io.used |= 1 << index;
        io.writes_in_flight += u32::from(write);
        let table = self.table.clone();
        Some((Tagged::Transfer(index).into(), Transfer { run, table }))
    }

    /// Acts on the store's answer.
    pub(super) fn iodone(&mut self, tagged: Tagged, outcome: Outcome) {
        match tagged {
            Tagged::Transfer(index) => self.transferred(index, outcome),
            Tagged::Forward(id) => {
                self.dev.io.forwarding = self.dev.io.forwarding.saturating_sub(1);
                self.forwarded(id, outcome);
            }
            Tagged::Flush => {
                let extent = Extent::default();
                self.trace(Event::Iodone {
                    op: None,
                    extent,
                    outcome,
                });
                self.store_flushed(outcome);
            }
        }
    }

    /// Counts and reports something that the store has finished.
    pub(super) fn account(&mut self, op: Op, extent: Extent, outcome: Outcome) {
        self.trace(Event::Iodone {
            op: Some(op),
            extent,
            outcome,
        });
        let (transfers, bytes, errors) = if op == Op::Read {
            (Stat::BackingReads, Stat::BackingReadBytes, Stat::ReadErrors)
        } else {
            self.dev.flushes.store_written();
            (
                Stat::BackingWrites,
                Stat::BackingWriteBytes,
                Stat::WriteErrors,
            )
        };
        if outcome.is_err() {
            self.count(errors);
        } else if matches!(op, Op::Read | Op::Write) {
            self.count(transfers);
            self.dev.counters.add(bytes, extent.bytes());
        }
    }

    fn transferred(&mut self, index: usize, outcome: Outcome) {
        let io = &mut self.dev.io;
        let Some(run) = io.in_flight.get_mut(index).and_then(Option::take) else {
            return;
        };
        io.used &= !(1 << index);
        io.writes_in_flight -= u32::from(run.write);
        io.write_back_turn |= run.write;
        if run.eager && outcome == Err(Errno::AGAIN) {
            for (buf, _) in run.parts(self.table()) {
                self.dev.io.reads.push(self.table, buf);
            }
            return;
        }
        self.account(
            if run.write { Op::Write } else { Op::Read },
            run.extent,
            outcome,
        );

        if run.write {
            self.written(run, outcome);
        } else {
            self.filled(run, outcome);
        }
    }

    fn filled(&mut self, run: Run, outcome: Outcome) {
        for (buf, sectors) in run.parts(self.table()) {
            let moved = if outcome.is_ok() { sectors } else { Mask::NONE };
            let last = outcome.is_err() || moved == self.to_transfer(buf, false);
            buf.state.transferred(moved, last);
            if !last {
                self.dev.io.reads.push(self.table, buf);
                continue;
            }
            self.dev.io.filling = self.dev.io.filling.saturating_sub(1);
            if outcome.is_err() {
                self.read_failed(buf, run.buffers == 1);
            }
            self.settle(buf);
        }
    }

    /// Whether what is not written now will be lost. Nothing can be saved on a store that cannot
    /// even flush.
    fn is_last_chance(&self) -> bool {
        (self.dev.abandoning || self.dev.settings.powering_down) && !self.dev.flushes.has_failed()
    }

    fn written(&mut self, run: Run, outcome: Outcome) {
        let split = self
            .buf(run.first.0)
            .map_or(Split::Whole, |buf| buf.split());
        let last_chance = self.is_last_chance();
        let splitter = &mut self.dev.io.splitter;
        splitter.record(split, outcome);
        let error = outcome.err();
        let finer = error.and_then(|error| splitter.finer(split, run.buffers, error, last_chance));

        for (buf, sectors) in run.parts(self.table()) {
            let moved = if outcome.is_ok() { sectors } else { Mask::NONE };
            let left = self.to_transfer(buf, true) - sectors;
            let again = match split {
                Split::Sectors { .. } if !left.is_empty() => Some(Split::Sectors {
                    from: left.0.trailing_zeros() as u8,
                }),
                _ if outcome.is_ok() => (!left.is_empty()).then_some(split),
                _ => finer,
            };
            buf.state.transferred(moved, false);
            if let Some(split) = again {
                buf.set_split(split);
                self.dev.io.writes.push(self.table, buf);
                continue;
            }
            let stored = !buf.state.get().is_dirty();
            buf.state.transferred(Mask::NONE, true);
            self.dev.io.cleaning = self.dev.io.cleaning.saturating_sub(1);
            if stored {
                self.count(buf.cause().into());
                self.no_longer_dirty(buf);
            } else {
                self.write_failed(buf);
                self.fail_waiters(buf, |waiter| waiter.want == Want::Clean);
            }
            self.settle(buf);
        }
    }

    /// Fails the readers of a buffer if the error is surely its own. If it came with others, or
    /// unasked, they try again with this block alone.
    fn read_failed(&mut self, buf: Buf<'a>, by_itself: bool) {
        if buf.state.take_ahead() {
            self.count(Stat::ReadaheadWasted);
        }
        let own_error = by_itself && !buf.is(Mark::Unasked);
        let valid = buf.state.get().valid();
        self.fail_waiters(buf, |waiter| {
            waiter.alone = true;
            own_error
                && matches!(waiter.want, Want::Hold(a) if !a.write && !valid.covers(a.sectors))
        });
    }

    fn fail_waiters(&mut self, buf: Buf<'a>, fails: impl Fn(&mut Waiter) -> bool) {
        let failure = |waiter: &mut Waiter| fails(waiter).then_some(Wake::Failed(Errno::IO));
        buf.set_waiters(self.dev.waiters.wake_some(buf.waiters(), failure));
    }
}
