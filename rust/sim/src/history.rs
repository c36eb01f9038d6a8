// SPDX-License-Identifier: GPL-2.0

//! The plain model of a disk: which values a sector may have, given when its writes ran.

use std::ops::Range;

/// The time of something that has not happened, or has failed.
const NEVER: u64 = u64::MAX;

struct Write {
    value: u32,
    discard: bool,
    began: u64,
    ended: u64,
}

pub struct History {
    writes: Vec<Write>,
    /// Each sector's writes.
    by_sector: Vec<Vec<usize>>,
}

impl History {
    pub fn new(sectors: u64) -> Self {
        let zeroes = Write {
            value: 0,
            discard: false,
            began: 0,
            ended: 0,
        };
        Self {
            writes: vec![zeroes],
            by_sector: vec![vec![0]; sectors as usize],
        }
    }

    pub fn begin(&mut self, sectors: Range<u64>, value: u32, discard: bool, now: u64) -> usize {
        let index = self.writes.len();
        self.writes.push(Write {
            value,
            discard,
            began: now,
            ended: NEVER,
        });
        sectors.for_each(|sector| self.by_sector[sector as usize].push(index));
        index
    }

    pub fn succeed(&mut self, write: usize, now: u64) {
        self.writes[write].ended = now;
    }

    /// Lets `sector` have `value` again, until a write that begins after `now`.
    pub fn revert(&mut self, sector: u64, value: u32, now: u64) {
        let write = self.begin(sector..sector + 1, value, false, 0);
        self.succeed(write, now);
    }

    /// Whether a discard may be the last thing that has happened to `sector`.
    pub fn is_discarded(&self, sector: u64, now: u64) -> bool {
        let latest = self.latest(sector, now);
        self.of(sector)
            .any(|write| write.discard && write.ended >= latest)
    }

    /// When the last of the writes that had ended by `time` began.
    fn latest(&self, sector: u64, time: u64) -> u64 {
        let settled = self.of(sector).filter(|write| write.ended < time);
        settled.map(|write| write.began).max().unwrap_or(0)
    }

    fn of(&self, sector: u64) -> impl Iterator<Item = &Write> {
        self.by_sector[sector as usize]
            .iter()
            .map(|&index| &self.writes[index])
    }

    /// Whether a look at `sector` that began at `since` may find `value`: it must be that of a
    /// write which no other had wholly followed by then.
    pub fn allows(&self, sector: u64, value: u32, since: u64) -> bool {
        self.explains(sector, value, self.latest(sector, since), since)
    }

    /// Whether `value` is that of a write which had not ended before `time`.
    pub fn is_as_new_as(&self, sector: u64, value: u32, time: u64) -> bool {
        self.explains(sector, value, time, time)
    }

    /// A discard that was unfinished at `since` explains any value.
    fn explains(&self, sector: u64, value: u32, not_before: u64, since: u64) -> bool {
        self.of(sector)
            .filter(|write| write.ended >= not_before)
            .any(|write| write.value == value || (write.discard && write.ended >= since))
    }
}
