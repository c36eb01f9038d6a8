// SPDX-License-Identifier: GPL-2.0

//! How fast the store is, and so how much write-back to give it at once.
//!
//! It times what the store is asked, and advises. It holds nothing back itself.
//!
//! Two times are kept for small writes, and two for large ones. *Alone* is how long one takes on an
//! idle store. *Each* is the time between answers while the store is busy. Their ratio is how many
//! the store works on at once: 1 for a plain disk, however deep its queue, and dozens over a
//! network. Writes beyond that number make it no faster and only stand in the way of reads.

use super::{
    base::{
        heap::{Heap, NoMemory},
        limits::{MAX_CLUSTER_BYTES, TAGS},
    },
    buffer::store::Tag,
};

const MS: u64 = 1_000_000;
/// Transfers up to this long cost a request's time, and longer ones also their bytes'.
const SMALL_KIB: u64 = 16;
/// A store that has not been timed is taken for a slow disk.
const GUESSED_REQUEST_NS: u64 = 10 * MS;
const GUESSED_KIB_NS: u64 = 10_000;
/// After a read, or a write that is waited for, others are expected for this long.
const IN_DEMAND_NS: u64 = 5000 * MS;
/// The store is idle once nobody has waited for it for this long.
const IDLE_NS: u64 = 100 * MS;
/// Write-back lets the queue empty, to time a write alone, at most this often.
const PROBE_GAP_NS: u64 = 1000 * MS;
/// And for no more than this fraction of the time.
const PROBE_DIVISOR: u64 = 64;
const FEWEST_BYTES: u64 = 32 << 10;
/// Longer times are a stall and not a speed. This also keeps the products here within 64 bits.
const LONGEST_NS: u64 = 10_000 * MS;
/// A write that was left behind by later ones is remembered for about this many more.
const STRAGGLER_MEMORY: u64 = 512;
/// The unit of a ratio.
const ONE: u64 = 256;

/// What the store is asked, as far as its timing goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Load {
    Read,
    /// A write that a request has asked to wait for.
    Write,
    /// One that write-back need not make way for: a second try, or one that it has no room for.
    Overflow,
    WriteBack,
    /// A flush, discard or zeroing, which says nothing of the others' speed.
    Other,
    /// Warming, and what only a limited payer waits for.
    Background,
}

/// Who waits for write-back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Urgency {
    pub(crate) flushes: u32,
    pub(crate) writers: u32,
    /// What is next is another piece of the same cluster.
    pub(crate) piece: bool,
}

/// How much write-back may be at the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) transfers: u32,
    pub(crate) bytes: u64,
}

/// An average that follows the last dozen samples or so. 0 until there is one.
#[derive(Clone, Copy, Default)]
struct Average(u64);

impl Average {
    fn add(&mut self, sample: u64) {
        self.0 = match self.0 {
            0 => sample.max(1),
            old => (old * 7 + sample).div_ceil(8),
        };
    }

    fn get(self) -> Option<u64> {
        (self.0 > 0).then_some(self.0)
    }
}

/// The average time of some transfers, and what was done in it: KiB if they are large, else requests.
#[derive(Clone, Copy, Default)]
struct Cost {
    ns: Average,
    units: Average,
}

impl Cost {
    fn add(&mut self, ns: u64, units: u64) {
        self.ns.add(ns);
        self.units.add(units * ONE);
    }

    fn per_unit(self) -> Option<u64> {
        (self.ns.0 * ONE).checked_div(self.units.0)
    }
}

#[derive(Clone, Copy, Default)]
struct Timing {
    alone: Cost,
    each: Cost,
}

#[derive(Clone, Copy)]
struct Ticket {
    at_ns: u64,
    load: Load,
    alone: bool,
    bytes: u32,
    /// It follows on from the last, and so says nothing of what a request elsewhere costs.
    follows: bool,
    answers: Answers,
}

/// How many requests the store has answered, and how many KiB of large writes. Both wrap.
#[derive(Clone, Copy, Default)]
struct Answers {
    requests: u32,
    large_kib: u32,
}

pub(crate) struct Meter<H: Heap> {
    tickets: H::Slice<Option<Ticket>>,
    /// Counts what requests have asked, and wraps.
    asked: u32,
    background: u32,
    /// All the rest.
    in_flight: u32,
    /// The reads and writes among them that requests wait for.
    awaited: u32,
    awaited_bytes: u64,
    write_backs: u32,
    write_back_bytes: u64,

    small_writes: Timing,
    large_writes: Timing,
    /// The time from the last answer of any kind: on a plain disk, what a large write itself took.
    large_service: Cost,
    /// The same for small requests of either direction.
    request_ns: Average,
    read_alone_ns: Average,
    last_write_was_large: bool,
    /// The lengths of what is asked from above.
    read_bytes: Average,
    write_bytes: Average,

