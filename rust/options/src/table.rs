// SPDX-License-Identifier: GPL-2.0

//! Every option, declared once.
//!
//! The module's parameters, its sysfs files, the parser and `v6blkctl`'s flags are all made from
//! this table. An option that is a field of the cache's `Settings` needs nothing but its entry,
//! which names the field and its parser after `=>`. Any other also needs a field in
//! [`Options`](super::Options), and the driver shows it.

use super::{
    cache::{Mode, Policy},
    value, Direct, Fault,
    Scope::*,
    Setting, Spec, Value, Word,
};

macro_rules! options {
    (@setting) => { None };
    (@setting $field:ident, $parse:expr) => {
        Some(Setting {
            set: |settings, text| $parse(text).map(|value| settings.$field = value),
            get: |settings| settings.$field.into(),
        })
    };
    ($($name:ident($word:literal, $value:expr, $scope:expr, $help:literal)
        $(=> $field:ident = $parse:expr)?;)*) => {
        /// An option.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $(#[doc = $help] $name,)*
        }

        impl Name {
            /// All of them.
            pub const ALL: &'static [Self] = &[$(Self::$name),*];

            /// What is said of it.
            pub const fn spec(self) -> &'static Spec {
                use Value::{Device, Number, Path, Size, Switch};
                match self {
                    $(Self::$name => &const { Spec {
                        word: $word,
                        value: $value,
                        scope: $scope,
                        help: $help,
                        setting: options!(@setting $($field, $parse)?),
                    } },)*
                }
            }
        }
    };
}

options! {
    Backing(c"backing", Path, Live, "The store: ram, or the path of a file or block device (ram)");
    Offset(c"offset", Size, Fixed, "Where the region starts in the store (0)");
    Size(c"size", Size, Live, "The region's length, or max; it can only grow (256M for RAM, else max)");
    CacheSize(c"cache_size", Size, Live, "The cache, in bytes (32M)");
    Nbuf(c"nbuf", Number, Live, "The cache, in buffers; 4 at least");
    CacheMin(c"cache_min", Size, Live,
        "When memory is short, the cache shrinks as far as this; max keeps its size fixed (max)");
    BlockSize(c"block_size", Size, Fixed, "Buffer size: 512, 1024, 2048, 4096 or 8192 (4096)");
    SectorSize(c"sector_size", Size, Fixed, "Sector size: 512, 1024, 2048 or 4096 (what the store needs)");
    Mode(c"mode", Value::Word(Mode::nth), Live,
        "What a write does: writeback, writebehind, writethrough or writearound (writeback)")
        => mode = Mode::parse;
    Readahead(c"readahead", Size, Live, "The largest read-ahead window; 0 is off (1M)")
        => readahead = value::readahead;
    Policy(c"policy", Value::Word(Policy::nth), Live, "The replacement policy: lru, lirs or s3fifo (lru)")
        => policy = Policy::parse;
    Bypass(c"bypass", Size, Live, "Longer sequential streams go around the cache; 0 is off (0)")
        => bypass = value::size;
    Log(c"log", Path, Live, "The path of a file or block device for a write-ahead log, or none (none)");
    CommitMs(c"commit_ms", Number, Live,
        "With a log, flushes are deferred, and a crash loses up to this long; 0 is off (0)")
        => commit_ms = value::age;
    Direct(c"direct", Value::Word(Direct::nth), Fixed,
        "Direct I/O to a backing file: auto, on or off (auto)");
    Readonly(c"readonly", Switch, Fixed, "Refuse writes, and open the store read-only");
    Partscan(c"partscan", Switch, Fixed,
        "Look for partitions, and let udev look for filesystems; turn it off for a VM's disk (on)");
    Advise(c"advise", Switch, Live, "Estimate the hit ratio at other cache sizes");
    Share(c"share", Device, AddOnly, "Use the cache of that device");
    Id(c"id", Number, AddOnly, "The N of /dev/v6blkN (the lowest free)");
    NrDevices(c"nr_devices", Number, ModuleOnly, "0 loads the module with no device (1)");
    IntervalMs(c"interval_ms", Number, Bdflush, "The time between bdflush's wake-ups (5000)")
        => interval_ms = value::positive;
    AgeMs(c"age_ms", Number, Bdflush, "The age at which bdflush writes a dirty buffer (30000)")
        => age_ms = value::age;
    DirtyPercent(c"dirty_percent", Number, Bdflush, "The dirty share that wakes bdflush at once (40)")
        => dirty_percent = value::percent;
    Batch(c"batch", Number, Bdflush, "How many buffers bdflush takes at a time (500)")
        => batch = value::positive;
    DrainMs(c"drain_ms", Number, Bdflush,
        "An idle store is written until a flush would take no longer; 0 is off (5000)")
        => drain_ms = value::age;
    FlushMs(c"flush_ms", Number, Bdflush,
        "While flushes are asked for, no more is delayed than the store writes in this time; 0 is off (30)")
        => flush_ms = value::age;
}

impl Name {
    /// Its spelling.
    pub const fn word(self) -> &'static core::ffi::CStr {
        self.spec().word
    }

    /// Those that `add` takes.
    pub fn for_add() -> impl Iterator<Item = Self> {
        let all = Self::ALL.iter().copied();
        all.filter(|name| name.spec().scope != ModuleOnly)
    }

    /// Reads a name that `add` or the module's parameters know, in either case.
    pub(super) fn parse(text: &[u8]) -> Result<Self, Fault> {
        let mut known = Self::ALL.iter().copied();
        let text = text.trim_ascii();
        known
            .find(|name| name.word().to_bytes().eq_ignore_ascii_case(text))
            .ok_or(Fault::UNKNOWN_OPTION)
    }
}
