// SPDX-License-Identifier: GPL-2.0

//! What is at the store, and so how much write-back to give it.
//!
//! It counts what the store is asked, has `speed` time it, and advises. It holds nothing back
//! itself. Writes beyond those that the store works on at once only stand in the way of reads.

use super::{
    base::{
        heap::{Heap, NoMemory},
        limits::{MAX_CLUSTER_BYTES, TAGS},
    },
    buffer::store::Tag,
    speed::{is_large, Average, Speed, Start, MS, ONE, SMALL_KIB},
};

/// After a read, or a write that is waited for, others are expected for this long.
const IN_DEMAND_NS: u64 = 5000 * MS;
/// The store is idle once nobody has waited for it for this long.
const IDLE_NS: u64 = 100 * MS;
/// Write-back lets its queue empty, to time a write alone, this often.
const PROBE_GAP_NS: u64 = 1000 * MS;
/// But for no more than this fraction of the time.
const PROBE_DIVISOR: u64 = 64;
/// What a flush gives a store that has yet to answer a write.
const UNTIMED_DEPTH: u64 = 32;
const FEWEST_BYTES: u64 = 32 << 10;

/// What the store is asked, as far as its timing goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Load {
    Read,
    /// A write that a request has asked to wait for.
    Write,
    /// One that write-back need not make way for: a second try, or one that could not be delayed.
    Overflow,
    WriteBack,
    /// A flush, discard or zeroing, which says nothing of the others' speed.
    Other,
    /// Warming, and what only a limited payer waits for.
    Background,
}

/// Who waits for write-back.
#[derive(Clone, Copy, Default)]
pub(crate) struct Urgency {
    pub(crate) flushes: u32,
    pub(crate) writers: u32,
    /// What is next is another piece of the same cluster.
    pub(crate) piece: bool,
}

#[derive(Clone, Copy, Default)]
struct Amount {
    transfers: u64,
    bytes: u64,
}

#[derive(Default)]
struct Traffic {
    started: u64,
    in_flight: u32,
    background: u32,
    /// The reads and writes that requests wait for.
    awaited: Amount,
    write_back: Amount,
    write_back_is_large: bool,
    /// The lengths of what is asked from above.
    read_bytes: Average,
    write_bytes: Average,
}

impl Traffic {
    fn amount(&mut self, load: Load) -> Option<&mut Amount> {
        match load {
            Load::Read | Load::Write | Load::Overflow => Some(&mut self.awaited),
            Load::WriteBack => Some(&mut self.write_back),
            Load::Other | Load::Background => None,
        }
    }
}

pub(crate) struct Meter<H: Heap> {
    tickets: H::Slice<Option<(Load, Start)>>,
    traffic: Traffic,
    pub(crate) speed: Speed,
    /// Counts what requests have asked, and wraps.
    asked: u32,
    waited_ns: u64,
    /// When a read or a write was last waited for, unless that is long ago.
    demanded_ns: Option<u64>,
    /// When write-back last began with an empty queue, unless it is time for that again.
    probed_ns: Option<u64>,
    idle: bool,
}

