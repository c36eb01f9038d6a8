// SPDX-License-Identifier: GPL-2.0

//! Counters and gauges.

use core::ffi::CStr;

use super::ops::Cause;

/// Something that a device counts or measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)] // Each is described with its sysfs file, in docs/reference.md.
pub enum Stat {
    ReadHits,
    ReadMisses,
    WriteHits,
    WriteMisses,
    Evictions,
    ReadaheadIssued,
    ReadaheadHits,
    ReadaheadWasted,
    Bypassed,
    WritebackEvict,
    WritebackAge,
    WritebackPressure,
    WritebackFlush,
    WritebackMode,
    BackingReads,
    BackingWrites,
    BackingReadBytes,
    BackingWriteBytes,
    Flushes,
    ReadErrors,
    WriteErrors,
    WaitsBusy,
    WaitsFree,
    Handoffs,
    BdflushWakeups,
    ThrottledMs,
    ReadWaits,
    ReadWaitUs,
    LogCommits,
    LogWriteBytes,
    LogAbsorbedBytes,
    LogInstalls,
    LogWaits,
    LogErrors,
    // The gauges, which are worked out when they are read.
    BuffersFree,
    BuffersClean,
    BuffersDirty,
    BuffersLocked,
    BuffersShared,
    OldestDirtyMs,
    FlushEstimateMs,
    LogSizeBytes,
    LogPendingBytes,
    LogUncommittedBytes,
}

impl Stat {
    /// Each, with its name.
    pub const ALL: &'static [(&'static CStr, Self)] = &[
        (c"read_hits", Self::ReadHits),
        (c"read_misses", Self::ReadMisses),
        (c"write_hits", Self::WriteHits),
        (c"write_misses", Self::WriteMisses),
        (c"evictions", Self::Evictions),
        (c"readahead_issued", Self::ReadaheadIssued),
        (c"readahead_hits", Self::ReadaheadHits),
        (c"readahead_wasted", Self::ReadaheadWasted),
        (c"bypassed", Self::Bypassed),
        (c"writeback_evict", Self::WritebackEvict),
        (c"writeback_age", Self::WritebackAge),
        (c"writeback_pressure", Self::WritebackPressure),
        (c"writeback_flush", Self::WritebackFlush),
        (c"writeback_mode", Self::WritebackMode),
        (c"backing_reads", Self::BackingReads),
        (c"backing_writes", Self::BackingWrites),
        (c"backing_read_bytes", Self::BackingReadBytes),
        (c"backing_write_bytes", Self::BackingWriteBytes),
        (c"flushes", Self::Flushes),
        (c"read_errors", Self::ReadErrors),
        (c"write_errors", Self::WriteErrors),
        (c"waits_busy", Self::WaitsBusy),
        (c"waits_free", Self::WaitsFree),
        (c"handoffs", Self::Handoffs),
        (c"bdflush_wakeups", Self::BdflushWakeups),
        (c"throttled_ms", Self::ThrottledMs),
        (c"read_waits", Self::ReadWaits),
        (c"read_wait_us", Self::ReadWaitUs),
        (c"log_commits", Self::LogCommits),
        (c"log_write_bytes", Self::LogWriteBytes),
        (c"log_absorbed_bytes", Self::LogAbsorbedBytes),
        (c"log_installs", Self::LogInstalls),
        (c"log_waits", Self::LogWaits),
        (c"log_errors", Self::LogErrors),
        (c"buffers_free", Self::BuffersFree),
        (c"buffers_clean", Self::BuffersClean),
        (c"buffers_dirty", Self::BuffersDirty),
        (c"buffers_locked", Self::BuffersLocked),
        (c"buffers_shared", Self::BuffersShared),
        (c"oldest_dirty_ms", Self::OldestDirtyMs),
        (c"flush_estimate_ms", Self::FlushEstimateMs),
        (c"log_size_bytes", Self::LogSizeBytes),
        (c"log_pending_bytes", Self::LogPendingBytes),
        (c"log_uncommitted_bytes", Self::LogUncommittedBytes),
    ];
}

impl From<Cause> for Stat {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Evict => Self::WritebackEvict,
            Cause::Age => Self::WritebackAge,
            Cause::Pressure => Self::WritebackPressure,
            Cause::Flush => Self::WritebackFlush,
            Cause::Mode => Self::WritebackMode,
        }
    }
}

/// Whether the store has all of a device's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It has.
    Clean,
    /// Some is yet to be written.
    Dirty,
    /// It refused a write or a flush, and has not made up for it.
    Failing,
}

/// Dirty data that was given up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss {
    /// The buffers that held it.
    pub buffers: u32,
    /// Its length.
    pub bytes: u64,
}

/// Every [`Stat`] that is not a gauge.
pub(crate) struct Counters([u64; Stat::BuffersFree as usize]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; Stat::BuffersFree as usize])
    }
}

impl Counters {
    pub(crate) fn add(&mut self, stat: Stat, amount: u64) {
        if let Some(counter) = self.0.get_mut(stat as usize) {
            *counter = counter.wrapping_add(amount);
        }
    }

    pub(crate) fn get(&self, stat: Stat) -> u64 {
        self.0.get(stat as usize).copied().unwrap_or(0)
    }
}
