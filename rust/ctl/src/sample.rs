// SPDX-License-Identifier: GPL-2.0

//! The counters, and a device's at one moment.

use std::{collections::BTreeMap, time::Instant};

use anyhow::Result;
use serde::Serialize;
use v6blk_cache::Stat;

use crate::{device::Device, log::Log, text};

/// The files of `cache/stats/`, and what they count.
#[rustfmt::skip]
pub const STATS: &[(&str, &str)] = &[
    ("read_hits", "blocks read from the cache"),
    ("read_misses", "blocks that a read had to fetch"),
    ("write_hits", "blocks written that had a buffer"),
    ("write_misses", "blocks written that had none"),
    ("evictions", "blocks that lost their buffer"),
    ("readahead_issued", "blocks read ahead"),
    ("readahead_hits", "blocks read ahead and then read"),
    ("readahead_wasted", "blocks read ahead and never read"),
    ("bypassed", "blocks that went around the cache"),
    ("writeback_evict", "blocks written back to free their buffer"),
    ("writeback_age", "blocks written back for their age"),
    ("writeback_pressure", "blocks written back as too many were dirty"),
    ("writeback_flush", "blocks written back for a flush or FUA"),
    ("writeback_mode", "blocks written at once because of the mode"),
    ("backing_reads", "reads from the store"),
    ("backing_writes", "writes to the store"),
    ("backing_read_bytes", "bytes read from the store"),
    ("backing_write_bytes", "bytes written to the store"),
    ("read_errors", "reads that the store failed"),
    ("write_errors", "writes and flushes that the store failed"),
    ("flushes", "flush requests"),
    ("waits_busy", "waits for a buffer in use"),
    ("waits_free", "waits for any buffer"),
    ("handoffs", "buffers passed straight to a waiter"),
    ("bdflush_wakeups", "times that bdflush woke"),
    ("throttled_ms", "milliseconds in which a writer was held back"),
    ("read_waits", "reads that had to wait"),
    ("read_wait_us", "microseconds that they waited in all"),
    ("log_commits", "transactions written to the log"),
    ("log_write_bytes", "bytes in those transactions"),
    ("log_absorbed_bytes", "bytes rewritten before their commit, and so logged once"),
    ("log_installs", "times that the store caught up, which frees the log"),
    ("log_waits", "changes that had to wait for the log"),
    ("log_errors", "writes that the log failed"),
    ("buffers_free", "buffers with no block"),
    ("buffers_clean", "idle buffers with nothing to write"),
    ("buffers_dirty", "idle buffers with unwritten data"),
    ("buffers_locked", "buffers held or under I/O"),
    ("buffers_shared", "buffers in use and waited for"),
    ("oldest_dirty_ms", "the age of the oldest dirty buffer, in milliseconds"),
    ("flush_estimate_ms", "how many milliseconds a flush would take"),
    ("log_size_bytes", "bytes that the log has room for"),
    ("log_pending_bytes", "bytes in the log that the store may lack"),
    ("log_uncommitted_bytes", "bytes on their way to the log, which a crash would lose"),
];

/// Whether a file of [`STATS`] is a present level rather than a running total.
pub fn is_gauge(name: &str) -> bool {
    const LEVELS: [&str; 5] = [
        "oldest_dirty_ms",
        "flush_estimate_ms",
        "log_size_bytes",
        "log_pending_bytes",
        "log_uncommitted_bytes",
    ];
    name.starts_with("buffers_") || LEVELS.contains(&name)
}

