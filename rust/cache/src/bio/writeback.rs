// SPDX-License-Identifier: GPL-2.0

//! Write-back: which dirty buffer to write next, and `bdflush`.
//!
//! Buffers are picked only as the store has room for them, because a writer must wait for a buffer
//! from the moment it is picked. Failed ones are retried with back-off.

use super::{
    base::{
        heap::NoMemory,
        ops::{Cause, Event},
        stats::Stat,
        units::Block,
    },
    buffer::{
        header::Buf,
        platform::{Daemons, Platform},
    },
    parts::{
        batch::Batch,
        dirty::{self, age_at, has_failed, status, Status},
        waiters::Want,
    },
    Locked,
};

/// `bdflush` leaves the rest of the store's queue, and half at least, to writes that someone is
/// waiting for.
const BACKGROUND_DEPTH: u32 = 16;
const FIRST_RETRY_MS: u64 = 100;
const LAST_RETRY_MS: u64 = 3200;

/// Where the next buffer to write comes from.
enum Source {
    Flush,
    Reclaim,
    Background,
}

pub(super) struct Writeback<P: Platform> {
    /// The blocks to write next, and why.
    batch: Batch<P>,
    batch_cause: Cause,
    /// `bdflush` has been woken for the dirty share, and has not run yet.
    alerted: bool,
    /// When `bdflush` started the pass that is under way.
    pass: Option<u64>,
    /// How many failed buffers that pass has yet to take.
    to_retry: u32,
    retry_at_ms: u64,
    backoff_ms: u64,
}

