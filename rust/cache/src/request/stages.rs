// SPDX-License-Identifier: GPL-2.0

//! The stages that requests are made of.

use super::base::{
    ops::{Flags, Op},
    settings::Mode,
};

/// One stage. A request goes through some of them, always in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// `bflush`, for a flush that comes before the request's data.
    Preflush,
    /// The store's flush after that.
    PreflushStore,
    /// Copy to or from the buffers. A read may also hand parts of itself to the store.
    Copy,
    /// Have write-back take what it wrote, without waiting.
    WriteBehind,
    /// `bawrite` the dirty buffers in the request's range.
    StartWrites,
    /// Wait until those are clean. With `StartWrites`, this is `bwrite`.
    AwaitWrites,
    /// Drop the range from the cache, dirty sectors included.
    Truncate,
    /// Hand the request to the store.
    Forward,
    /// Drop the clean sectors of the range. A read may have fetched the old ones meanwhile.
    Invalidate,
    /// `bflush`, for a flush that comes after the request's data.
    Postflush,
    /// The store's flush after that, or after a FUA write.
    PostflushStore,
}

use Stage::*;

const ORDER: [Stage; 11] = [
    Preflush,
    PreflushStore,
    Copy,
    WriteBehind,
    StartWrites,
    AwaitWrites,
    Truncate,
    Forward,
    Invalidate,
    Postflush,
    PostflushStore,
];

/// The stages that a request has yet to finish.
#[derive(Clone, Copy, Default)]
pub(super) struct Stages(u16);

impl Stages {
    /// What a new request starts with. `around` says that its data must leave the cache out.
    pub(super) fn of(op: Op, flags: Flags, has_sectors: bool, around: bool) -> Self {
        let mut stages = Self::default();
        if flags.preflush || op == Op::Drop {
            stages.flush_first();
        }
        match op {
            Op::Drop => stages.add(&[Invalidate]),
            Op::Abandon => stages.add(&[Truncate]),
            _ if !has_sectors => (),
            Op::Read => stages.add(&[Copy]),
            Op::Write if !around => stages.add(&[Copy]),
            Op::Write | Op::Zero | Op::Discard => stages.change_around(op),
        }
        stages
    }

    pub(super) fn flush_first(&mut self) {
        self.add(&[Preflush, PreflushStore]);
    }

    /// Adds what a write, a zeroing or a discard needs to go around the cache.
    pub(super) fn change_around(&mut self, op: Op) {
        match op {
            Op::Discard => self.add(&[Truncate, Forward, Invalidate]),
            _ => self.write_around(),
        }
    }

    /// Dirty data in the range is written first even when it is about to be overwritten. If it
    /// were dropped, a flush could succeed with neither the old nor the new data on the store.
    pub(super) fn write_around(&mut self) {
        self.0 &= !(1 << Copy as u16);
        self.add(&[StartWrites, AwaitWrites, Forward, Invalidate]);
    }

    /// Adds what must follow a write that has reached the buffers.
    pub(super) fn after_copy(&mut self, mode: Mode, waits: bool) {
        match mode {
            Mode::WriteBack if !waits => (),
            Mode::WriteBehind if !waits => self.add(&[WriteBehind]),
            _ => self.add(&[StartWrites, AwaitWrites]),
        }
    }

    /// Adds the flushes that must follow any write.
    pub(super) fn after_write(&mut self, flush_all: bool, flush_store: bool) {
        if flush_all {
            self.add(&[Postflush, PostflushStore]);
        } else if flush_store {
            self.add(&[PostflushStore]);
        }
    }

    /// Drops what is left of a failed request, but for what is owed to others: a flush that could
    /// not write every buffer still makes the rest durable, and a write that failed at the store
    /// may have changed it.
    pub(super) fn abort(&mut self, after_forward: bool) {
        self.0 &= match self.current() {
            _ if after_forward => 1 << Invalidate as u16,
            Some(stage @ (PreflushStore | PostflushStore)) => 1 << stage as u16,
            _ => 0,
        };
    }

    pub(super) fn current(self) -> Option<Stage> {
        ORDER.get(self.0.trailing_zeros() as usize).copied()
    }

    pub(super) fn is_over(self) -> bool {
        self.0 == 0
    }

    pub(super) fn finish_current(&mut self) {
        self.0 &= self.0.wrapping_sub(1);
    }

    fn add(&mut self, stages: &[Stage]) {
        stages.iter().for_each(|&stage| self.0 |= 1 << stage as u16);
    }
}
