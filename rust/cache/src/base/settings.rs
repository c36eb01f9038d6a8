// SPDX-License-Identifier: GPL-2.0

//! What can be changed about a device while it runs.

/// What a write does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::enum_variant_names)] // These are the names that people know.
pub enum Mode {
    /// `bdwrite`: mark the buffer and write it later.
    WriteBack,
    /// `bawrite`: start the write.
    WriteBehind,
    /// `bwrite`: write and wait.
    WriteThrough,
    /// Write to the store and leave the cache out.
    WriteAround,
}

/// Which buffer is recycled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The least recently used.
    Lru,
    /// One that has not been used twice in a short time, if there is one.
    Lirs,
    /// One that has not been used since it came in or last went round. A hit takes no shared lock.
    S3Fifo,
}

impl Policy {
    /// Each of them.
    pub const ALL: [Self; 3] = [Self::Lru, Self::Lirs, Self::S3Fifo];
}

/// The settings of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What a write does.
    pub mode: Mode,
    /// Which buffer is recycled.
    pub policy: Policy,
    /// The largest read-ahead window, in bytes.
    pub readahead: u64,
    /// The length in bytes past which a stream goes around the cache; 0 for never.
    pub bypass: u64,
    /// The time between runs of `bdflush`.
    pub interval_ms: u32,
    /// The age at which `bdflush` writes a buffer.
    pub age_ms: u32,
    /// The dirty share of the cache that wakes `bdflush`.
    pub dirty_percent: u32,
    /// On an idle store, `bdflush` writes until a flush would take no longer than this; 0 is off.
    pub drain_ms: u32,
    /// While flushes are asked for, no more is delayed than the store writes in this time; 0 is off.
    pub flush_ms: u32,
    /// The store takes FUA writes, and need not be flushed for them.
    pub store_fua: bool,
    /// Each write to the store takes as long as a flush, which writes that go together share.
    pub store_syncs: bool,
    /// How many reads the store is given at once, if it wants fewer than the cache would give.
    pub read_depth: u32,
    /// The same for writes.
    pub write_depth: u32,
    /// The smallest write that the store takes, in bytes.
    pub sector_size: u32,
    /// How many buffers `bdflush` sorts and writes at a time.
    pub batch: u32,
    /// Power may go at any moment, so every write is made durable.
    pub powering_down: bool,
    /// With a log, a flush ends at once and is committed within this time; 0 is off.
    pub commit_ms: u32,
    /// The device's log is open, so no flush of a user's reaches the cache.
    pub logged: bool,
    /// While `powering_down`, a flush is sure to come first. So writes need only reach the store.
    pub writing_image: bool,
}

impl Settings {
    /// Whether every write must be followed by a flush.
    pub(crate) fn flushes_each_write(&self) -> bool {
        self.powering_down && !self.writing_image
    }

    /// Whether a write ends only when the store has it, so that it reports the store's error.
    pub(crate) fn writes_through(&self) -> bool {
        self.mode == Mode::WriteThrough || self.writing_image
    }

    /// Whether a write needs nothing more than its copy.
    pub(crate) fn delays_writes(&self) -> bool {
        self.mode == Mode::WriteBack && !self.powering_down
    }

    /// Whether `bdflush` writes buffers for their age, or to keep a flush short. That would only bring
    /// on the commits that `commit_ms` is there to put off.
    pub(crate) fn writes_in_time(&self) -> bool {
        !(self.logged && self.commit_ms > 0)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::WriteBack,
            policy: Policy::Lru,
            readahead: 1 << 20,
            bypass: 0,
            interval_ms: 5_000,
            age_ms: 30_000,
            dirty_percent: 40,
            drain_ms: 5_000,
            flush_ms: 30,
            store_fua: false,
            store_syncs: false,
            read_depth: u32::MAX,
            write_depth: u32::MAX,
            sector_size: 4096,
            batch: 500,
            powering_down: false,
            commit_ms: 0,
            logged: false,
            writing_image: false,
        }
    }
}
