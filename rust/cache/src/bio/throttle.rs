// SPDX-License-Identifier: GPL-2.0

//! Slowing writers, so that readers always have buffers and a flush has little to write.
//!
//! For readers, writers wait for room before the cache is all dirty. For flushes, a write that would
//! add too much to the next one waits for the store itself, as it would without the cache.

use core::ops::Range;

use super::{
    base::{
        limits::STRETCH,
        ops::Event,
        stats::Stat,
        units::{Block, Extent},
    },
    buffer::platform::Platform,
    parts::{
        dirty::{status, Status},
        waiters::{ReqId, Want},
    },
    Locked,
};

impl<P: Platform> Locked<'_, P> {
    pub(crate) fn expect_flush(&mut self) {
        if !self.dev.settings.logged {
            self.dev.debt.flush_asked(P::now_ms());
        }
    }

    /// Whether a flush is expected, and would take too long if `sectors` were delayed.
    #[inline]
    pub(crate) fn would_slow_flush(&self, sectors: Extent) -> bool {
        let dev = &*self.dev;
        let limit = dev
            .debt
            .limit_ms(dev.settings.flush_ms, dev.rounds.is_flushing(), P::now_ms);
        limit.is_some_and(|limit| {
            let joins = self.joins_delayed_run(sectors);
            // Cutting a run short would cost the store another write. On a store that syncs, a
            // commit would have paid for that sync without the cache too, but a write would not.
            let spare_writes = u64::from(joins) + 2 * u64::from(dev.settings.store_syncs);
            let spare_ms = spare_writes * dev.meter.speed.lone_write_ms();
            self.longest_flush_ms(sectors, joins) >= limit + spare_ms
        })
    }

    /// Whether `sectors` would travel with the delayed block before them.
    fn joins_delayed_run(&self, sectors: Extent) -> bool {
        let before = self.block_size().block_of(sectors.start).0.checked_sub(1);
        before
            .filter(|_| self.dev.dirty.delayed() > 0)
            .and_then(|block| self.incore(Block(block)))
            .is_some_and(|buf| status(buf) == Status::Delayed)
    }

    /// A block that is dirty in part can be cut up further by hits, which nobody counts.
    fn longest_flush_ms(&self, more: Extent, joins: bool) -> u64 {
        let (dev, size) = (&*self.dev, self.block_size());
        let partial = u64::from(dev.dirty.partial()) + u64::from(!size.is_whole(more));
        let runs = partial * u64::from(size.all().sectors() / 2) + u64::from(!joins);
        // A straggler that was delayed holds up every flush, and not only its writer's.
        self.time_to_write_ms(runs, more.bytes()) + 4 * dev.meter.speed.straggling_ms()
    }

    pub(crate) fn note_delayed_write(&mut self, bytes: u64) {
        self.dev.meter.note_writer(bytes);
    }

    /// Three quarters of the device's share, or more if `dirty_percent` asks for that.
    pub(super) fn dirty_limit(&self) -> u32 {
        let share = self.pool.share();
        let allowed = u64::from(share) * u64::from(self.dev.settings.dirty_percent.min(100)) / 100;
        (share - share / 4).max(allowed as u32)
    }

    /// How many more buffers writers may make dirty.
    fn room_to_write(&self) -> u32 {
        let taken = self.dev.dirty.count() + self.dev.held_for_writing;
        self.dirty_limit().saturating_sub(taken)
    }

    /// Whether a write of so many blocks does better to go around the cache, which is too full for
    /// it. That is so if it `waits` for the store anyway, if making room would take the store more
    /// requests than the write itself, or if it would queue for room that comes only in pieces.
    pub(crate) fn is_too_dirty_to_write(&self, blocks: u64, waits: bool) -> bool {
        let (dirty, runs) = (&self.dev.dirty, self.dev.index.delayed_runs());
        let lacking = blocks
            .min(STRETCH.into())
            .saturating_sub(self.room_to_write().into());
        let scattered = lacking * u64::from(runs) > 2 * u64::from(dirty.delayed());
        let crowded = self.dev.throttle.has_waiters() && 3 * blocks > self.dirty_limit().into();
        dirty.count() > 0 && blocks > 1 && lacking > 0 && (waits || scattered || crowded)
    }

    /// Whether a write would queue for room behind writes that nobody waits for.
    pub(crate) fn is_clogged_by_background(&self) -> bool {
        self.dev.throttle.has_waiters() && self.dev.admission.has_background()
    }

    /// Whether there is room, and no writer has waited for it.
    pub(super) fn has_room_for_anyone(&self) -> bool {
        self.dev.throttle.is_idle() && self.room_to_write() > 0
    }

    /// Whether a writer may make another buffer dirty. If not, it must [`wait_for_room`].
    ///
    /// [`wait_for_room`]: Locked::wait_for_room
    pub(crate) fn may_dirty(&mut self, id: ReqId) -> bool {
        let room = self.room_to_write() > 0;
        self.dev.throttle.admits(id, room)
    }

    pub(crate) fn wait_for_room(&mut self, id: ReqId, blocks: Range<Block>) {
        // A few buffers at a time would cut its request into as many writes.
        let wants = blocks.end.since(blocks.start).min(STRETCH.into()) as u32;
        self.dev.waiters[id].want = Want::Room(wants);
        let block = blocks.start;
        self.count(Stat::WaitsFree);
        self.trace(Event::Wait { block, free: true });
        self.dev
            .throttle
            .wait(&mut self.dev.waiters, id, P::now_ms());
    }

    /// Lets the next writer have a turn, if this one had it.
    pub(crate) fn end_turn(&mut self, id: ReqId) {
        self.dev.throttle.end_turn(id);
    }

    pub(super) fn note_cleaned(&mut self) {
        if self.dev.throttle.has_waiters() && self.room_to_write() == 0 {
            self.dev.throttle.earn();
        }
    }

    #[inline(always)]
    pub(super) fn serve_throttled_writers(&mut self) {
        let Some(Want::Room(wants)) = self
            .dev
            .throttle
            .first()
            .map(|id| self.dev.waiters[id].want)
        else {
            return;
        };
        let waited = self.dev.throttle.take_waited_ms(P::now_ms());
        self.add(Stat::ThrottledMs, waited);
        let (room, limit) = (self.room_to_write(), self.dirty_limit());
        let dev = &mut *self.dev;
        if dev.dirty.failed() >= limit {
            dev.throttle.turn_away(&mut dev.waiters);
        } else {
            let wants = wants.min((limit - dev.dirty.failed()).div_ceil(3));
            dev.throttle.wake_next(&mut dev.waiters, room, wants);
        }
    }

    /// Whether dirty data and other reads leave a read too few buffers to fetch `blocks` in one
    /// piece.
    pub(crate) fn is_too_busy_to_read(&self, blocks: u64) -> bool {
        let busy = self.dev.dirty.count() + self.dev.io.filling();
        busy > 0 && {
            let within_reach = (self.owned() + self.pool.free()).max(self.pool.share());
            blocks.min(self.read_window().into()) > within_reach.saturating_sub(busy).into()
        }
    }
}
