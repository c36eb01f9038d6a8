// SPDX-License-Identifier: GPL-2.0

//! How fast the store is, as its answers show. It advises on nothing.
//!
//! Two times are kept for small writes, and two for large ones. *Alone* is how long one takes on an
//! idle store. *Each* is its share of a busy store's time. Their ratio is how many the store works
//! on at once: 1 for a plain disk, however deep its queue, and dozens over a network.

pub(super) const MS: u64 = 1_000_000;
/// The unit of a ratio.
pub(super) const ONE: u64 = 256;
/// Transfers up to this long cost a request's time, and longer ones also their bytes'.
pub(super) const SMALL_KIB: u64 = 16;
/// A store that has not been timed is taken for a slow disk.
const GUESSED_REQUEST_NS: u64 = 10 * MS;
const GUESSED_KIB_NS: u64 = 10_000;
/// Longer times are a stall and not a speed. This also keeps the products here within 64 bits.
const LONGEST_NS: u64 = 10_000 * MS;
/// A write that was overtaken is remembered for so many times as long, and about so many more writes.
const STRAGGLER_TIMES: u64 = 16;
const STRAGGLER_WRITES: u64 = 512;

/// An average that follows the last dozen samples or so. 0 until there is one.
#[derive(Clone, Copy, Default)]
pub(super) struct Average(pub(super) u64);

impl Average {
    pub(super) fn add(&mut self, sample: u64) {
        self.0 = match self.0 {
            0 => sample.max(1),
            // Samples are far below 2^60.
            old => old.wrapping_mul(7).wrapping_add(sample).wrapping_add(7) / 8,
        };
    }
}

/// The average time of some transfers, and what was done in it: KiB if they are large, else requests.
#[derive(Clone, Copy, Default)]
struct Cost {
    ns: Average,
    units: Average,
}

impl Cost {
    #[inline(always)]
    fn add(&mut self, ns: u64, units: u64) {
        self.ns.add(ns);
        self.units.add(units.wrapping_mul(ONE));
    }

    fn per_unit(self) -> Option<u64> {
        self.ns.0.wrapping_mul(ONE).checked_div(self.units.0)
    }
}

#[derive(Clone, Copy, Default)]
struct Timing {
    alone: Cost,
    each: Cost,
    /// How many writes the store has answered, or KiB of large ones. It wraps.
    answered: u32,
    /// The ratio of the two times, in [`ONE`]s.
    parallelism: u64,
}

/// A read or a write, and how things stood when it began.
#[derive(Clone, Copy)]
pub(super) struct Start {
    pub(super) at_ns: u64,
    /// How many had begun before it.
    pub(super) number: u64,
    pub(super) bytes: u32,
    pub(super) write: bool,
    pub(super) alone: bool,
    /// It lies just after the last, and so says nothing of what a request elsewhere costs.
    pub(super) near: bool,
    pub(super) answered: u32,
}

pub(super) fn is_large(bytes: u64) -> bool {
    bytes > SMALL_KIB * 1024
}

#[derive(Default)]
pub(crate) struct Speed {
    small: Timing,
    large: Timing,
    /// Each of the small writes that were not near the last.
    scattered: Cost,
    lone_reads: Cost,
    /// The time since the answer before, in either direction: what a plain disk took for each.
    small_service: Average,
    large_service: Cost,
    /// The whole time, and the KiB, of transfers of any kind.
    any: Cost,
    answered_ns: u64,
    /// The number of the youngest write to have been answered, how long it took, and whether it
    /// was large.
    youngest: (u64, u64, bool),
    /// How much longer one took that was overtaken, and when the like was last seen.
    straggling_ns: u64,
    straggled_ns: u64,
    /// One of the two writes was large then.
    straggled_large: bool,
    /// It is asked for far more often than it changes.
    half_request_kib: Option<u64>,
}

impl Speed {
    /// For [`Start::answered`].
    pub(super) fn answered(&self, bytes: u64) -> u32 {
        self.timing(is_large(bytes)).answered
    }

    /// Notes an answer that says nothing of the store's speed.
    pub(super) fn pass(&mut self, now_ns: u64) {
        self.answered_ns = now_ns;
    }

    /// Notes a success. Returns whether it shows that the time alone is out of date.
    pub(super) fn sample(&mut self, start: Start, now_ns: u64) -> bool {
        let large = is_large(start.bytes.into());
        let kib = u64::from(start.bytes).div_ceil(1024).min(1 << 14);
        let since = |ns: u64| now_ns.saturating_sub(ns).min(LONGEST_NS);
        let (latency, service) = (since(start.at_ns), since(start.at_ns.max(self.answered_ns)));
        self.pass(now_ns);
        self.any.add(latency, kib);
        let writes = u32::from(start.write);
        self.small.answered = self.small.answered.wrapping_add(writes);
        if large {
            self.large_service.add(service, kib);
        } else if !start.near || (start.write && service > self.small_service.0) {
            // A write elsewhere costs at least as much as one that is near.
            self.small_service.add(service);
        }
        if large || start.number % 8 == 0 {
            self.half_request_kib = self.estimate_half_request();
        }
        if !start.write {
            if start.alone && !large {
                self.lone_reads.add(latency, 1);
            }
            return false;
        }
        self.note_order(start.number, latency, large, now_ns);

        let units = if large { kib } else { 1 };
        let usual = self.alone(large).map(|ns| ns * units);
        // Short requests that end meanwhile do not make a long one's bytes any quicker.
        self.large.answered = self
            .large
            .answered
            .wrapping_add(kib as u32 * u32::from(large));
        let timing = if large {
            &mut self.large
        } else {
            &mut self.small
        };
        // Its time is shared with all the writes that ended in it, however the answers are bunched.
        let sharers = timing.answered.wrapping_sub(start.answered);
        timing.each.add(latency, sharers.into());
        if !large && !start.near {
            self.scattered.add(latency, sharers.into());
        }
        // A store that is never idle is judged by its quickest answers.
        if start.alone || usual.is_none_or(|usual| latency < usual / 2) {
            timing.alone.add(latency, units);
        }
        let times = timing
            .alone
            .per_unit()
            .or(usual)
            .zip(timing.each.per_unit());
        let ratio = times.and_then(|(alone, each)| (alone * ONE).checked_div(each));
        timing.parallelism = ratio.unwrap_or(ONE);
        start.alone && usual.is_some_and(|usual| latency > usual * 3 / 2)
    }

