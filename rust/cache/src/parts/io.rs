// SPDX-License-Identifier: GPL-2.0

//! A device's I/O queues, and the transfers that it has at the store.
//!
//! It makes transfers of the adjacent buffers at the front of a queue, and says of each buffer
//! whether an answer ends its I/O. It does not choose what is queued or when a transfer starts.
//!
//! A read fills exactly the invalid sectors and a write sends exactly the dirty ones, so neither can
//! put old data over new. A read spans the valid sectors between its own, and the cached blocks
//! within its request. A write cannot, so a buffer stays at the front of its queue until each run
//! of its dirty sectors has a transfer. They reach the store in order, and together.

use super::{
    base::{
        heap::{Heap, NoMemory},
        invariant::decrement,
        limits::{MAX_CLUSTER, TRANSFERS},
        list::{Links, List, OneWay},
        ops::Outcome,
        units::{BlockSize, BufId, Extent, Mask},
    },
    buffer::{
        header::{Buf, Headers},
        store::Run,
    },
    split::{Split, Splitter},
};

// The fields of `Header::io_marks`.
const SPLIT: u8 = 0b0001_1111;
const READ_KIND: u8 = 0b0110_0000;
/// It is read for the same request as the buffer before it, and may join that across a gap.
const BRIDGES: u8 = 0b1000_0000;
/// A write has this in place of those two: how many of its transfers will be answered after the next.
const LATER_ANSWERS: u8 = READ_KIND | BRIDGES;

const PAGE_SECTORS: u64 = 8;
/// Read-ahead travels with the read before it up to this length, which does not delay that much.
pub(crate) const JOINT_SECTORS: u64 = 256;

/// Why a buffer is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadKind {
    /// A request needs it.
    Asked,
    /// The same, and only its sectors are read, so that an error is known to be its own.
    Alone,
    /// Read-ahead, whose failure harms nobody.
    Ahead,
    /// The same for a block that was cached before a restart.
    Warm,
}

pub(crate) fn read_kind(buf: Buf<'_>) -> ReadKind {
    match buf.io_marks.get(READ_KIND) {
        0 => ReadKind::Asked,
        1 => ReadKind::Alone,
        2 => ReadKind::Ahead,
        _ => ReadKind::Warm,
    }
}

fn split(buf: Buf<'_>) -> Split {
    buf.io_marks.get(SPLIT).into()
}

fn links(bufs: &impl Headers) -> impl Links<'_, OneWay> {
    |index| Some(&bufs.get(BufId(index))?.header.io_link)
}

fn slot_links(slots: &[OneWay]) -> impl Links<'_, OneWay> {
    |index| slots.get(index as usize)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteQueue {
    /// Writes that go as soon as they can, as they would to the bare disk.
    Direct,
    /// The cluster that write-back has just picked.
    WriteBack,
    /// Writes from the background that could not be delayed. They go at write-back's pace.
    Paced,
}

/// Writes that a request holds back while it copies more, so that they travel together.
#[derive(Default)]
pub(crate) struct Plug(List);

impl Plug {
    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= MAX_CLUSTER
    }
}

/// How a write is to be cut up.
#[derive(Clone, Copy)]
pub(crate) struct Cutting {
    /// The sectors in the smallest write that the store takes.
    pub(crate) smallest: u64,
    /// What is not written now will be lost.
    pub(crate) last_chance: bool,
}

/// What the store's answer to a write means for each of its buffers.
#[derive(Clone, Copy)]
pub(crate) struct WriteAnswer {
    stored: bool,
    split: Split,
    finer: Option<Split>,
}

#[derive(Clone, Copy, Default)]
struct Writes {
    queue: List,
    /// The sectors of its first buffer that have yet to go, if some have gone.
    unsent: Option<Mask>,
}

pub(crate) struct Io<H: Heap> {
    size: BlockSize,
    /// All of the device's sectors.
    whole: Extent,
    reads: List,
    writes: [Writes; 3],
    /// How many buffers are being read, and written, queued ones included.
    filling: u32,
    cleaning: u32,
    in_flight: H::Slice<Option<Run>>,
    /// The entries of `in_flight` that are not in use.
    vacant: List,
    vacant_links: H::Slice<OneWay>,
    reads_in_flight: u32,
    /// Those of them that are in the background.
    background_reads: u32,
    writes_in_flight: u32,
    splitter: Splitter,
}

