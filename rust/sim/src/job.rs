// SPDX-License-Identifier: GPL-2.0

//! Workloads, in the manner of fio's jobs.

use std::{ops::Range, time::Duration};

use fastrand::Rng;
use v6blk_cache::{Flags, Op, SECTOR_SIZE};

pub const K: u64 = 1 << 10;
pub const M: u64 = 1 << 20;
pub const G: u64 = 1 << 30;

/// A program that keeps some requests open, and starts another when one ends.
#[derive(Clone, Debug)]
pub struct Job {
    pub op: Op,
    pub flags: Flags,
    /// The length of each request, and where on the disk they lie, in bytes.
    pub bytes: u64,
    pub region: Range<u64>,
    pub sequential: bool,
    /// After this many requests, a sequential job passes over so many bytes before each.
    pub skip: (u64, u64),
    /// Each request is followed by a flush, and its latency is that of both.
    pub commits: bool,
    pub depth: usize,
    /// The time between the end of a request and the next. It is never 0, or hits would stop time.
    pub pause: Duration,
    /// Up to this much is added to each pause, so that it does not keep step with another job.
    pub jitter: Duration,
    /// How many requests it makes.
    pub count: u64,
}

impl Job {
    /// One request at a time, for ever.
    pub fn random(op: Op, bytes: u64, region: Range<u64>) -> Self {
        Self {
            op,
            flags: Flags::default(),
            bytes,
            region,
            sequential: false,
            skip: (0, 0),
            commits: false,
            depth: 1,
            pause: Duration::from_micros(20),
            jitter: Duration::ZERO,
            count: u64::MAX,
        }
    }

    pub fn sequential(op: Op, bytes: u64, region: Range<u64>) -> Self {
        Self {
            sequential: true,
            ..Self::random(op, bytes, region)
        }
    }

    /// One request for the whole region.
    pub fn once(op: Op, region: Range<u64>) -> Self {
        Self::sequential(op, region.end - region.start, region).count(1)
    }

    pub fn flush() -> Self {
        let mut job = Self::once(Op::Write, 0..0);
        job.flags.preflush = true;
        job
    }

    pub fn fua(mut self) -> Self {
        self.flags.fua = true;
        self
    }

    pub fn commits(self) -> Self {
        Self {
            commits: true,
            ..self
        }
    }

    pub fn skip(self, after: u64, bytes: u64) -> Self {
        Self {
            skip: (after, bytes),
            ..self
        }
    }

    pub fn depth(self, depth: usize) -> Self {
        Self { depth, ..self }
    }

    pub fn pause(self, pause: Duration) -> Self {
        Self { pause, ..self }
    }

    pub fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }

    pub fn count(self, count: u64) -> Self {
        Self { count, ..self }
    }

    /// The sectors of the request with this number.
    pub(crate) fn sectors(&self, number: u64, rng: &mut Rng) -> Range<u64> {
        let places = (self.region.end - self.region.start).checked_div(self.bytes);
        let place = match places {
            None => 0,
            Some(places) if self.sequential => {
                let (after, bytes) = self.skip;
                (number + number.saturating_sub(after) * (bytes / self.bytes)) % places
            }
            Some(places) => rng.u64(..places),
        };
        let start = self.region.start + place * self.bytes;
        start / SECTOR_SIZE as u64..(start + self.bytes) / SECTOR_SIZE as u64
    }
}

/// The latencies of the requests that have ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latencies {
    pub count: u64,
    pub total: Duration,
    pub worst: Duration,
}

impl Latencies {
    pub(crate) fn record(&mut self, latency: Duration) {
        self.count += 1;
        self.total += latency;
        self.worst = self.worst.max(latency);
    }

    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.count.max(1) as f64)
    }
}
