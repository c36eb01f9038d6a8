// SPDX-License-Identifier: GPL-2.0

//! Which images a crash may leave, given only when each request began and ended.

use std::ops::Range;

use v6blk_sim::history::History;

const NEVER: u64 = u64::MAX;

struct Change {
    sectors: Range<u64>,
    value: u32,
    began: u64,
    /// `NEVER` while it is under way, and if it has failed.
    ended: u64,
    /// When it failed, if it is a discard. That leaves its sectors with any of their values.
    spoilt: Option<u64>,
}

/// Times are counts of events, no two of which are at once.
pub struct Oracle {
    pub history: History,
    changes: Vec<Change>,
    /// All that had ended before this must survive, and so must these changes.
    durable_before: u64,
    durable: Vec<usize>,
}

impl Oracle {
    pub fn new(sectors: u64) -> Self {
        Self {
            history: History::new(sectors),
            changes: Vec::new(),
            durable_before: 0,
            durable: Vec::new(),
        }
    }

    pub fn begin(&mut self, sectors: Range<u64>, value: u32, discard: bool, now: u64) -> usize {
        self.history.begin(sectors.clone(), value, discard, now);
        self.changes.push(Change {
            sectors,
            value,
            began: now,
            ended: NEVER,
            spoilt: None,
        });
        self.changes.len() - 1
    }

    pub fn succeed(&mut self, change: usize, now: u64, durably: bool) {
        self.history.succeed(change + 1, now);
        self.changes[change].ended = now;
        self.durable.extend(durably.then_some(change));
    }

    pub fn fail_discard(&mut self, change: usize, now: u64) {
        self.changes[change].spoilt = Some(now);
    }

    pub fn make_durable_before(&mut self, time: u64) {
        self.durable_before = self.durable_before.max(time);
    }

    /// Whether there is one instant, late enough for all that is durable, at which every sector could
    /// have had its value in `image`. That is stronger than a disk's promise, and holds in both modes.
    pub fn check(&self, image: &[u32]) -> Result<(), String> {
        // Only instants just after a change has begun need be tried: a later one rules out more.
        let floor = self
            .durable
            .iter()
            .map(|&change| self.changes[change].began);
        let floor = floor.fold(self.durable_before, u64::max);
        let mut by_sector = vec![Vec::new(); image.len()];
        for change in &self.changes {
            change
                .sectors
                .clone()
                .for_each(|sector| by_sector[sector as usize].push(change));
        }
        let fits = |sector: usize, instant: u64| {
            let begun = || {
                by_sector[sector]
                    .iter()
                    .filter(|change| change.began <= instant)
            };
            let is_settled = |change: &&&Change| {
                change.ended < instant
                    || self
                        .durable
                        .iter()
                        .any(|&fua| std::ptr::eq(&self.changes[fua], **change))
            };
            let latest = begun().filter(is_settled).map(|change| change.began).max();
            let is_current = |change: &Change| Some(change.ended) > latest;
            let spoilt = begun().any(|change| change.spoilt > latest);
            latest.is_none() && image[sector] == 0
                || begun()
                    .any(|change| change.value == image[sector] && (spoilt || is_current(change)))
        };
        let later = self
            .changes
            .iter()
            .map(|change| change.began)
            .filter(|&began| began > floor);
        let mut objection = 0;
        for instant in [floor].into_iter().chain(later) {
            match [objection]
                .into_iter()
                .chain(0..image.len())
                .find(|&sector| !fits(sector, instant))
            {
                None => return Ok(()),
                Some(sector) => objection = sector,
            }
        }
        Err(format!(
            "no instant from {floor} on fits; the last is ruled out by {} in sector {objection}",
            image[objection]
        ))
    }
}
