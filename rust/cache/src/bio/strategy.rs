// SPDX-License-Identifier: GPL-2.0

//! Talking to the store: V6's `strategy`, and the way back to `iodone`.
//!
//! Reads, and writes that a request waits for, go to the store at once, as they would without the
//! cache. Write-back goes only as far as the `meter` says that there is room.
//!
//! Starting a buffer's I/O only queues it. Runs of adjacent buffers are taken off the queues, and
//! each run is one transfer. A submitter may start the first of its own, as `eager_command` says,
//! and a thread of ours that ends a flush's last write starts the store's flush. Such an *eager*
//! command may not sleep, so the store can turn it down, and then it goes back on the queue. The
//! worker starts the rest.

use super::{
    base::{
        invariant::decrement,
        limits::{MAX_PAYERS, TRANSFERS},
        ops::{Cause, Errno, Event, Flags, Op, Outcome},
        stats::Stat,
        units::{Extent, Mask, SECTOR_SIZE},
    },
    buffer::{
        header::Buf,
        platform::Platform,
        store::{Run, Tag, Transfer},
    },
    parts::{
        dirty::{cause, needs_fua},
        index::{set_of, Set},
        io::{read_kind, Cutting, ReadKind, WriteQueue},
        meter::Load,
        tags::Tagged,
        waiters::{first_waiter, ReqId, WaitQueue, Want},
    },
    IoResult, Locked,
};

/// How many transfers of each direction may be at the store.
const DEPTH: u32 = TRANSFERS as u32 / 2;

/// A disk that seeks lets this much pass instead.
const NEAR_SECTORS: u64 = 1024;

/// Something to ask of the store.
pub(crate) enum Command<'b, P: Platform> {
    Transfer(Tag, Transfer<P>),
    /// Hand this request to the store.
    Forward {
        id: ReqId,
        eager: bool,
    },
    /// The same for the detour with this index.
    Detour(usize, &'b P::Bio),
    Flush {
        eager: bool,
    },
}

#[derive(Default)]
pub(super) struct Dispatch {
    /// Nothing more is to be started at the store.
    paused: bool,
    /// What cannot be written now is about to be dropped.
    abandoning: bool,
    /// How many requests are in the middle of queuing reads, which wait for the rest.
    plugs: u32,
    /// Requests that are ready to go around the cache.
    forwards: WaitQueue,
    /// The queues of writes take turns, so that none can starve. These say whose is next.
    write_back_next: bool,
    paced_next: bool,
    /// The flush at the store is eager.
    eager_flush: bool,
    /// Where the last transfer ended, and its priority.
    last: (u64, u16),
    /// A bit for each payer whose last read was limited.
    limited_readers: u64,
}

impl Dispatch {
    pub(super) fn note_reader(&mut self, flags: Flags) {
        let bit = usize::from(flags.payer.0) % MAX_PAYERS;
        self.limited_readers =
            (self.limited_readers & !(1 << bit)) | (u64::from(flags.limited) << bit);
    }