impl<H: Heap> Meter<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            tickets: H::slice(TAGS, || None)?,
            traffic: Traffic::default(),
            speed: Speed::default(),
            asked: 0,
            waited_ns: 0,
            demanded_ns: None,
            probed_ns: None,
            idle: true,
        })
    }

    /// Notes the length of a write that is delayed. The bare disk would have had that much at once.
    pub(crate) fn note_writer(&mut self, bytes: u64) {
        self.traffic.write_bytes.add(bytes.min(MAX_CLUSTER_BYTES));
    }

    #[inline(always)]
    pub(crate) fn start(&mut self, tag: Tag, load: Load, bytes: u64, near: bool, now_ns: u64) {
        let (bytes, traffic) = (bytes.min(u32::MAX.into()), &mut self.traffic);
        if let Some(ticket) = self.tickets.get_mut(tag.0) {
            let start = Start {
                at_ns: now_ns,
                number: traffic.started,
                bytes: bytes as u32,
                write: load != Load::Read,
                alone: traffic.in_flight == 0,
                near,
                answered: self.speed.answered(bytes),
            };
            *ticket = Some((load, start));
        }
        match load {
            Load::Background => return traffic.background += 1,
            Load::WriteBack if traffic.write_back.transfers == 0 => self.probed_ns = Some(now_ns),
            Load::WriteBack => (),
            _ => (self.asked, self.idle) = (self.asked.wrapping_add(1), false),
        }
        if load == Load::Read {
            traffic.read_bytes.add(bytes.min(MAX_CLUSTER_BYTES));
        }
        if matches!(load, Load::Read | Load::Write) {
            self.demanded_ns = Some(now_ns);
        }
        traffic.started += 1;
        traffic.in_flight += 1;
        if let Some(amount) = traffic.amount(load) {
            amount.transfers += 1;
            amount.bytes += bytes;
        }
    }

    /// Notes the store's answer. Only a success says how fast it is.
    pub(crate) fn finish(&mut self, tag: Tag, success: bool, now_ns: u64) {
        let Some((load, start)) = self.tickets.get_mut(tag.0).and_then(Option::take) else {
            return;
        };
        // Each ticket was counted by `start`.
        let traffic = &mut self.traffic;
        match load {
            Load::Background => return traffic.background -= 1,
            Load::WriteBack => traffic.write_back_is_large = is_large(start.bytes.into()),
            Load::Read | Load::Write => (self.waited_ns, self.demanded_ns) = (now_ns, Some(now_ns)),
            Load::Overflow | Load::Other => self.waited_ns = now_ns,
        }
        traffic.in_flight -= 1;
        if let Some(amount) = traffic.amount(load) {
            amount.transfers -= 1;
            amount.bytes -= u64::from(start.bytes);
        }
        if !success || load == Load::Other {
            self.speed.pass(now_ns);
        } else if self.speed.sample(start, now_ns) {
            self.probed_ns = None;
        }
        self.look_at_clock(now_ns);
    }

    /// The advice changes only here, and in `start` and `finish`, so that nobody misses a change.
    pub(crate) fn look_at_clock(&mut self, now_ns: u64) {
        let latency = || self.speed.latency_ns(self.traffic.write_back_is_large);
        let is_due = |gap| gap > PROBE_GAP_NS && gap > latency() * PROBE_DIVISOR;
        self.probed_ns
            .take_if(|at| is_due(now_ns.saturating_sub(*at)));
        self.demanded_ns
            .take_if(|at| now_ns.saturating_sub(*at) >= IN_DEMAND_NS);
        self.idle |= self.has_rested(IDLE_NS, now_ns);
    }

    /// Whether no request has waited for the store for `ns`.
    #[inline(always)]
    pub(crate) fn has_rested(&self, ns: u64, now_ns: u64) -> bool {
        u64::from(self.traffic.in_flight) == self.traffic.write_back.transfers
            && now_ns.saturating_sub(self.waited_ns) >= ns
    }

    pub(crate) fn asked(&self) -> u32 {
        self.asked
    }

    /// Stops expecting more of the reads and writes that have been.
    pub(crate) fn forget_demand(&mut self) {
        self.demanded_ns
            .take_if(|_| self.traffic.awaited.transfers == 0);
    }

    /// Whether nobody has had to wait for the store lately.
    pub(crate) fn is_idle(&self) -> bool {
        self.idle
    }

    pub(crate) fn in_flight(&self) -> u32 {
        self.traffic.in_flight + self.traffic.background
    }

    pub(crate) fn write_backs(&self) -> u64 {
        self.traffic.write_back.transfers
    }

    /// How many bytes the next transfer of write-back may have, if it may start now.
    pub(crate) fn room(&self, urgency: Urgency) -> Option<u64> {
        let (window, taken) = (self.window(urgency), self.traffic.write_back);
        let most = window.bytes / window.transfers.clamp(1, 2);
        // Pieces that are barely large would never show that it is the request that costs, and not
        // its bytes, as on a throttled disk that has used up its burst.
        let most = if most < FEWEST_BYTES {
            most.min(SMALL_KIB << 10)
        } else {
            most
        };
        let left = window.bytes.saturating_sub(taken.bytes);
        let fits = taken.transfers < window.transfers && left >= most.min(FEWEST_BYTES);
        // One is always allowed, whatever else the store has to do.
        (taken.transfers == 0 || (fits && self.probed_ns.is_some())).then_some(most.min(left))
    }

    /// How much write-back may be at the store.
    #[inline(always)]
    fn window(&self, urgency: Urgency) -> Amount {
        let (traffic, speed) = (&self.traffic, &self.speed);
        let parallel = speed.parallelism(traffic.write_back_is_large);
        let (writers, flushes) = (u64::from(urgency.writers), u64::from(urgency.flushes));
        // Twice what the store is known to work on, so that it can show whether it does more.
        let paying = 2 * parallel / ONE;
        // Those who wait get as many as they would have given the store themselves, unless it would
        // only work through them one by one. Pieces it can, at no cost in seeks.
        let in_order = !(speed.overtakes() || urgency.piece);
        let own = flushes
            + if in_order {
                writers.min(paying)
            } else {
                writers
            };
        if self.demanded_ns.is_none() {
            let untimed = flushes > 0 && speed.latency_ns(traffic.write_back_is_large) == 0;
            let transfers = own.max(if untimed { UNTIMED_DEPTH } else { paying });
            let bytes = u64::MAX;
            return Amount { transfers, bytes };
        }
        // Beside other requests they get one more than it works on, and an even share of it.
        let claim = if flushes > 0 { u64::MAX } else { writers };
        // A lone writer has the one more only now and then, until it is seen to pay.
        let more = claim > 1 || parallel > ONE * 17 / 16 || speed.answered(0) % 32 < 4;
        let beside = parallel * 9 / 8 / ONE + claim.min(more.into());
        let transfers = beside.max(own).max(claim.min(traffic.awaited.transfers));
        // In bytes, that is what the bare store would have had, and what delays a read but little.
        let share = traffic
            .awaited
            .bytes
            .min(traffic.write_bytes.0.saturating_mul(claim));
        let spare = speed.half_request_bytes();
        let bytes = spare.clamp(FEWEST_BYTES, 64 * MAX_CLUSTER_BYTES)
            + traffic.read_bytes.0.max(share)
            + traffic.write_bytes.0 * (writers + flushes).max(1);
        let small = beside * SMALL_KIB * 1024 * u64::from(!traffic.write_back_is_large);
        let bytes = bytes.max(small);
        Amount { transfers, bytes }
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
        assert!((32..=40).contains(&meter.window(WRITER).transfers));
        meter.finish(Tag(100), true, now + 15 * MS);
        assert!(!meter.is_idle());
        meter.look_at_clock(now + 2 * IN_DEMAND_NS);
        assert!(meter.is_idle() && meter.window(WRITER).transfers >= 60);
    }

    #[test]
    fn pieces_grow_on_a_store_that_has_begun_to_charge_by_the_request() {
        let (mut meter, mut now) = (Meter::<TestHeap>::new().unwrap(), MS / 10);
        meter.start(Tag(100), Load::Read, 4096, false, 0);
        meter.finish(Tag(100), true, now);
        let (mut pending, mut longest) = (VecDeque::new(), 0);
        for number in 0..200 {
            while pending.len() == 2 || meter.room(WRITER).is_none() {
                now += 2 * MS;
                meter.finish(pending.pop_front().unwrap(), true, now);
            }
            let bytes = meter.room(WRITER).unwrap().min(MAX_CLUSTER_BYTES);
            meter.start(Tag(number % 64), Load::WriteBack, bytes, true, now);
            pending.push_back(Tag(number % 64));
            longest = longest.max(bytes);
        }
        assert!(longest >= 256 << 10, "{longest}");
    }

    #[test]
    fn the_time_to_write_near_what_was_measured() {
        let estimate = saturate(1).0.speed.time_to_write_ms(1000, 4096 * 1000);
        assert!((5000..5100).contains(&estimate), "{estimate}");
    }
}
