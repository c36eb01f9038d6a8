// SPDX-License-Identifier: GPL-2.0

//! `bdflush`, V6's `update`: the write-back that nobody waits for.
//!
//! Each run begins a *pass*, which `writeback` carries out as the store has room. A pass retries
//! failed buffers, with back-off, and writes those past their age. While too much of the cache is
//! dirty it writes the oldest batch, and if that is not enough it sweeps. It also sweeps while the
//! store is idle and a flush would take longer than `drain_ms`.

use super::{
    base::{ops::Cause, stats::Stat},
    buffer::platform::{Daemons, Platform},
    Locked,
};

const FIRST_RETRY_MS: u64 = 100;
const LAST_RETRY_MS: u64 = 3200;
/// How often it looks whether the store is idle, while there is too much to flush.
const DRAIN_POLL_MS: u32 = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Over,
    Begun,
    /// It has written the oldest batch for the dirty share.
    Pressed,
    /// It sweeps for the dirty share, for this many more buffers.
    Sweeping(u32),
    Draining,
}

pub(super) struct Bdflush {
    pass: Pass,
    /// It has been woken for the dirty share, and has not run yet.
    alerted: bool,
    /// How many failed buffers the pass has yet to take.
    to_retry: u32,
    retry_at_ms: u64,
    backoff_ms: u64,
}

impl Bdflush {
    pub(super) fn new() -> Self {
        Self {
            pass: Pass::Over,
            alerted: false,
            to_retry: 0,
            retry_at_ms: 0,
            backoff_ms: FIRST_RETRY_MS,
        }
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.pass != Pass::Over
    }

    pub(super) fn is_sweeping(&self) -> bool {
        matches!(self.pass, Pass::Sweeping(_) | Pass::Draining)
    }

    pub(super) fn note_swept(&mut self, buffers: u32) {
        if let Pass::Sweeping(left) = &mut self.pass {
            *left = left.saturating_sub(buffers);
        }
    }

    /// How many failed buffers to try now, up to a batch.
    pub(super) fn take_retries(&mut self, batch: u32) -> u32 {
        let now = self
            .to_retry
            .min(batch)
            .min(super::parts::batch::CAPACITY as u32);
        self.to_retry -= now;
        now
    }

    pub(super) fn stop_retrying(&mut self) {
        self.to_retry = 0;
    }

    /// Has the next run try the failed buffers.
    pub(super) fn retry_now(&mut self) {
        (self.retry_at_ms, self.backoff_ms) = (0, FIRST_RETRY_MS);
    }
}

impl<P: Platform> Locked<'_, P> {
    /// Begins a pass. Returns the time until the next.
    pub(crate) fn bdflush(&mut self) -> u32 {
        self.count(Stat::BdflushWakeups);
        self.dev.meter.look_at_clock(P::now_ns());
        let mut sleep = self.dev.settings.interval_ms;
        if self.is_slow_to_flush() {
            sleep = sleep.min(DRAIN_POLL_MS);
        }
        let (now, dev) = (P::now_ms(), &mut *self.dev);
        let bdflush = &mut dev.bdflush;
        bdflush.alerted = false;
        if dev.dirty.count() > 0 && !bdflush.is_under_way() {
            bdflush.pass = Pass::Begun;
        }
        if !dev.failing {
            return sleep;
        }
        if now >= bdflush.retry_at_ms {
            bdflush.to_retry = dev.dirty.retries();
            bdflush.backoff_ms = (bdflush.backoff_ms * 2).min(LAST_RETRY_MS);
            bdflush.retry_at_ms = now + bdflush.backoff_ms;
            dev.store_flush.retry();
        }
        sleep.min((bdflush.retry_at_ms - now) as u32)
    }

    /// Takes the pass on, once nothing is overdue. Gives the cause if it is to sweep, and otherwise
    /// has made a batch or ended.
    pub(super) fn next_for_bdflush(&mut self) -> Option<Cause> {
        let (too_dirty, batch) = (self.is_too_dirty(), self.dev.settings.batch);
        self.dev.bdflush.pass = match self.dev.bdflush.pass {
            _ if self.dev.dirty.delayed() == 0 => Pass::Over,
            sweeping @ Pass::Sweeping(1..) => sweeping,
            Pass::Begun if too_dirty => {
                let oldest = self.dev.dirty.by_age(self.table()).take(batch as usize);
                self.dev.writeback.fill(Cause::Pressure, oldest);
                Pass::Pressed
            }
            _ if too_dirty => Pass::Sweeping(batch),
            _ if self.dev.meter.is_idle() && self.is_slow_to_flush() => Pass::Draining,
            _ => Pass::Over,
        };
        self.dev.bdflush.is_sweeping().then_some(Cause::Pressure)
    }

    pub(super) fn alert_bdflush_if_too_dirty(&mut self) {
        let bdflush = &self.dev.bdflush;
        if !bdflush.alerted && !bdflush.is_under_way() && self.is_too_dirty() {
            self.dev.bdflush.alerted = true;
            self.dev.daemons.wake_bdflush();
        }
    }

    pub(super) fn is_too_dirty(&self) -> bool {
        let limit = u64::from(self.pool.share()) * u64::from(self.dev.settings.dirty_percent);
        u64::from(self.dev.dirty.delayed()) * 100 > limit
    }

    fn is_slow_to_flush(&self) -> bool {
        let drain_ms = self.dev.settings.drain_ms;
        drain_ms > 0
            && self.dev.settings.writes_in_time()
            && self.time_to_write_ms(0, 0) > drain_ms.into()
    }

    /// How long the store would take to write what a flush would owe, and so much more.
    pub(super) fn time_to_write_ms(&self, more_runs: u64, more_bytes: u64) -> u64 {
        let dev = &*self.dev;
        let bytes = u64::from(dev.rounds.buffers()) * u64::from(self.block_size().bytes());
        let runs = u64::from(dev.index.delayed_runs()) + dev.meter.write_backs();
        dev.meter
            .speed
            .time_to_write_ms(runs + more_runs, bytes.saturating_add(more_bytes))
    }

    #[inline(always)]
    pub(super) fn has_failures(&self) -> bool {
        self.dev.dirty.failed() > 0 || self.dev.store_flush.has_failed()
    }

    /// Tells the daemons when the store begins or ceases to fail.
    #[inline(always)]
    pub(super) fn review_health(&mut self) {
        let (failing, dev) = (self.has_failures(), &mut *self.dev);
        if failing != dev.failing {
            dev.failing = failing;
            dev.daemons.set_failing(failing);
            if failing {
                dev.bdflush.backoff_ms = FIRST_RETRY_MS;
                dev.bdflush.retry_at_ms = P::now_ms() + FIRST_RETRY_MS;
                dev.daemons.wake_bdflush();
            }
        }
    }
}