    fn is_limited(&self, buf: Buf<'_>) -> bool {
        (self.limited_readers >> buf.state.get().payer().0) & 1 != 0
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    #[inline(always)]
    pub(super) fn queue_read(&mut self, buf: Buf<'a>, kind: ReadKind, bridges: bool) {
        let state = buf.state.get();
        if state.payer() != self.payer && !(state.is_dirty() || state.is_filling()) {
            buf.state.set_payer(self.payer);
        }
        self.dev.io.queue_read(self.table(), buf, kind, bridges);
        if set_of(buf).is_none() {
            self.dev.index.file(self.table(), buf, Some(Set::Other));
        }
    }

    /// Holds reads back until [`Locked::unplug`], which the caller must reach without waiting.
    pub(crate) fn plug(&mut self) {
        self.dev.dispatch.plugs += 1;
    }

    pub(crate) fn unplug(&mut self) {
        decrement(&mut self.dev.dispatch.plugs, "the count of plugs");
    }

    /// Has a request handed to the store. It sleeps until [`Locked::forward_done`].
    pub(crate) fn forward(&mut self, id: ReqId, op: Op, extent: Extent) {
        self.dev.waiters[id].want = Want::Forward(op, extent.bytes().min(u32::MAX.into()) as u32);
        self.dev.waiters.push(&mut self.dev.dispatch.forwards, id);
    }

    /// Has the store flushed. Returns whether the request sleeps until then.
    pub(crate) fn flush_store(&mut self, id: ReqId) -> bool {
        self.dev.store_flush.join(&mut self.dev.waiters, id)
    }

    /// Says that dirty data is about to be dropped. Returns whether some has failed, and so is
    /// worth a last flush that tries harder.
    pub(crate) fn begin_abandon(&mut self) -> bool {
        self.dev.dispatch.abandoning = self.dev.dirty.failed() > 0;
        self.dev.dispatch.abandoning
    }

    pub(crate) fn end_abandon(&mut self) {
        self.dev.dispatch.abandoning = false;
        self.dev.store_flush.give_up();
    }

    pub(crate) fn set_paused(&mut self, paused: bool) {
        self.dev.dispatch.paused = paused;
    }

    pub(crate) fn is_store_idle(&self) -> bool {
        self.dev.meter.in_flight() == 0
    }

    #[inline(always)]
    fn can_read(&self) -> bool {
        self.dev.io.has_reads()
            && self.dev.io.reads_in_flight() < DEPTH
            && self.dev.io.foreground_reads() < self.dev.settings.read_depth.max(1)
            && self.dev.dispatch.plugs == 0
    }

    #[inline(always)]
    fn can_write(&self) -> bool {
        self.may_write()
            && (self.dev.io.has_writes(WriteQueue::Direct)
                || self.wants_write_back() && self.has_room())
    }

    /// Whether anything is dirty, and the store takes another write.
    #[inline(always)]
    fn may_write(&self) -> bool {
        self.has_dirty()
            && self.dev.io.writes_in_flight() < self.dev.settings.write_depth.clamp(1, DEPTH)
    }

    #[inline(never)]
    fn wants_write_back(&self) -> bool {
        self.has_background_writes() || self.demand().is_some()
    }

    fn has_background_writes(&self) -> bool {
        self.dev.io.has_writes(WriteQueue::WriteBack) || self.dev.io.has_writes(WriteQueue::Paced)
    }

    fn has_room(&self) -> bool {
        self.dev.meter.write_backs() == 0 || self.dev.meter.room(self.urgency()).is_some()
    }

    #[inline(always)]
    pub(super) fn has_commands(&self) -> bool {
        let dev = &*self.dev;
        !dev.dispatch.paused
            && (dev.store_flush.is_wanted()
                || !dev.dispatch.forwards.is_empty()
                || self.can_read()
                || self.can_write()
                || self.due_to_warm().is_some())
    }

    /// The next command of each kind, so that no kind can starve another.
    pub(crate) fn next_commands(
        &mut self,
        [read, write, forward, flush]: [&mut Option<Command<'static, P>>; 4],
    ) {
        if self.dev.dispatch.paused {
            return;
        }
        if self.due_to_warm().is_some() {
            self.warm_next();
        }
        if self.can_read() {
            *read = self.next_read(false);
        }
        if self.may_write() {
            *write = self.next_write(false);
        }
        if !self.dev.dispatch.forwards.is_empty() {
            *forward = self.next_forward(false);
        }
        if self.dev.store_flush.is_wanted() {
            *flush = self.next_flush(false);
        }
    }

    /// What the submitter of a request that waits can ask of the store itself.
    #[inline(always)]
    pub(crate) fn eager_command(
        &mut self,
        id: ReqId,
        read: bool,
        crowded: bool,
    ) -> Option<Command<'static, P>> {
        let dev = &*self.dev;
        if dev.dispatch.paused {
            None
        } else if dev.dispatch.forwards.first() == Some(id) {
            let moves_data = matches!(dev.waiters[id].want, Want::Forward(Op::Read | Op::Write, _));
            (moves_data && !dev.waiters.flags(id).limited).then(|| self.next_forward(true))?
        } else if read {
            self.eager_read(id, crowded)
        } else {
            self.eager_write(id)
        }
    }

    /// The next read, if the store has no other, or if it is this request's and the cache is
    /// crowded. One worker could not keep up with a crowd. But a lone submitter with a deep queue is
    /// faster if the worker starts its reads on another CPU, while it makes the next request.
    #[inline(always)]
    fn eager_read(&mut self, id: ReqId, crowded: bool) -> Option<Command<'static, P>> {
        let io = &self.dev.io;
        let own = io.foreground_reads() == 0
            || (crowded && io.next_read(self.table()).and_then(first_waiter) == Some(id));
        (own && self.can_read()).then(|| self.next_read(true))?
    }