impl<P: Platform> Writeback<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            batch: Batch::new()?,
            batch_cause: Cause::Age,
            alerted: false,
            pass: None,
            to_retry: 0,
            retry_at_ms: 0,
            backoff_ms: FIRST_RETRY_MS,
        })
    }

    /// Forgets what was to be written next.
    pub(super) fn restart(&mut self) {
        self.batch.clear();
    }

    /// Has the next run of `bdflush` try the failed buffers.
    pub(super) fn retry_now(&mut self) {
        (self.retry_at_ms, self.backoff_ms) = (0, FIRST_RETRY_MS);
    }

    fn fill<'a>(&mut self, cause: Cause, bufs: impl Iterator<Item = Buf<'a>>) -> u32 {
        self.batch_cause = cause;
        self.batch.fill(bufs.map(|buf| buf.block()))
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Queues the write of a due buffer, or has it queued by the release of its holder.
    pub(super) fn write_when_free(&mut self, buf: Buf<'a>) {
        if !self.write_if_due(buf) {
            buf.state.set_wanted();
            // Its holder may have let go before it could see the flag.
            self.write_if_due(buf);
        }
    }

    pub(super) fn write_if_due(&mut self, buf: Buf<'a>) -> bool {
        let started = status(buf) == Status::Due && self.dev.io.queue_write(self.table(), buf);
        if started {
            dirty::write_started(buf);
            self.trace(Event::Writeback {
                block: buf.block(),
                cause: dirty::cause(buf),
                age_ms: age_at(buf, P::now_ms()) as u32,
            });
        }
        started
    }

    /// Accounts for a buffer whose last dirty sector has been written or dropped.
    pub(super) fn mark_clean(&mut self, buf: Buf<'a>) {
        let (table, epoch) = (self.table(), self.dev.epochs.current());
        self.dev.dirty.remove(table, buf, epoch);
        self.dev.order.end_reclaim(table, buf);
    }

    /// Keeps a buffer that the store refused, and fails those who wait for its write.
    pub(super) fn keep_for_retry(&mut self, buf: Buf<'a>) {
        self.dev.dirty.write_failed(self.table(), buf);
        self.dev.writeback.to_retry = 0;
        self.fail_waiters(buf, |waiter| waiter.want == Want::Clean);
    }

    pub(super) fn alert_bdflush_if_too_dirty(&mut self) {
        let writeback = &self.dev.writeback;
        if !writeback.alerted && writeback.pass.is_none() && self.is_too_dirty() {
            self.dev.writeback.alerted = true;
            self.dev.daemons.wake_bdflush();
        }
    }

    fn is_too_dirty(&self) -> bool {
        let limit = u64::from(self.pool.share()) * u64::from(self.dev.settings.dirty_percent);
        u64::from(self.dev.dirty.delayed()) * 100 > limit
    }

    /// Starts a pass over the old and the failed buffers. Returns the time until the next.
    pub(crate) fn bdflush(&mut self) -> u32 {
        self.count(Stat::BdflushWakeups);
        let (now, dev) = (P::now_ms(), &mut *self.dev);
        let (writeback, interval) = (&mut dev.writeback, dev.settings.interval_ms);
        writeback.alerted = false;
        if dev.dirty.count() > 0 {
            writeback.pass = Some(now);
        }
        if !dev.failing {
            return interval;
        }
        if now >= writeback.retry_at_ms {
            writeback.to_retry = dev.dirty.retries();
            writeback.backoff_ms = (writeback.backoff_ms * 2).min(LAST_RETRY_MS);
            writeback.retry_at_ms = now + writeback.backoff_ms;
            dev.store_flush.retry();
        }
        interval.min((writeback.retry_at_ms - now) as u32)
    }

    /// Tells the daemons when the store begins or ceases to fail.
    pub(super) fn review_health(&mut self) {
        let dev = &mut *self.dev;
        let failing = dev.dirty.failed() > 0 || dev.store_flush.has_failed();
        if failing != dev.failing {
            dev.failing = failing;
            dev.daemons.set_failing(failing);
            if failing {
                dev.writeback.backoff_ms = FIRST_RETRY_MS;
                dev.writeback.retry_at_ms = P::now_ms() + FIRST_RETRY_MS;
                dev.daemons.wake_bdflush();
            }
        }
    }

    pub(super) fn wants_to_write(&self) -> bool {
        self.source().is_some()
    }

    fn source(&self) -> Option<Source> {
        let (dev, table) = (&*self.dev, self.table());
        let owed = |first: Option<Buf<'_>>| first.is_some_and(|buf| dev.dirty.is_owed(buf));
        if dev.dirty.owed() > 0
            && (owed(dev.dirty.by_failure(table).next()) || owed(dev.dirty.by_age(table).next()))
        {
            Some(Source::Flush)
        } else if dev.order.has_reclaim() {
            Some(Source::Reclaim)
        } else {
            let depth = BACKGROUND_DEPTH.min(self.write_depth().div_ceil(2));
            let has_room = dev.io.writes_in_flight() < depth;
            (dev.writeback.pass.is_some() && has_room).then_some(Source::Background)
        }
    }

    /// Starts the write of the most urgent buffer and its dirty neighbours.
    pub(super) fn write_next(&mut self) {
        let next = match self.source() {
            None => None,
            Some(Source::Reclaim) => {
                let first = self.dev.order.to_reclaim(self.table()).next();
                first.map(|buf| (buf, Cause::Evict))
            }
            Some(source) => self.next_in_batch().or_else(|| {
                match source {
                    Source::Flush => self.batch_owed(),
                    _ => self.batch_background(),
                }
                self.next_in_batch()
            }),
        };
        if let Some((buf, cause)) = next {
            self.write_cluster(buf, cause);
        }
    }

    fn write_cluster(&mut self, seed: Buf<'a>, cause: Cause) {
        let (reach, failed) = (self.dev.io.cluster_limit(), has_failed(seed));
        let joins = |&buf: &Buf<'_>| status(buf) == Status::Delayed && has_failed(buf) == failed;
        let below = (0..seed.block().0).rev().take(reach as usize - 1);
        let below = below.map_while(|block| self.incore(Block(block)).filter(joins));
        let first = below.last().unwrap_or(seed).block();
        for offset in 0..reach {
            match self.incore(first.plus(offset)).filter(joins) {
                Some(buf) => self.bawrite(buf, cause),
                None => break,
            }
        }
    }

    fn next_in_batch(&mut self) -> Option<(Buf<'a>, Cause)> {
        loop {
            let block = self.dev.writeback.batch.pop()?;
            if let Some(buf) = self
                .incore(block)
                .filter(|&buf| status(buf) == Status::Delayed)
            {
                return Some((buf, self.dev.writeback.batch_cause));
            }
        }
    }

    fn batch_owed(&mut self) {
        let (table, dirty, writeback) = (self.table(), &self.dev.dirty, &mut self.dev.writeback);
        let owed = |&buf: &Buf<'_>| dirty.is_owed(buf);
        if writeback.fill(Cause::Flush, dirty.by_failure(table).take_while(owed)) == 0 {
            writeback.fill(Cause::Flush, dirty.by_age(table).take_while(owed));
        }
    }

    /// Makes the next batch of `bdflush`'s pass, or ends the pass.
    fn batch_background(&mut self) {
        let (table, too_dirty) = (self.table(), self.is_too_dirty());
        let (dirty, writeback) = (&self.dev.dirty, &mut self.dev.writeback);
        let (batch, age) = (self.dev.settings.batch, i64::from(self.dev.settings.age_ms));
        let pass = writeback.pass;
        let is_old = |&buf: &Buf<'_>| pass.is_some_and(|began| age_at(buf, began) >= age);
        let oldest = || dirty.by_age(table).take(batch as usize);

        let retries = dirty
            .by_failure(table)
            .take(batch.min(writeback.to_retry) as usize);
        let retried = writeback.fill(Cause::Age, retries);
        writeback.to_retry -= retried;
        let filled = retried > 0
            || writeback.fill(Cause::Age, oldest().take_while(is_old)) > 0
            || (too_dirty && writeback.fill(Cause::Pressure, oldest()) > 0);
        if !filled {
            writeback.pass = None;
        }
    }
}