/// A value for each of [`STATS`].
#[derive(Clone, Default, Serialize)]
pub struct Counts(BTreeMap<&'static str, u64>);

impl Counts {
    /// The totals of a simulated device.
    pub fn totals(read: impl Fn(Stat) -> u64) -> Self {
        let named = Stat::ALL
            .iter()
            .filter_map(|&(name, stat)| Some((name.to_str().ok()?, stat)));
        let totals = named.filter(|(name, _)| !is_gauge(name));
        Self(totals.map(|(name, stat)| (name, read(stat))).collect())
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub fn read_hit_ratio(&self) -> Option<f64> {
        self.ratio("read_hits", "read_misses")
    }

    pub fn write_hit_ratio(&self) -> Option<f64> {
        self.ratio("write_hits", "write_misses")
    }

    /// The mean time that a read had to wait, in milliseconds.
    pub fn read_wait_ms(&self) -> Option<f64> {
        let waits = self.get("read_waits") as f64;
        (waits > 0.0).then(|| self.get("read_wait_us") as f64 / waits / 1000.0)
    }

    fn ratio(&self, hits: &str, misses: &str) -> Option<f64> {
        let (hits, misses) = (self.get(hits) as f64, self.get(misses) as f64);
        (hits + misses > 0.0).then(|| hits / (hits + misses))
    }

    /// What the totals gained. If one fell, they were all zeroed in between.
    fn since(&self, earlier: &Self) -> Self {
        let totals = || self.0.iter().filter(|(name, _)| !is_gauge(name));
        let reset = totals().any(|(name, &now)| now < earlier.get(name));
        let base = |name| if reset { 0 } else { earlier.get(name) };
        Self(
            totals()
                .map(|(&name, now)| (name, now - base(name)))
                .collect(),
        )
    }
}

#[derive(Clone, Serialize)]
pub struct Sample {
    pub device: Device,
    pub backing: String,
    pub state: String,
    pub mode: String,
    pub policy: String,
    pub nbuf: u64,
    pub block_size: u64,
    pub cache_min: u64,
    pub cache_present: u64,
    #[serde(flatten)]
    pub log: Log,
    #[serde(flatten)]
    pub counts: Counts,
    #[serde(skip)]
    taken: Instant,
}

impl Sample {
    pub fn take(device: Device) -> Result<Self> {
        let read =
            |&(name, _): &(&'static str, _)| Ok((name, device.number(&format!("stats/{name}"))?));
        // After an upgrade, the module that is still loaded may have only caches of a fixed size.
        let size = |name| match device.file(name).exists() {
            true => device.number(name),
            false => device.number("cache_size"),
        };
        Ok(Self {
            device,
            backing: device.text("backing")?,
            state: device.text("state")?,
            mode: device.text("mode")?,
            policy: device.text("policy")?,
            nbuf: device.number("nbuf")?,
            block_size: device.number("block_size")?,
            cache_min: size("cache_min")?,
            cache_present: size("cache_present")?,
            log: Log::of(device)?,
            taken: Instant::now(),
            counts: Counts(STATS.iter().map(read).collect::<Result<_>>()?),
        })
    }

    /// The buffers that have memory now.
    pub fn present(&self) -> u64 {
        self.cache_present / self.block_size.max(1)
    }

    /// The cache's size, such as `64M`, or `12M/64M` while it has given memory back.
    pub fn size_text(&self) -> String {
        self.part_of_whole(|buffers| text::size(buffers * self.block_size))
    }

    /// The same in buffers.
    pub fn buffers_text(&self) -> String {
        self.part_of_whole(|buffers| buffers.to_string())
    }

    fn part_of_whole(&self, show: impl Fn(u64) -> String) -> String {
        match self.present() {
            present if present < self.nbuf => format!("{}/{}", show(present), show(self.nbuf)),
            _ => show(self.nbuf),
        }
    }

    /// Two sentences on the device's log, if it has one: what a flush means, and how full it is.
    pub fn log_lines(&self) -> Option<[String; 2]> {
        let bytes = |name| self.counts.get(name);
        let fill = self
            .log
            .fill(bytes("log_pending_bytes"), bytes("log_size_bytes"));
        Some([self.log.promise()?, fill])
    }

    pub fn since(&self, earlier: &Self) -> Change {
        Change {
            seconds: (self.taken - earlier.taken).as_secs_f64(),
            counts: self.counts.since(&earlier.counts),
        }
    }
}

/// What happened between two samples.
#[derive(Default)]
pub struct Change {
    pub seconds: f64,
    pub counts: Counts,
}

impl Change {
    pub fn rate(&self, name: &str) -> f64 {
        match self.counts.get(name) {
            0 => 0.0,
            count => count as f64 / self.seconds,
        }
    }

    pub fn rates(&self) -> BTreeMap<&'static str, f64> {
        let names = self.counts.0.keys();
        names.map(|&name| (name, self.rate(name))).collect()
    }

    /// Blocks a second that were read, or were written, whether they hit or not.
    pub fn blocks(&self, op: &str) -> f64 {
        self.rate(&format!("{op}_hits")) + self.rate(&format!("{op}_misses"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(hits: u64, misses: u64, dirty: u64) -> Counts {
        let names = ["read_hits", "read_misses", "buffers_dirty"];
        Counts(names.into_iter().zip([hits, misses, dirty]).collect())
    }

    #[test]
    fn a_falling_gauge_is_not_a_reset() {
        let change = counts(13, 6, 0).since(&counts(10, 5, 9));
        assert_eq!(change.read_hit_ratio(), Some(0.75));
        assert_eq!(change.write_hit_ratio(), None);
    }

    #[test]
    fn after_a_reset_every_total_counts_from_zero() {
        let change = counts(2, 7, 0).since(&counts(10, 5, 0));
        assert_eq!((change.get("read_hits"), change.get("read_misses")), (2, 7));
    }
}