    /// The same for a write that a request waits for, or else for a flush.
    fn eager_write(&mut self, id: ReqId) -> Option<Command<'static, P>> {
        let io = &self.dev.io;
        let next = io.next_direct_write(self.table());
        let alone = io.writes_in_flight() == 0 && (next.is_some() || self.dev.rounds.is_flushing());
        if (alone || next.and_then(first_waiter) == Some(id)) && self.can_write() {
            self.next_write(true)
        } else {
            self.eager_flush()
        }
    }

    pub(crate) fn eager_flush(&mut self) -> Option<Command<'static, P>> {
        (!self.dev.dispatch.paused).then(|| self.next_flush(true))?
    }

    fn next_read(&mut self, eager: bool) -> Option<Command<'static, P>> {
        let (table, dev) = (self.table(), &mut *self.dev);
        let wanted = |buf: Buf<'_>| match first_waiter(buf).map(|id| dev.waiters[id].want) {
            Some(Want::Hold(access)) => access.sectors,
            _ => Mask::NONE,
        };
        let (index, run) = dev.io.start_read(table, eager, wanted, |first| {
            let warms = read_kind(first) == ReadKind::Warm;
            if warms {
                dev.warming.read_started(dev.meter.asked());
            }
            warms || dev.dispatch.is_limited(first)
        })?;
        let load = if run.background {
            Load::Background
        } else {
            Load::Read
        };
        Some(self.transfer((index, run), load))
    }

    fn next_write(&mut self, eager: bool) -> Option<Command<'static, P>> {
        let queue = self.next_in_background().unwrap_or(WriteQueue::Direct);
        if !self.dev.io.has_writes(queue) {
            return None;
        }
        self.dev.dispatch.write_back_next = queue == WriteQueue::Direct;
        let cutting = Cutting {
            smallest: (u64::from(self.dev.settings.sector_size) / SECTOR_SIZE as u64).max(1),
            last_chance: self.is_last_chance(),
        };
        let (table, size) = (self.table(), self.block_size());
        let (index, run) = self.dev.io.start_write(table, queue, cutting, eager)?;
        let any_fua = self.dev.dirty.any_needs_fua();
        run.fua = any_fua && run.parts(table, size).any(|(buf, _)| needs_fua(buf));
        run.round = self.dev.rounds.open();
        let run = *run;
        let load = match self.buf(run.first).map(cause) {
            _ if queue != WriteQueue::Direct => Load::WriteBack,
            cause if run.fua || cause == Some(Cause::Mode) => Load::Write,
            _ => Load::Overflow,
        };
        Some(self.transfer((index, run), load))
    }

    /// The queue that the meter has room for, unless it is the turn of a direct write.
    fn next_in_background(&mut self) -> Option<WriteQueue> {
        if !self.dev.dispatch.write_back_next && self.dev.io.has_writes(WriteQueue::Direct) {
            return None;
        }
        let demand = self.demand();
        let wanted = demand.is_some() || self.has_background_writes();
        let bytes = wanted.then(|| self.dev.meter.room(self.urgency()))??;
        let paced = self
            .dev
            .io
            .has_writes(WriteQueue::Paced)
            .then_some(WriteQueue::Paced);
        if core::mem::replace(&mut self.dev.dispatch.paced_next, true) && paced.is_some() {
            self.dev.dispatch.paced_next = false;
            return paced;
        }
        if let Some(demand) = demand.filter(|_| !self.dev.io.has_writes(WriteQueue::WriteBack)) {
            self.write_next(demand, bytes);
        }
        let picked = self.dev.io.has_writes(WriteQueue::WriteBack);
        picked.then_some(WriteQueue::WriteBack).or(paced)
    }

    #[inline(always)]
    fn transfer(&mut self, (index, run): (usize, Run), load: Load) -> Command<'static, P> {
        let (tag, now) = (Tagged::Transfer(index).into(), self.now_ns());
        let near = run.extent.start.wrapping_sub(self.dev.dispatch.last.0) < NEAR_SECTORS;
        self.dev
            .meter
            .start(tag, load, run.extent.bytes(), near, now);
        let priority = self.priority_of(run);
        self.dev.dispatch.last = (run.extent.end, priority);
        Command::Transfer(tag, Transfer::new(run, priority, self.shared_table()))
    }

    /// That of the request that waits for it. A request waits for one buffer at a time, so a
    /// transfer that follows on from the last is taken to be for the same.
    #[inline(always)]
    fn priority_of(&self, run: Run) -> u16 {
        let waiter = self.buf(run.first).and_then(first_waiter);
        let (end, priority) = self.dev.dispatch.last;
        match waiter.or(self.dev.rounds.first().filter(|_| run.write)) {
            Some(id) => self.dev.waiters.flags(id).priority,
            None if end == run.extent.start => priority,
            None => 0,
        }
    }

    fn next_forward(&mut self, eager: bool) -> Option<Command<'static, P>> {
        let id = self.dev.waiters.pop(&mut self.dev.dispatch.forwards)?;
        let (load, bytes) = match self.dev.waiters[id].want {
            _ if self.dev.waiters.flags(id).limited => (Load::Background, 0),
            Want::Forward(Op::Read, bytes) => (Load::Read, bytes.into()),
            Want::Forward(Op::Write, bytes) => (Load::Write, bytes.into()),
            _ => (Load::Other, 0),
        };
        // Where it lies is not known here, so it is not taken as a measure of scattered writes.
        self.dev
            .meter
            .start(Tagged::Forward(id).into(), load, bytes, true, P::now_ns());
        Some(Command::Forward { id, eager })
    }

    fn next_flush(&mut self, eager: bool) -> Option<Command<'static, P>> {
        self.dev.store_flush.is_wanted().then(|| {
            self.dev.store_flush.start();
            self.dev.epochs.flush_started();
            self.dev
                .meter
                .start(Tagged::Flush.into(), Load::Other, 0, false, P::now_ns());
            self.dev.dispatch.eager_flush = eager;
            Command::Flush { eager }
        })
    }

    /// Whether what is not written now will be lost. Nothing can be saved on a store that cannot
    /// even flush.
    fn is_last_chance(&self) -> bool {
        let dev = &*self.dev;
        (dev.dispatch.abandoning || dev.settings.powering_down) && !dev.store_flush.has_failed()
    }

    /// Acts on the store's answer to a transfer.
    #[inline(never)]
    pub(crate) fn transfer_done(&mut self, index: usize, outcome: Outcome) {
        let table = self.table();
        let Some(run) = self.dev.io.complete(index) else {
            return;
        };
        self.time(Tagged::Transfer(index), outcome);
        if run.background && self.buf(run.first).map(read_kind) == Some(ReadKind::Warm) {
            self.dev.warming.read_ended();
        }
        if outcome == Err(Errno::AGAIN) && (run.eager || self.dev.io.has_gaps(table, run)) {
            return self.dev.io.requeue(table, run);
        }
        let op = if run.write { Op::Write } else { Op::Read };
        self.account(op, run.extent, run.fua, outcome);
        match (run.whole && outcome.is_ok(), run.write) {
            (true, false) => self.whole_run_done(run, IoResult::Read),
            (true, true) => {
                self.dev.io.trust_store();
                self.whole_run_done(run, IoResult::Written { durable: run.fua });
            }
            (false, _) => self.parts_done(run, outcome),
        }
    }

    #[inline(always)]
    fn whole_run_done(&mut self, run: Run, result: IoResult) {
        for buf in run.bufs(self.table()) {
            self.dev.io.finish_whole(buf, run.write);
            self.iodone(buf, result);
        }
    }

    /// The same for a run that has failed, or has parts of buffers. Their I/O may have to go on.
    #[inline(never)]
    fn parts_done(&mut self, run: Run, outcome: Outcome) {
        let (table, size) = (self.table(), self.block_size());
        if run.write {
            let last_chance = self.is_last_chance();
            let answer = self.dev.io.judge_write(table, run, outcome, last_chance);
            for part in run.parts(table, size) {
                match self.dev.io.finish_write(table, part, answer) {
                    Some(true) => {
                        let durable = run.fua && part.1.covers(part.0.state.get().valid());
                        self.iodone(part.0, IoResult::Written { durable });
                    }
                    Some(false) => {
                        // The last piece of a buffer can succeed where an earlier one did not.
                        let error = outcome.err().unwrap_or(Errno::IO);
                        self.iodone(part.0, IoResult::WriteFailed(error, run.round));
                    }
                    None => (),
                }
            }
        } else {
            let surely = outcome.is_err() && run.buffers == 1 && !self.dev.io.has_gaps(table, run);
            for part in run.parts(table, size) {
                let result = match outcome {
                    Ok(()) => IoResult::Read,
                    Err(error) => IoResult::ReadFailed {
                        error,
                        among: surely.then_some(part.1),
                    },
                };
                if self.dev.io.finish_read(table, part, outcome) {
                    self.iodone(part.0, result);
                }
            }
        }
    }

    /// The same for a flush.
    pub(crate) fn flush_done(&mut self, outcome: Outcome) {
        self.time(Tagged::Flush, outcome);
        if outcome == Err(Errno::AGAIN) && self.dev.dispatch.eager_flush {
            return self.dev.store_flush.requeue(&mut self.dev.waiters);
        }
        self.trace(Event::Iodone {
            op: None,
            extent: Extent::default(),
            outcome,
        });
        self.dev
            .store_flush
            .complete(&mut self.dev.waiters, outcome);
        match outcome {
            Ok(()) => self.dev.epochs.flush_succeeded(),
            Err(_) => self.count(Stat::WriteErrors),
        }
    }

    /// Leaves to the worker a request whose eager way around the cache the store has turned down.
    pub(crate) fn forward_refused(&mut self, id: ReqId) {
        self.time(Tagged::Forward(id), Err(Errno::AGAIN));
        self.dev.waiters.push(&mut self.dev.dispatch.forwards, id);
    }

    /// Acts on the answer to a request that went around the cache, which is then ready.
    pub(crate) fn forward_done(
        &mut self,
        id: ReqId,
        op: Op,
        extent: Extent,
        fua: bool,
        outcome: Outcome,
    ) {
        self.time(Tagged::Forward(id), outcome);
        self.account(op, extent, fua, outcome);
        if matches!(op, Op::Read | Op::Write) {
            self.add(Stat::Bypassed, self.block_size().blocks_in(extent));
        }
        if matches!(op, Op::Write | Op::Zero) && outcome.is_ok() && !fua {
            self.dev.epochs.note_uncached(self.dev.epochs.current());
        }
        self.make_ready(id);
    }

    #[inline(always)]
    fn time(&mut self, tagged: Tagged, outcome: Outcome) {
        self.dev
            .meter
            .finish(tagged.into(), outcome.is_ok(), P::now_ns());
    }

    /// Counts and reports something that the store has finished.
    #[inline(always)]
    fn account(&mut self, op: Op, extent: Extent, fua: bool, outcome: Outcome) {
        self.trace(Event::Iodone {
            op: Some(op),
            extent,
            outcome,
        });
        let (transfers, bytes, errors) = if op == Op::Read {
            (Stat::BackingReads, Stat::BackingReadBytes, Stat::ReadErrors)
        } else {
            if !(fua && outcome.is_ok()) {
                self.dev.store_flush.note_write();
            }
            (
                Stat::BackingWrites,
                Stat::BackingWriteBytes,
                Stat::WriteErrors,
            )
        };
        if outcome == Err(Errno::UNSUPPORTED) && matches!(op, Op::Discard | Op::Zero) {
            // The store lacks the operation, which is no fault.
        } else if outcome.is_err() {
            self.count(errors);
        } else if matches!(op, Op::Read | Op::Write) {
            self.count(transfers);
            self.add(bytes, extent.bytes());
        }
    }
}