impl<H: Heap> Io<H> {
    pub(crate) fn new(size: BlockSize, whole: Extent) -> Result<Self, NoMemory> {
        let (mut vacant, vacant_links) = (List::default(), H::slice(TRANSFERS, OneWay::default)?);
        (0..TRANSFERS as u32).for_each(|index| vacant.push_back(index, slot_links(&vacant_links)));
        Ok(Self {
            size,
            whole,
            reads: List::default(),
            writes: Default::default(),
            filling: 0,
            cleaning: 0,
            in_flight: H::slice(TRANSFERS, || None)?,
            vacant,
            vacant_links,
            reads_in_flight: 0,
            background_reads: 0,
            writes_in_flight: 0,
            splitter: Splitter::default(),
        })
    }

    /// A last block that was short is now missing sectors, and is read again for them.
    pub(crate) fn set_whole(&mut self, whole: Extent) {
        self.whole = whole;
    }

    pub(crate) fn filling(&self) -> u32 {
        self.filling
    }

    pub(crate) fn cleaning(&self) -> u32 {
        self.cleaning
    }

    pub(crate) fn reads_in_flight(&self) -> u32 {
        self.reads_in_flight
    }

    pub(crate) fn foreground_reads(&self) -> u32 {
        self.reads_in_flight - self.background_reads
    }

    pub(crate) fn writes_in_flight(&self) -> u32 {
        self.writes_in_flight
    }

    pub(crate) fn has_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    pub(crate) fn has_writes(&self, queue: WriteQueue) -> bool {
        self.writes
            .get(queue as usize)
            .is_some_and(|writes| !writes.queue.is_empty())
    }