    answered_ns: u64,
    answers: Answers,
    /// When the latest write to have been answered began, and by how much it is overtaking.
    newest_write_ns: u64,
    straggling_ns: u64,
    waited_ns: u64,
    demanded_ns: u64,
    probed_ns: u64,
    // What those times meant when they were last looked at.
    in_demand: bool,
    idle: bool,
    probing: bool,
}

impl<H: Heap> Meter<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            tickets: H::slice(TAGS, || None)?,
            asked: 0,
            background: 0,
            in_flight: 0,
            awaited: 0,
            awaited_bytes: 0,
            write_backs: 0,
            write_back_bytes: 0,
            small_writes: Timing::default(),
            large_writes: Timing::default(),
            large_service: Cost::default(),
            request_ns: Average::default(),
            read_alone_ns: Average::default(),
            last_write_was_large: false,
            read_bytes: Average::default(),
            write_bytes: Average::default(),
            answered_ns: 0,
            answers: Answers::default(),
            newest_write_ns: 0,
            straggling_ns: 0,
            waited_ns: 0,
            demanded_ns: 0,
            probed_ns: 0,
            in_demand: false,
            idle: true,
            probing: false,
        })
    }

    /// Notes the length of a write from above. The bare disk would have had that much at once.
    pub(crate) fn note_writer(&mut self, bytes: u64) {
        self.write_bytes.add(bytes.min(MAX_CLUSTER_BYTES));
    }

    pub(crate) fn start(&mut self, tag: Tag, load: Load, bytes: u64, follows: bool, now_ns: u64) {
        let bytes = bytes.min(u32::MAX.into());
        if let Some(ticket) = self.tickets.get_mut(tag.0) {
            *ticket = Some(Ticket {
                at_ns: now_ns,
                load,
                alone: self.in_flight == 0,
                bytes: bytes as u32,
                follows,
                answers: self.answers,
            });
        }
        if load == Load::Background {
            self.background += 1;
            return;
        }
        self.in_flight += 1;
        if load == Load::Read {
            self.read_bytes.add(bytes.min(MAX_CLUSTER_BYTES));
        }
        if matches!(load, Load::Read | Load::Write | Load::Overflow) {
            self.awaited += 1;
            self.awaited_bytes += bytes;
        }
        if load != Load::WriteBack {
            self.asked = self.asked.wrapping_add(1);
            self.idle = false;
            if matches!(load, Load::Read | Load::Write) {
                (self.in_demand, self.demanded_ns) = (true, now_ns);
            }
            return;
        }
        if self.write_backs == 0 {
            (self.probing, self.probed_ns) = (false, now_ns);
        }
        self.write_backs += 1;
        self.write_back_bytes += bytes;
    }

    /// Notes the store's answer. Only a success says how fast it is.
    pub(crate) fn finish(&mut self, tag: Tag, success: bool, now_ns: u64) {
        let Some(ticket) = self.tickets.get_mut(tag.0).and_then(Option::take) else {
            return;
        };
        // Each ticket was counted by `start`.
        match ticket.load {
            Load::Background => return self.background -= 1,
            Load::Read | Load::Write | Load::Overflow => {
                self.awaited -= 1;
                self.awaited_bytes -= u64::from(ticket.bytes);
            }
            Load::WriteBack => {
                self.write_backs -= 1;
                self.write_back_bytes -= u64::from(ticket.bytes);
            }
            Load::Other => (),
        }
        self.in_flight -= 1;
        self.answers.requests = self.answers.requests.wrapping_add(1);
        if ticket.load != Load::WriteBack {
            self.waited_ns = now_ns;
        }
        if matches!(ticket.load, Load::Read | Load::Write) {
            self.demanded_ns = now_ns;
        }
        if success {
            self.sample(ticket, now_ns);
        }
        self.answered_ns = now_ns;
        self.look_at_clock(now_ns);
    }

    fn sample(&mut self, ticket: Ticket, now_ns: u64) {
        let kib = u64::from(ticket.bytes).div_ceil(1024).min(1 << 14);
        let large = kib > SMALL_KIB;
        let since = |ns: u64| now_ns.saturating_sub(ns).min(LONGEST_NS);
        let (latency, service) = (
            since(ticket.at_ns),
            since(ticket.at_ns.max(self.answered_ns)),
        );
        match ticket.load {
            Load::Other | Load::Background => return,
            _ if large => self.large_service.add(service, kib),
            _ if ticket.follows => (),
            _ => self.request_ns.add(service),
        }
        match ticket.load {
            Load::Read if ticket.alone && !large => return self.read_alone_ns.add(latency),
            Load::Read => return,
            Load::WriteBack => self.last_write_was_large = large,
            _ => (),
        }
        // A store that is never idle must be judged by its quickest answers.
        let alone = if large {
            self.large_writes.alone.per_unit().map(|ns| ns * kib)
        } else {
            self.latency()
        };
        let quick = alone.is_none_or(|alone| latency < alone / 2);
        let (then, now) = (ticket.answers, &mut self.answers);
        let overtaken = self.newest_write_ns.saturating_sub(ticket.at_ns);
        let before = self.straggling_ns - self.straggling_ns / STRAGGLER_MEMORY;
        self.straggling_ns = before.max(overtaken.min(LONGEST_NS));
        self.newest_write_ns = self.newest_write_ns.max(ticket.at_ns);

        // Its time is shared with all that were answered meanwhile, however the answers are bunched.
        // Short requests do not make a long one's bytes any quicker.
        let (timing, own, all) = if large {
            now.large_kib = now.large_kib.wrapping_add(kib as u32);
            (
                &mut self.large_writes,
                kib,
                now.large_kib.wrapping_sub(then.large_kib),
            )
        } else if !ticket.follows {
            (
                &mut self.small_writes,
                1,
                now.requests.wrapping_sub(then.requests),
            )
        } else {
            return;
        };
        timing.each.add(latency, all.into());
        if ticket.alone || quick {
            timing.alone.add(latency, own);
        }
    }

    /// The advice changes only here, and in `start` and `finish`, so that nobody misses a change.
    pub(crate) fn look_at_clock(&mut self, now_ns: u64) {
        self.in_demand &= now_ns.saturating_sub(self.demanded_ns) < IN_DEMAND_NS;
        self.idle |= self.has_rested(IDLE_NS, now_ns);
        // Beside reads the store would not be idle anyway.
        let gap = PROBE_GAP_NS.max(self.last_writes().alone.ns.0 * PROBE_DIVISOR);
        self.probing = self.idle && now_ns.saturating_sub(self.probed_ns) > gap;
    }

    /// Whether no request has waited for the store for `ns`.
    #[inline(always)]
    pub(crate) fn has_rested(&self, ns: u64, now_ns: u64) -> bool {
        self.in_flight == self.write_backs && now_ns.saturating_sub(self.waited_ns) >= ns
    }

    pub(crate) fn asked(&self) -> u32 {
        self.asked
    }

    /// Stops expecting more of the reads and writes that have been.
    pub(crate) fn forget_demand(&mut self) {
        self.in_demand &= self.awaited > 0;
    }

    /// Whether nobody has had to wait for the store lately.
    pub(crate) fn is_idle(&self) -> bool {
        self.idle
    }

    pub(crate) fn in_flight(&self) -> u32 {
        self.in_flight + self.background
    }

    /// How many bytes the next transfer of write-back may have, if it may start now.
    pub(crate) fn room(&self, urgency: Urgency) -> Option<u64> {
        let window = self.window(urgency);
        let most = match window.transfers {
            1 => window.bytes,
            _ => window.bytes / 2,
        };
        let left = window.bytes.saturating_sub(self.write_back_bytes);
        // Pieces lie close together, and cost a seek each only if others come between them.
        let transfers = window
            .transfers
            .max(urgency.writers * u32::from(urgency.piece));
        let fits = self.write_backs < transfers && left >= most.min(FEWEST_BYTES);
        // One is always allowed, whatever else the store has to do.
        (self.write_backs == 0 || (fits && !self.probing)).then_some(most.min(left))
    }

    fn window(&self, urgency: Urgency) -> Window {
        let parallel = self.parallelism();
        let (writers, flushes) = (u64::from(urgency.writers), u64::from(urgency.flushes));
        let (transfers, bytes) = if !self.in_demand {
            // A read can still come at any time, so the queue is only as full as pays.
            ((2 * parallel / ONE).max(writers + flushes), u64::MAX)
        } else {
            // Those who wait get one more, to find out if the store could do more. They get an even
            // share with the rest, if they are as many.
            let most = if flushes > 0 { u64::MAX } else { writers };
            let transfers =
                (parallel * 9 / 8 / ONE + u64::from(most > 0)).max(writers.min(2 * parallel / ONE));
            let share = self
                .awaited_bytes
                .min(self.write_bytes.0.saturating_mul(most));
            let own = self.write_bytes.0 * (writers + flushes).max(1);
            let bytes = self.bytes_beside_reads() + self.read_bytes.0.max(share) + own;
            let small = if self.last_write_was_large {
                0
            } else {
                transfers * SMALL_KIB * 1024
            };
            (
                transfers.max(most.min(self.awaited.into())).max(flushes),
                bytes.max(small),
            )
        };
        Window {
            transfers: transfers.min(u32::MAX.into()) as u32,
            bytes,
        }
    }

    fn last_writes(&self) -> &Timing {
        if self.last_write_was_large {
            &self.large_writes
        } else {
            &self.small_writes
        }
    }

    /// How long a small request takes on an idle store.
    fn latency(&self) -> Option<u64> {
        self.small_writes
            .alone
            .ns
            .get()
            .or(self.read_alone_ns.get())
    }

    /// How many writes the store works on at once, in [`ONE`]s.
    fn parallelism(&self) -> u64 {
        let Timing { alone, each } = *self.last_writes();
        let alone = if self.last_write_was_large {
            alone.per_unit()
        } else {
            self.latency()
        };
        let times = alone.zip(each.per_unit());
        let ratio = times.and_then(|(alone, each)| (alone * ONE).checked_div(each));
        ratio.unwrap_or(ONE).max(ONE)
    }

    /// What the store moves in half the time of a small request.
    pub(crate) fn half_request_bytes(&self) -> u64 {
        let (large, request) = (self.large_service, self.request_ns.0);
        let moving = large.ns.0.saturating_sub(request).max(large.ns.0 / 16);
        let kib = (request * large.units.0 / ONE / 2).checked_div(moving);
        kib.map_or(FEWEST_BYTES, |kib| kib.saturating_mul(1024))
    }

    /// How many bytes of writes, beyond one request of each kind, delay a read only a little.
    fn bytes_beside_reads(&self) -> u64 {
        // A store that overlaps requests needs a latency's worth, and as much to find more.
        let overlap = self
            .large_writes
            .each
            .per_unit()
            .and_then(|ns| (2 * self.latency()?).checked_div(ns));
        let bytes = overlap
            .unwrap_or(0)
            .saturating_mul(1024)
            .max(self.half_request_bytes());
        bytes.clamp(FEWEST_BYTES, 64 * MAX_CLUSTER_BYTES)
    }

    /// By how long a write may be overtaken. A flush waits for that only if the write was delayed.
    pub(crate) fn straggling_ms(&self) -> u64 {
        self.straggling_ns / MS
    }

    /// How long the store would take to write so many runs and the write-back that it has, of so many
    /// bytes in all.
    pub(crate) fn time_to_write_ms(&self, runs: u32, bytes: u64) -> u64 {
        let request = self.small_writes.each.per_unit();
        let request = request
            .or(self.large_service.ns.get())
            .unwrap_or(GUESSED_REQUEST_NS);
        let guess = GUESSED_KIB_NS.min(request / SMALL_KIB);
        let kib_ns = self.large_writes.each.per_unit().unwrap_or(guess);
        let seeking = request.saturating_mul(u64::from(runs) + u64::from(self.write_backs));
        seeking.saturating_add(kib_ns.saturating_mul(bytes / 1024)) / MS
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::{super::base::heap::TestHeap, *};

    const WRITER: Urgency = Urgency {
        flushes: 0,
        writers: 1,
        piece: false,
    };

    /// Keeps the window full of 4 KiB writes, which take 5 ms each on `lanes` at once, for a while.
    fn saturate(lanes: usize) -> (Meter<TestHeap>, u64) {
        let (mut meter, mut now) = (Meter::new().unwrap(), 0);
        let (mut free_at, mut pending) = (vec![0; lanes], VecDeque::new());
        for number in 0..2000 {
            while pending.len() == 64 || meter.room(WRITER).is_none() {
                let (tag, end) = pending.pop_front().unwrap();
                now = end;
                meter.finish(tag, true, now);
            }
            let lane = &mut free_at[number % lanes];
            *lane = now.max(*lane) + 5 * MS;
            meter.start(Tag(number % 64), Load::WriteBack, 4096, false, now);
            pending.push_back((Tag(number % 64), *lane));
        }
        (meter, now)
    }

    #[test]
    fn a_store_gets_a_deep_queue_only_if_that_makes_it_faster() {
        let transfers = |lanes| saturate(lanes).0.window(WRITER).transfers;
        assert_eq!(transfers(1), 2);
        assert!(transfers(32) >= 60);
    }

    #[test]
    fn a_read_narrows_the_window_until_it_is_long_past() {
        let (mut meter, now) = saturate(32);
        meter.start(Tag(100), Load::Read, 4096, false, now);
        assert!((32..40).contains(&meter.window(WRITER).transfers));
        meter.finish(Tag(100), true, now + 15 * MS);
        assert!(!meter.is_idle());
        meter.look_at_clock(now + 2 * IN_DEMAND_NS);
        assert!(meter.is_idle() && meter.window(WRITER).transfers >= 60);
    }

    #[test]
    fn the_time_to_write_follows_what_was_measured() {
        let estimate = saturate(1).0.time_to_write_ms(1000, 4096 * 1000);
        assert!((5000..5100).contains(&estimate), "{estimate}");
    }
}