    fn note_order(&mut self, number: u64, latency: u64, large: bool, now_ns: u64) {
        let (youngest, theirs, was_large) = self.youngest;
        let behind = if number < youngest {
            latency.saturating_sub(theirs)
        } else {
            0
        };
        self.youngest = self.youngest.max((number, latency, large));
        if behind > self.straggling_ns / 2 {
            (self.straggling_ns, self.straggled_ns) = (self.straggling_ns.max(behind), now_ns);
            self.straggled_large = large || was_large;
        } else if now_ns.saturating_sub(self.straggled_ns) > STRAGGLER_TIMES * self.straggling_ns {
            self.straggling_ns -= self.straggling_ns / STRAGGLER_WRITES;
        }
    }

    fn timing(&self, large: bool) -> &Timing {
        if large {
            &self.large
        } else {
            &self.small
        }
    }

    /// How long a small request, or a KiB of a large write, takes on an idle store.
    fn alone(&self, large: bool) -> Option<u64> {
        let reads = self.lone_reads.per_unit().filter(|_| !large);
        self.timing(large).alone.per_unit().or(reads)
    }

    /// How long a whole write of that kind does.
    pub(super) fn latency_ns(&self, large: bool) -> u64 {
        self.timing(large).alone.ns.0
    }

    pub(crate) fn lone_write_ms(&self) -> u64 {
        self.latency_ns(false).div_ceil(MS)
    }

    /// How many writes the store works on at once, in [`ONE`]s.
    pub(super) fn parallelism(&self, large: bool) -> u64 {
        self.timing(large).parallelism.max(ONE)
    }

    /// Whether it answers writes out of order, and so has use for a choice of them.
    pub(super) fn overtakes(&self) -> bool {
        self.straggling_ns > self.small_service.0 / 2
    }

    /// By how long a write may be overtaken, beyond what merely changing places would explain.
    pub(crate) fn straggling_ms(&self) -> u64 {
        let large = self.large.each.ns.0 * u64::from(self.straggled_large);
        let place = self.small.each.ns.0 + large;
        self.straggling_ns.saturating_sub(2 * place) / MS
    }

    /// What the store moves in half the time of a small request.
    pub(crate) fn half_request_bytes(&self) -> u64 {
        self.half_request_kib
            .unwrap_or(2 * SMALL_KIB)
            .saturating_mul(1024)
    }

    fn estimate_half_request(&self) -> Option<u64> {
        let (large, service) = (self.large_service, self.small_service.0);
        let request = service.max(self.lone_reads.per_unit().unwrap_or(self.small.alone.ns.0));
        // What the bytes add shows in the time between answers only if requests go one by one.
        let (kib, moving) = if 4 * large.ns.0 >= 3 * request {
            (
                large.units.0,
                large.ns.0.saturating_sub(service).max(large.ns.0 / 8),
            )
        } else {
            (
                self.any.units.0,
                self.any.ns.0.saturating_sub(request).max(request / 16),
            )
        };
        (request * kib / ONE / 2)
            .checked_div(moving)
            .filter(|_| large.ns.0 > 0)
    }

    /// How long the store would take to write so many runs, of so many bytes in all.
    pub(crate) fn time_to_write_ms(&self, runs: u64, bytes: u64) -> u64 {
        let large = Some(self.large_service.ns.0).filter(|_| self.large.each.ns.0 > 0);
        let request = self
            .scattered
            .per_unit()
            .or(large)
            .unwrap_or(GUESSED_REQUEST_NS);
        let guess = GUESSED_KIB_NS.min(request / SMALL_KIB);
        let kib_ns = self.large.each.per_unit().unwrap_or(guess);
        let seeking = request.saturating_mul(runs);
        seeking.saturating_add(kib_ns.saturating_mul(bytes / 1024)) / MS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After large writes of 10 ms, one of them passes a small write, which then takes `ms`.
    fn straggling_ms(ms: u64) -> u64 {
        let mut speed = Speed::default();
        let mut write = |number: u64, bytes, ms: u64| {
            let start = Start {
                at_ns: number * 10 * MS,
                number,
                bytes,
                write: true,
                alone: false,
                near: false,
                answered: speed.answered(bytes.into()),
            };
            speed.sample(start, start.at_ns + ms * MS);
        };
        for number in 0..20 {
            write(2 * number, 1 << 20, 10);
            write(2 * number + 1, 4096, 1);
        }
        write(41, 1 << 20, 1);
        write(40, 4096, ms);
        speed.straggling_ms()
    }

    #[test]
    fn a_write_that_changes_places_with_a_large_one_is_no_straggler() {
        assert_eq!(straggling_ms(18), 0);
        assert!(straggling_ms(300) > 150);
    }
}