    /// The first buffer of each write that is in flight or next in line.
    pub(crate) fn first_writes<'a>(
        &'a self,
        bufs: &'a impl Headers,
    ) -> impl Iterator<Item = Buf<'a>> {
        let in_flight = self.in_flight.iter().flatten().filter(|run| run.write);
        let queued = self.writes.map(|writes| BufId(writes.queue.first()));
        let firsts = in_flight.map(|run| run.first).chain(queued);
        firsts.filter_map(|id| bufs.get(id))
    }

    pub(crate) fn next_read<'a>(&self, bufs: &'a impl Headers) -> Option<Buf<'a>> {
        bufs.get(BufId(self.reads.first()))
    }

    pub(crate) fn next_direct_write<'a>(&self, bufs: &'a impl Headers) -> Option<Buf<'a>> {
        let [direct, ..] = &self.writes;
        bufs.get(BufId(direct.queue.first()))
    }

    /// Gives the store the benefit of the doubt again.
    pub(crate) fn trust_store(&mut self) {
        self.splitter.reset();
    }

    /// Queues the read of a buffer's missing sectors, unless it is being changed or is under I/O.
    #[inline(always)]
    pub(crate) fn queue_read(
        &mut self,
        bufs: &impl Headers,
        buf: Buf<'_>,
        kind: ReadKind,
        bridges: bool,
    ) {
        if !buf.state.try_start_filling(kind == ReadKind::Ahead) {
            return;
        }
        if !buf.state.get().valid().is_empty() && self.unread(buf).is_empty() {
            // A lock-free writer supplied the last of them a moment ago.
            return buf.state.mark_synced(Mask::NONE, true);
        }
        let bridges = if bridges { BRIDGES } else { 0 };
        buf.io_marks.set(
            u8::MAX,
            ((kind as u8) << READ_KIND.trailing_zeros()) | bridges,
        );
        self.filling += 1;
        self.reads.append(buf.id.0, &buf.io_link, links(bufs));
    }

    /// Queues the write of a buffer's dirty sectors, with the same exceptions.
    #[inline(always)]
    pub(crate) fn queue_write(
        &mut self,
        bufs: &impl Headers,
        buf: Buf<'_>,
        queue: WriteQueue,
    ) -> bool {
        let started = buf.state.try_start_cleaning();
        if started {
            self.cleaning += 1;
            self.push_write(bufs, buf, Split::Whole, queue);
        }
        started
    }

    /// Has direct writes queue in `plug`, until this is called again.
    pub(crate) fn swap_plug(&mut self, plug: &mut Plug) {
        core::mem::swap(&mut self.writes(WriteQueue::Direct).queue, &mut plug.0);
    }

    pub(crate) fn unplug(&mut self, bufs: &impl Headers, plug: &mut Plug, to: WriteQueue) {
        while let Some(index) = plug.0.pop_front(links(bufs)) {
            self.writes(to).queue.push_back(index, links(bufs));
        }
    }

    /// Makes a transfer of the next reads, and gives its index. `wanted` gives the sectors that a
    /// buffer is read alone for.
    pub(crate) fn start_read(
        &mut self,
        bufs: &impl Headers,
        eager: bool,
        wanted: impl Fn(Buf<'_>) -> Mask,
        is_background: impl FnOnce(Buf<'_>) -> bool,
    ) -> Option<(usize, Run)> {
        let first = self.next_read(bufs)?;
        let mut run = Run::new(first, false, eager);
        run.background = is_background(first);
        let mut next = Some(first);
        while let Some(buf) = next {
            let (part, pages) = self.span_to_read(buf, &wanted);
            if run.buffers == 0 {
                run.extent = part;
            } else {
                let Some(gap) = part.start.checked_sub(run.extent.end) else {
                    break;
                };
                let sectors = part.end - run.extent.start;
                let joins = match (read_kind(first), read_kind(buf)) {
                    (ReadKind::Asked, ReadKind::Ahead) => sectors <= JOINT_SECTORS,
                    (ours, theirs) => ours == theirs && ours != ReadKind::Alone,
                };
                let joins = joins && buf.state.get().payer() == run.payer;
                let gap_pages = gap.div_ceil(PAGE_SECTORS).min(MAX_CLUSTER.into()) as u32;
                let fits = run.pages + gap_pages + pages <= MAX_CLUSTER;
                if !(joins && fits && (gap == 0 || buf.io_marks.has(BRIDGES))) {
                    break;
                }
                run.extent.end = part.end;
                run.pages += gap_pages;
                run.whole &= gap == 0;
            }
            run.pages += pages;
            run.buffers += 1;
            self.reads.skip_to(buf.io_link.successor(), 1);
            let whole =
                buf.state.get().valid().is_empty() && part.end - part.start == self.size.sectors();
            run.whole &= whole;
            if whole
                && self.has_reads()
                && read_kind(buf) == read_kind(first)
                && read_kind(buf) != ReadKind::Alone
            {
                let on_device = self.size.block_of(self.whole.end).since(buf.block().next());
                let room = (MAX_CLUSTER - run.pages) / self.pages_a_buffer();
                let more = take_alike(
                    bufs,
                    &mut self.reads,
                    buf,
                    on_device.min(room.into()) as u32,
                );
                run.pages += more * self.pages_a_buffer();
                self.lengthen(&mut run, more);
            }
            next = self.next_read(bufs);
        }
        self.reads_in_flight += 1;
        self.background_reads += u32::from(run.background);
        self.launch(run).map(|(index, _)| (index, run))
    }

    fn lengthen(&self, run: &mut Run, buffers: u32) {
        run.buffers += buffers;
        run.extent.end += u64::from(buffers) * self.size.sectors();
    }

    /// From a buffer's first missing sector to its last, and the pages that may take.
    #[inline(always)]
    fn span_to_read(&self, buf: Buf<'_>, wanted: impl Fn(Buf<'_>) -> Mask) -> (Extent, u32) {
        let mut unread = self.unread(buf);
        // One that is read alone has had a failure, which any other sector may have caused.
        let alone = read_kind(buf) == ReadKind::Alone;
        if alone && !(unread & wanted(buf)).is_empty() {
            unread = unread & wanted(buf);
        }
        if alone || unread == self.size.all() {
            return (
                self.size.first_run(buf.block(), unread),
                self.pages_a_buffer(),
            );
        }
        let mut runs = unread.runs();
        let mut span = self
            .size
            .first_run(buf.block(), runs.next().unwrap_or(Mask::NONE));
        let mut segments = 1;
        for run in runs {
            span.end = self.size.first_run(buf.block(), run).end;
            segments += 2;
        }
        (span, segments * self.pages_a_buffer())
    }

    fn pages_a_buffer(&self) -> u32 {
        self.size.bytes().div_ceil(4096)
    }

    /// The same for writes.
    pub(crate) fn start_write(
        &mut self,
        bufs: &impl Headers,
        from: WriteQueue,
        cutting: Cutting,
        eager: bool,
    ) -> Option<(usize, &mut Run)> {
        let Writes {
            mut queue,
            mut unsent,
        } = *self.writes(from);
        let first = bufs.get(BufId(queue.first()))?;
        let how = split(first);
        let most = self
            .splitter
            .limit(how, cutting.last_chance)
            .min(self.size.cluster_limit());
        let mut run = Run::new(first, true, eager);
        while let Some(buf) = bufs.get(BufId(queue.first())) {
            let sectors = unsent.unwrap_or_else(|| unwritten(buf));
            let part = self.size.first_run(buf.block(), sectors);
            if run.buffers == 0 {
                run.extent = part;
            } else if run.buffers < most
                && part.start == run.extent.end
                && split(buf) == how
                && buf.state.get().payer() == run.payer
            {
                run.extent.end = part.end;
            } else {
                break;
            }
            run.buffers += 1;
            run.whole &= sectors == self.size.all();
            if how == Split::Whole && sectors != self.size.all() {
                let rest = sectors - self.size.mask(buf.block(), part);
                if unsent.take().is_none() {
                    buf.io_marks.set(LATER_ANSWERS, rest.runs().count() as u8);
                }
                if !rest.is_empty() {
                    unsent = Some(rest);
                    break;
                }
            }
            queue.skip_to(buf.io_link.successor(), 1);
            if how == Split::Whole
                && !queue.is_empty()
                && buf.state.get().dirty() == sectors
                && sectors == self.size.all()
            {
                let more = take_alike(bufs, &mut queue, buf, most - run.buffers);
                self.lengthen(&mut run, more);
            }
        }
        run.pages = run.buffers * self.pages_a_buffer();
        if matches!(how, Split::Sectors { .. }) {
            run.extent.end = run.extent.end.min(run.extent.start + cutting.smallest);
            run.whole = false;
        }
        *self.writes(from) = Writes { queue, unsent };
        self.writes_in_flight += 1;
        self.launch(run)
    }

    /// Forgets a transfer that the store has answered.
    pub(crate) fn complete(&mut self, index: usize) -> Option<Run> {
        let run = self.in_flight.get_mut(index)?.take()?;
        self.vacant
            .push_front(index as u32, slot_links(&self.vacant_links));
        let in_flight = if run.write {
            &mut self.writes_in_flight
        } else {
            &mut self.reads_in_flight
        };
        decrement(in_flight, "the count of transfers");
        if run.background {
            decrement(&mut self.background_reads, "the count of background reads");
        }
        Some(run)
    }

    /// Queues a transfer again. If it is a read that even the worker could not start, there was no
    /// memory for its gaps, so the buffers go alone.
    pub(crate) fn requeue(&mut self, bufs: &impl Headers, run: Run) {
        for (buf, _) in run.parts(bufs, self.size) {
            if run.write {
                if is_last_answer(buf) {
                    self.writes(WriteQueue::Direct)
                        .queue
                        .push_back(buf.id.0, links(bufs));
                }
                continue;
            }
            if !run.eager {
                buf.io_marks.set(READ_KIND, ReadKind::Alone as u8);
            }
            self.reads.push_back(buf.id.0, links(bufs));
        }
    }

    /// Whether a read has gaps.
    pub(crate) fn has_gaps(&self, bufs: &impl Headers, run: Run) -> bool {
        let sectors = run
            .parts(bufs, self.size)
            .map(|(_, sectors)| u64::from(sectors.sectors()));
        !run.write && sectors.sum::<u64>() < run.extent.sectors()
    }

    /// Applies a read's outcome to one of its buffers. Returns whether that ends the buffer's I/O.
    pub(crate) fn finish_read(
        &mut self,
        bufs: &impl Headers,
        (buf, sectors): (Buf<'_>, Mask),
        outcome: Outcome,
    ) -> bool {
        let moved = if outcome.is_ok() { sectors } else { Mask::NONE };
        let last =
            outcome.is_err() || moved == self.unread(buf) || read_kind(buf) == ReadKind::Alone;
        buf.state.mark_synced(moved, last);
        if last {
            decrement(&mut self.filling, "the count of buffers being read");
        } else {
            self.reads.push_back(buf.id.0, links(bufs));
        }
        last
    }

    /// Ends the I/O of a buffer in a whole run that has succeeded.
    #[inline(always)]
    pub(crate) fn finish_whole(&mut self, buf: Buf<'_>, write: bool) {
        buf.state.mark_synced(self.size.all(), true);
        let count = if write {
            &mut self.cleaning
        } else {
            &mut self.filling
        };
        decrement(count, "the count of buffers under I/O");
    }

    /// Decides whether a write that failed is split and tried again.
    pub(crate) fn judge_write(
        &mut self,
        bufs: &impl Headers,
        run: Run,
        outcome: Outcome,
        last_chance: bool,
    ) -> WriteAnswer {
        let split = bufs.get(run.first).map_or(Split::Whole, split);
        self.splitter.record(split, outcome);
        let finer = |error| self.splitter.finer(split, run.buffers, error, last_chance);
        WriteAnswer {
            stored: outcome.is_ok(),
            split,
            finer: outcome.err().and_then(finer),
        }
    }

    /// Applies that to one of its buffers. If it ends the buffer's I/O, says whether it is clean.
    pub(crate) fn finish_write(
        &mut self,
        bufs: &impl Headers,
        (buf, sectors): (Buf<'_>, Mask),
        answer: WriteAnswer,
    ) -> Option<bool> {
        let moved = if answer.stored { sectors } else { Mask::NONE };
        if !is_last_answer(buf) {
            // What it has failed to store is left to the last.
            buf.state.mark_synced(moved, false);
            return None;
        }
        let left = unwritten(buf) - sectors;
        let again = match answer.split {
            Split::Sectors { .. } if !left.is_empty() => Some(Split::Sectors {
                from: left.0.trailing_zeros() as u8,
            }),
            split if answer.stored => (!left.is_empty()).then_some(split),
            _ => answer.finer,
        };
        let clean = moved.covers(buf.state.get().dirty());
        buf.state.mark_synced(moved, again.is_none());
        if let Some(split) = again {
            self.push_write(bufs, buf, split, WriteQueue::Direct);
            return None;
        }
        decrement(&mut self.cleaning, "the count of buffers being written");
        Some(clean)
    }

    #[inline(always)]
    fn push_write(&mut self, bufs: &impl Headers, buf: Buf<'_>, split: Split, queue: WriteQueue) {
        buf.io_marks.set(SPLIT | LATER_ANSWERS, split.into());
        self.writes(queue)
            .queue
            .append(buf.id.0, &buf.io_link, links(bufs));
    }

    #[inline(always)]
    fn writes(&mut self, queue: WriteQueue) -> &mut Writes {
        let [direct, write_back, paced] = &mut self.writes;
        match queue {
            WriteQueue::Direct => direct,
            WriteQueue::WriteBack => write_back,
            WriteQueue::Paced => paced,
        }
    }

    fn launch(&mut self, run: Run) -> Option<(usize, &mut Run)> {
        let index = self.vacant.pop_front(slot_links(&self.vacant_links))? as usize;
        Some((index, self.in_flight.get_mut(index)?.insert(run)))
    }

    #[inline(always)]
    fn unread(&self, buf: Buf<'_>) -> Mask {
        self.size.mask(buf.block(), self.whole) - buf.state.get().valid()
    }
}

/// Takes up to `most` buffers off a queue, while they follow on from `last` and are like it in all
/// else. Returns their number. This is all that most buffers of a stream cost a transfer.
#[inline(never)]
fn take_alike(bufs: &impl Headers, queue: &mut List, last: Buf<'_>, most: u32) -> u32 {
    let (state, marks) = (last.state.get(), last.io_marks.get(!BRIDGES));
    let (mut next, mut key, mut count) = (queue.first(), last.key(), 0);
    while let Some(buf) = bufs.get(BufId(next)).filter(|_| count < most) {
        key = key.step(1);
        if buf.key() != key
            || !buf.state.get().is_like(state)
            || buf.io_marks.get(!BRIDGES) != marks
        {
            break;
        }
        (next, count) = (buf.io_link.successor(), count + 1);
    }
    queue.skip_to(next, count);
    count
}

/// Counts an answer to one of a buffer's writes, and says whether no other is to come.
fn is_last_answer(buf: Buf<'_>) -> bool {
    let later = buf.io_marks.get(LATER_ANSWERS).checked_sub(1);
    later
        .inspect(|&later| buf.io_marks.set(LATER_ANSWERS, later))
        .is_none()
}

/// The sectors of a buffer that its write has yet to try.
fn unwritten(buf: Buf<'_>) -> Mask {
    let dirty = buf.state.get().dirty();
    match split(buf) {
        Split::Sectors { from } => dirty - Mask(((1u32 << from) - 1) as u16),
        _ => dirty,
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{base::heap::TestHeap, buffer::header::TestTable},
        *,
    };

    const CUTTING: Cutting = Cutting {
        smallest: 1,
        last_chance: false,
    };

    fn io(end: u64) -> Io<TestHeap> {
        Io::new(BlockSize::DEFAULT, Extent { start: 0, end }).unwrap()
    }

    fn reads(io: &mut Io<TestHeap>, bufs: &TestTable) -> Vec<core::ops::Range<u64>> {
        let next = || {
            Some(
                io.start_read(bufs, false, |_| Mask::NONE, |_| false)?
                    .1
                    .extent,
            )
        };
        core::iter::from_fn(next)
            .map(|run| run.start..run.end)
            .collect()
    }

    #[test]
    fn adjacent_reads_of_a_kind_travel_together_and_stop_at_the_devices_end() {
        let (bufs, mut io) = (TestTable::new(5), io(35));
        (0..2).for_each(|n| io.queue_read(&bufs, bufs.buf(n), ReadKind::Alone, false));
        (2..5).for_each(|n| io.queue_read(&bufs, bufs.buf(n), ReadKind::Asked, false));
        assert_eq!(reads(&mut io, &bufs), [0..8, 8..16, 16..35]);
    }

    #[test]
    fn a_read_spans_the_gaps_within_a_request_and_no_others() {
        let (bufs, mut io) = (TestTable::new(400), io(3200));
        bufs.buf(0).state.test_write(0b0001_1000);
        for (index, bridges) in [(0, false), (9, true), (20, false), (300, true)] {
            io.queue_read(&bufs, bufs.buf(index), ReadKind::Asked, bridges);
        }
        assert_eq!(reads(&mut io, &bufs), [0..80, 160..168, 2400..2408]);
    }

    #[test]
    fn the_runs_of_a_buffers_dirty_sectors_go_in_order_and_end_in_any() {
        let (bufs, mut io) = (TestTable::new(2), io(16));
        for (index, sectors) in [(0, 0b1100_0110), (1, 0b0000_0001)] {
            bufs.buf(index).state.test_write(sectors);
            assert!(io.queue_write(&bufs, bufs.buf(index), WriteQueue::Direct));
        }
        let mut start = || Some(io.start_write(&bufs, WriteQueue::Direct, CUTTING, false)?.0);
        let [first, second] = [start().unwrap(), start().unwrap()];
        for (index, sectors, endings) in [
            (second, 6..9, &[None, Some(true)][..]),
            (first, 1..3, &[Some(true)]),
        ] {
            let run = io.complete(index).unwrap();
            assert_eq!(run.extent.start..run.extent.end, sectors);
            let answer = io.judge_write(&bufs, run, Ok(()), false);
            let parts = run.parts(&bufs, BlockSize::DEFAULT);
            let ended: Vec<_> = parts
                .map(|part| io.finish_write(&bufs, part, answer))
                .collect();
            assert_eq!(ended, endings);
        }
        assert_eq!((io.cleaning(), io.writes_in_flight()), (0, 0));
    }
}
