// SPDX-License-Identifier: GPL-2.0

//! Dirty buffers: which to write next, and `bdflush`.
//!
//! A dirty buffer is *delayed* until someone asks for its write, *due* until its holder lets go,
//! and then with `strategy` until the store answers. Delayed buffers have lists of their own, so
//! write-back never looks at a clean one. A failed write makes a buffer delayed again, on a second
//! list that is retried with back-off.
//!
//! Buffers are picked only as the store has room for them, because a writer must wait for a buffer
//! from the moment it is picked.

use super::{
    buf::{Buf, Mark, Place},
    list::List,
    member::Locked,
    plan::Plan,
    units::BufId,
    Block, Daemons, Event, NoMemory, Platform, Stat,
};

/// `bdflush` leaves the rest of the store's queue, and half at least, to writes that someone is
/// waiting for.
const BACKGROUND_DEPTH: u32 = 16;
const FIRST_RETRY_MS: u64 = 100;
const LAST_RETRY_MS: u64 = 3200;

/// Why a buffer is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is needed for another block.
    Evict,
    /// It has been dirty for long enough, or its last write failed.
    Age,
    /// Too much of the cache is dirty.
    Pressure,
    /// A flush, a FUA write, or a request going around the cache needs it on the store.
    Flush,
    /// The write mode says so.
    Mode,
}

/// Where the next buffer to write comes from.
enum Source {
    Flush,
    Condemned,
    Background,
}

/// A device's dirty buffers.
pub(super) struct Dirty<P: Platform> {
    /// All of them, delayed or not.
    pub(super) count: u32,
    /// Those whose last write failed, delayed or not.
    pub(super) failed: u32,
    /// The delayed ones that have not failed, in the order they became dirty.
    pub(super) delayed: List,
    /// The delayed ones that have, in the order they failed.
    pub(super) retries: List,

    /// The blocks to write next, and why.
    pub(super) plan: Plan<P>,
    plan_cause: Cause,

    /// `bdflush` has been woken for the dirty share, and has not run yet.
    alerted: bool,
    /// When `bdflush` started the pass that is under way.
    pass: Option<u64>,
    /// How many failed buffers that pass has yet to take.
    to_retry: u32,
    retry_at_ms: u64,
    backoff_ms: u64,
}

impl<P: Platform> Dirty<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            count: 0,
            failed: 0,
            delayed: List::default(),
            retries: List::default(),
            plan: Plan::new()?,
            plan_cause: Cause::Age,
            alerted: false,
            pass: None,
            to_retry: 0,
            retry_at_ms: 0,
            backoff_ms: FIRST_RETRY_MS,
        })
    }

    /// Has the next run of `bdflush` try the failed buffers.
    pub(super) fn retry_now(&mut self) {
        (self.retry_at_ms, self.backoff_ms) = (0, FIRST_RETRY_MS);
    }

    fn list_of(&mut self, buf: Buf<'_>) -> &mut List {
        if buf.is(Mark::Failed) {
            &mut self.retries
        } else {
            &mut self.delayed
        }
    }
}

