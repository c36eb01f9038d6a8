// SPDX-License-Identifier: GPL-2.0

//! What `breada` is told to read: the streams' advice, within the device's limits.

use core::ops::Range;

use super::{
    base::{
        ops::Event,
        stats::Stat,
        units::{Block, Extent, Key, SECTOR_SIZE},
    },
    buffer::{header::Headers, platform::Platform},
    parts::{
        io::JOINT_SECTORS,
        streams::{Limits, ReadAhead, Route},
    },
    Locked,
};

impl<P: Platform> Locked<'_, P> {
    /// Which way a read or write of `whole` goes, of which the hit path has left `rest`.
    #[inline(always)]
    pub(crate) fn route(&mut self, write: bool, whole: Extent, rest: Extent) -> Route {
        if write && self.dev.settings.bypass == 0 {
            return Route::default();
        }
        let (size, limits) = (self.block_size(), self.stream_limits(write));
        let first = self.incore(size.block_of(rest.start));
        // A block that is being read ahead belongs to a stream that is known.
        let known = first.is_some_and(|buf| buf.state.get().is_ahead());
        if known || (limits.window == 0 && self.dev.settings.bypass == 0) {
            return Route::default();
        }
        let (table, trails) = (self.table(), &mut self.history.trails);
        let cached = |block| table.find(Key::new(limits.dev, block)).is_some();
        self.dev
            .streams
            .follow(trails, write, size.blocks_of(whole), limits, cached)
    }

    /// What to read ahead, now that a read of `extent` has met a trigger.
    pub(crate) fn triggered(&mut self, trigger: Block, extent: Extent) -> ReadAhead {
        let (blocks, limits) = (
            self.block_size().blocks_of(extent),
            self.stream_limits(false),
        );
        self.dev
            .streams
            .triggered(&mut self.history.trails, trigger, blocks, limits)
    }

    /// Forgets what it expects of the requests to come, as on a new device.
    pub(crate) fn forget_workload(&mut self) {
        self.dev.streams.clear();
        self.dev.meter.forget_demand();
        self.dev.debt = Default::default();
    }

    /// Accounts for a stretch of `breada`, which has read `count` of the blocks that it `tried`.
    pub(super) fn note_read_ahead(
        &mut self,
        ahead: &mut ReadAhead,
        tried: Range<Block>,
        count: u32,
    ) {
        if ahead.blocks.start < tried.end && !self.is_out_of_time() {
            // There is no buffer to be had.
            ahead.blocks.start = ahead.blocks.end;
        }
        if let Some(buf) = ahead.trigger.and_then(|block| self.incore(block)) {
            buf.state.set_trigger();
        }
        if count > 0 {
            let block = tried.start;
            self.dev.streams.note_issued(count);
            self.add(Stat::ReadaheadIssued, count.into());
            self.trace(Event::Breada { block, count });
        }
    }

    /// Tells the streams the time and who else waits, and gives their limits.
    #[inline(always)]
    fn stream_limits(&mut self, write: bool) -> Limits {
        let (reads, writes) = self.dev.admission.awaited();
        self.dev
            .streams
            .company
            .look_around(P::now_ms(), writes > 0 && !write);
        let (size, settings) = (self.block_size(), &self.dev.settings);
        // Eight streams fit the cache, and a window of one block is not worth having.
        let fits = Some(self.pool.share() / 8).filter(|&fits| fits >= 2 && !write);
        Limits {
            dev: self.id,
            end: size.block_after(self.dev.whole),
            window: size
                .fitting(settings.readahead)
                .min(fits.unwrap_or(0).into()),
            bypass: match settings.bypass {
                0 => u64::MAX,
                bytes => size.fitting(bytes),
            },
            joint: size.fitting(JOINT_SECTORS * SECTOR_SIZE as u64),
            spare: size.fitting(self.dev.meter.speed.half_request_bytes()),
            reads,
            share: self.pool.share(),
        }
    }
}