/// How long a buffer had been dirty at `time_ms`; negative if it was not yet.
fn age_at(buf: Buf<'_>, time_ms: u64) -> i64 {
    ((time_ms as u32).wrapping_sub(buf.dirtied_ms.get()) as i32).into()
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Makes a buffer that has just become dirty a delayed write.
    pub(super) fn bdwrite(&mut self, buf: Buf<'a>) {
        buf.dirtied_ms.set(P::now_ms() as u32);
        self.dev.dirty.count += 1;
        self.delay(buf);
        self.trace(Event::Bdwrite { block: buf.block() });
        if !self.dev.dirty.alerted && self.dev.dirty.pass.is_none() && self.is_too_dirty() {
            self.dev.dirty.alerted = true;
            self.dev.daemons.wake_bdflush();
        }
    }

    /// Has a delayed buffer written as soon as nobody is changing it.
    pub(super) fn bawrite(&mut self, buf: Buf<'a>, cause: Cause) {
        if !self.undelay(buf) {
            return;
        }
        buf.set_cause(cause);
        buf.mark(Mark::Due, true);
        if !self.start_cleaning_if_due(buf) {
            buf.state.set_wanted();
            self.start_cleaning_if_due(buf);
        }
    }

    pub(super) fn start_cleaning_if_due(&mut self, buf: Buf<'a>) -> bool {
        let started = buf.is(Mark::Due) && self.start_cleaning(buf);
        if started {
            buf.mark(Mark::Due, false);
            self.trace(Event::Writeback {
                block: buf.block(),
                cause: buf.cause(),
                age_ms: age_at(buf, P::now_ms()) as u32,
            });
        }
        started
    }

    /// Accounts for a buffer whose last dirty sector has been written or forgotten.
    pub(super) fn no_longer_dirty(&mut self, buf: Buf<'a>) {
        self.undelay(buf);
        buf.mark(Mark::Due, false);
        self.dev.flushes.strike_off(buf, true);
        self.dev.flushes.cleaned(buf);
        let dirty = &mut self.dev.dirty;
        dirty.count = dirty.count.saturating_sub(1);
        if buf.mark(Mark::Failed, false) {
            dirty.failed = dirty.failed.saturating_sub(1);
        }
    }

    /// Keeps a buffer that the store refused, for another try.
    pub(super) fn write_failed(&mut self, buf: Buf<'a>) {
        self.dev.flushes.strike_off(buf, false);
        if !buf.mark(Mark::Failed, true) {
            self.dev.dirty.failed += 1;
        }
        self.dev.dirty.to_retry = 0;
        self.delay(buf);
    }

    fn delay(&mut self, buf: Buf<'a>) {
        self.dev.flushes.stamp(buf);
        buf.mark(Mark::Delayed, true);
        let links = self.table().dirty_links();
        self.dev.dirty.list_of(buf).push_back(buf.id.0, links);
    }

    fn undelay(&mut self, buf: Buf<'a>) -> bool {
        let was_delayed = buf.mark(Mark::Delayed, false);
        if was_delayed {
            let links = self.table().dirty_links();
            self.dev.dirty.list_of(buf).remove(buf.id.0, links);
            if buf.place() == Place::Condemned {
                self.move_to(buf, Place::Aside);
            }
        }
        was_delayed
    }

    fn is_too_dirty(&self) -> bool {
        let limit = u64::from(self.pool.share()) * u64::from(self.dev.settings.dirty_percent);
        u64::from(self.dev.dirty.delayed.len()) * 100 > limit
    }

    /// Starts a pass over the old and the failed buffers. Returns the time until the next.
    pub(super) fn bdflush(&mut self) -> u32 {
        self.count(Stat::BdflushWakeups);
        let now = P::now_ms();
        let interval = self.dev.settings.interval_ms;
        let dirty = &mut self.dev.dirty;
        dirty.alerted = false;
        if dirty.count > 0 {
            dirty.pass = Some(now);
        }
        if !self.dev.failing {
            return interval;
        }
        if now >= dirty.retry_at_ms {
            dirty.to_retry = dirty.retries.len();
            dirty.backoff_ms = (dirty.backoff_ms * 2).min(LAST_RETRY_MS);
            dirty.retry_at_ms = now + dirty.backoff_ms;
            self.dev.flushes.retry();
        }
        interval.min((dirty.retry_at_ms - now) as u32)
    }

    /// Tells the daemons when the store begins or ceases to fail.
    pub(super) fn review_health(&mut self) {
        let dev = &mut *self.dev;
        let failing = dev.dirty.failed > 0 || dev.flushes.has_failed();
        if failing != dev.failing {
            dev.failing = failing;
            dev.daemons.set_failing(failing);
            if failing {
                dev.dirty.backoff_ms = FIRST_RETRY_MS;
                dev.dirty.retry_at_ms = P::now_ms() + FIRST_RETRY_MS;
                dev.daemons.wake_bdflush();
            }
        }
    }

    pub(super) fn wants_to_write(&self) -> bool {
        self.source().is_some()
    }

    fn source(&self) -> Option<Source> {
        let dirty = &self.dev.dirty;
        let owes = |list: &List| {
            let first = self.buf(list.first());
            first.is_some_and(|buf| self.dev.flushes.is_owed(buf))
        };
        if owes(&dirty.retries) || owes(&dirty.delayed) {
            Some(Source::Flush)
        } else if !self.dev.order.condemned.is_empty() {
            Some(Source::Condemned)
        } else {
            let depth = BACKGROUND_DEPTH.min(self.write_depth().div_ceil(2));
            let has_room = self.dev.io.writes_in_flight < depth;
            (dirty.pass.is_some() && has_room).then_some(Source::Background)
        }
    }

    /// Starts the write of the most urgent buffer and its dirty neighbours.
    pub(super) fn write_next(&mut self) {
        let next = match self.source() {
            None => None,
            Some(Source::Condemned) => {
                let first = self.buf(self.dev.order.condemned.first());
                first.map(|buf| (buf, Cause::Evict))
            }
            Some(source) => self.next_planned().or_else(|| {
                match source {
                    Source::Flush => self.plan_flush(),
                    _ => self.plan_background(),
                }
                self.next_planned()
            }),
        };
        if let Some((buf, cause)) = next {
            self.write_cluster(buf, cause);
        }
    }

    fn write_cluster(&mut self, seed: Buf<'a>, cause: Cause) {
        let reach = self.cluster_limit();
        let failed = seed.is(Mark::Failed);
        let joins = |buf: &Buf<'_>| buf.is(Mark::Delayed) && buf.is(Mark::Failed) == failed;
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

    fn next_planned(&mut self) -> Option<(Buf<'a>, Cause)> {
        loop {
            let block = self.dev.dirty.plan.pop()?;
            if let Some(buf) = self.incore(block).filter(|buf| buf.is(Mark::Delayed)) {
                return Some((buf, self.dev.dirty.plan_cause));
            }
        }
    }

    fn plan_flush(&mut self) {
        let owed = self.dev.flushes.owed_test();
        if self.plan(self.dev.dirty.retries, u32::MAX, Cause::Flush, owed) == 0 {
            self.plan(self.dev.dirty.delayed, u32::MAX, Cause::Flush, owed);
        }
    }

    /// Plans the next batch of `bdflush`'s pass, or ends the pass.
    fn plan_background(&mut self) {
        let Dirty {
            delayed,
            retries,
            to_retry,
            pass,
            ..
        } = self.dev.dirty;
        let batch = self.dev.settings.batch;
        let age = i64::from(self.dev.settings.age_ms);
        let is_old = |buf: Buf<'_>| pass.is_some_and(|began| age_at(buf, began) >= age);

        let retried = self.plan(retries, batch.min(to_retry), Cause::Age, |_| true);
        self.dev.dirty.to_retry = to_retry - retried;
        let planned = retried > 0
            || self.plan(delayed, batch, Cause::Age, is_old) > 0
            || (self.is_too_dirty() && self.plan(delayed, batch, Cause::Pressure, |_| true) > 0);
        if !planned {
            self.dev.dirty.pass = None;
        }
    }

    /// Plans up to `most` buffers from the front of `list`, while they pass `test`.
    fn plan(&mut self, list: List, most: u32, cause: Cause, test: impl Fn(Buf<'_>) -> bool) -> u32 {
        let table = self.table();
        let bufs = list.iter(table.dirty_links()).take(most as usize);
        let bufs = bufs.map_while(|index| table.get(BufId(index)));
        let blocks = bufs.take_while(|&buf| test(buf)).map(|buf| buf.block());
        self.dev.dirty.plan_cause = cause;
        self.dev.dirty.plan.fill(blocks)
    }
}
