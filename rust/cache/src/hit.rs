// SPDX-License-Identifier: GPL-2.0

//! The hit path, which writes to nothing that another CPU uses but the buffer itself.
//!
//! Each CPU has a *lane*: a reference to the table, and a log of its hits. The counters and the
//! order of replacement learn of those when the log is applied, under the cache's lock.
//!
//! Under S3-FIFO there is no order to keep. A hit counts its use in the buffer and itself in the
//! lane, and never takes the cache's lock.
//!
//! A lone submitter must see exact LRU even as it moves between CPUs. So before it uses one lane,
//! or the locked side, it applies the other logs. That would be ruinous for submitters that really
//! run at once; but then one soon finds another in the middle of a hit, and declares the cache
//! *crowded*. For a short while each keeps to its own log, and the order is off by at most a log's
//! length for each CPU.

use core::{mem::take, sync::atomic::Ordering::Relaxed};

use super::{
    base::{
        atomic::{AtomicBool, AtomicU32, AtomicU64},
        limits::COPY_BATCH,
        units::{BufId, DevId, Key, Mask},
    },
    bio::{Hit, Locked, Tally},
    buffer::{
        header::{Buf, Headers},
        state::Access,
        table::Table,
    },
    parts::order::count_use,
    Bio, Cache, Daemons, Event, Lock, LockClass, NoMemory, Op, Platform, Store, MAX_DEVICES,
};

/// One for each bit of `Lanes::pending`. More CPUs share them.
const MAX_LANES: usize = 64;
const LOG_LEN: usize = 56;
const CROWDED_MS: u64 = 20;

/// What the hit path needs to know of a device. It is written under the cache's lock.
pub(super) struct Hitter<P: Platform> {
    pub(super) id: DevId,
    pub(super) daemons: P::Daemons,
    /// A write needs nothing more than its copy.
    delays_writes: AtomicBool,
    logs: AtomicBool,
    /// The order's clock, while hits are not logged.
    clock: Apart<AtomicU32>,
}

/// On a cache line of its own.
#[repr(align(64))]
pub(super) struct Apart<T>(pub(super) T);

impl<P: Platform> Hitter<P> {
    pub(super) fn new(id: DevId, daemons: P::Daemons) -> Self {
        Self {
            id,
            daemons,
            delays_writes: AtomicBool::new(false),
            logs: AtomicBool::new(true),
            clock: Apart(AtomicU32::new(0)),
        }
    }

    /// Takes in a change of settings.
    pub(super) fn configure(&self, cache: &Locked<'_, P>) {
        self.delays_writes
            .store(cache.settings().delays_writes(), Relaxed);
        self.logs.store(cache.wants_hits_logged(), Relaxed);
    }

    #[inline(always)]
    pub(super) fn publish_clock(&self, cache: &Locked<'_, P>) {
        self.clock.0.store(cache.clock(), Relaxed);
    }

    #[inline(always)]
    pub(super) fn may_hit(&self, bio: &P::Bio) -> bool {
        let flags = bio.flags();
        !(flags.preflush || flags.fua || flags.postflush || flags.undelayed || flags.swap)
            && match bio.op() {
                Op::Read => true,
                Op::Write => self.delays_writes.load(Relaxed),
                _ => false,
            }
    }
}

struct Log<P: Platform> {
    table: P::Shared<Table<P>>,
    len: usize,
    hits: [Hit; LOG_LEN],
    /// Each device's hits, and how many of them are not in the log.
    tallies: [(Tally, u32); MAX_DEVICES],
    /// A bit for each device that has some.
    tallied: u32,
}

impl<P: Platform> Unpin for Log<P> {}

#[repr(align(64))]
struct Lane<P: Platform> {
    log: P::Lock<Log<P>>,
    /// A submitter is in the middle of a hit.
    active: AtomicBool,
}

pub(super) struct Lanes<P: Platform> {
    lanes: P::Array<Lane<P>>,
    /// A bit for each lane whose log may have entries. It changes under that lane's lock.
    pending: AtomicU64,
    crowded_until_ms: AtomicU64,
}

impl<P: Platform> Lanes<P> {
    pub(super) fn new(table: &P::Shared<Table<P>>) -> Result<Self, NoMemory> {
        let lane = |_| {
            let unused = Hit {
                key: Key::NONE,
                id: BufId::NONE,
                first: false,
            };
            let log = Log {
                table: table.clone(),
                len: 0,
                hits: [unused; LOG_LEN],
                tallies: Default::default(),
                tallied: 0,
            };
            Ok(Lane {
                log: P::lock(LockClass::Lane, log)?,
                active: AtomicBool::new(false),
            })
        };
        Ok(Self {
            lanes: P::array(P::cpus().clamp(1, MAX_LANES), lane)?,
            pending: AtomicU64::new(0),
            crowded_until_ms: AtomicU64::new(0),
        })
    }

    pub(super) fn len(&self) -> usize {
        self.lanes.len()
    }

    /// Whether a block seems to have a buffer.
    pub(super) fn has(&self, mine: usize, key: Key) -> bool {
        let lane = self.lanes.get(mine);
        lane.is_none_or(|lane| lane.log.lock().table.guess(key).is_some())
    }

    /// Whether submitters have lately been seen to run at once.
    #[inline(always)]
    pub(super) fn is_crowded(&self, mine: usize) -> bool {
        let others = self.others(mine);
        others != 0 && self.finds_crowd(others)
    }

    /// A bit for each other lane that has been used since its log was closed.
    #[inline(always)]
    fn others(&self, mine: usize) -> u64 {
        self.pending.load(Relaxed) & !(1 << mine)
    }

    fn finds_crowd(&self, others: u64) -> bool {
        let now = P::now_ms();
        if now < self.crowded_until_ms.load(Relaxed) {
            return true;
        }
        let found = self.each(others).any(|(_, lane)| lane.active.load(Relaxed));
        if found {
            self.crowded_until_ms.store(now + CROWDED_MS, Relaxed);
        }
        found
    }

    /// The index of the caller's lane.
    pub(super) fn mine(&self) -> usize {
        P::cpu() % MAX_LANES
    }

    /// Moves the hit path to a new version of the table. The caller still has the old one.
    pub(super) fn publish(&self, table: &P::Shared<Table<P>>) {
        for lane in self.lanes.iter() {
            lane.log.lock().table = table.clone();
        }
    }

    /// The lanes whose bits are set in `word`.
    fn each(&self, word: u64) -> impl Iterator<Item = (usize, &Lane<P>)> {
        bits(word).map_while(|index| Some((index, self.lanes.get(index)?)))
    }
}

impl<P: Platform> Cache<P> {
    /// Copies a bio's blocks for as long as they hit. Returns whether that was all of them. If not,
    /// it has applied the earlier hits.
    #[inline(always)]
    pub(super) fn hit(
        &self,
        mine: usize,
        dev: &Hitter<P>,
        bio: &mut P::Bio,
        store: &impl Store<P>,
    ) -> bool {
        let Some(lane) = self.lanes.lanes.get(mine) else {
            return false;
        };
        let logs = dev.logs.load(Relaxed);
        if logs {
            self.catch_up(mine);
        }
        lane.active.store(true, Relaxed);
        let mut hitting = true;
        while hitting && !bio.extent().is_empty() {
            let mut log = lane.log.lock();
            if self.lanes.pending.load(Relaxed) & (1 << mine) == 0 {
                self.lanes.pending.fetch_or(1 << mine, Relaxed);
            }
            for _ in 0..COPY_BATCH {
                hitting = self.hit_block(&mut log, dev, logs, bio);
                if !hitting || bio.extent().is_empty() {
                    break;
                }
            }
            if !hitting {
                self.apply(&mut log);
                hitting =
                    bio.op() == Op::Write && self.write_last_block(&log.table, dev, bio, store);
            }
        }
        lane.active.store(false, Relaxed);
        hitting
    }

    #[inline(always)]
    fn hit_block(&self, log: &mut Log<P>, dev: &Hitter<P>, logs: bool, bio: &mut P::Bio) -> bool {
        let table = &*log.table;
        let (extent, write) = (bio.extent(), bio.op() == Op::Write);
        let block = table.block_size.block_of(extent.start);
        let key = Key::new(dev.id, block);
        let access = Access {
            write,
            sectors: table.block_size.mask(block, extent),
        };
        let Some((buf, state)) = table
            .guess(key)
            .and_then(|buf| Some((buf, buf.state.try_hit(access)?)))
        else {
            return false;
        };
        if buf.key() != key {
            // It was given to another block between the look-up and the hold.
            let sectors = Mask::NONE;
            self.release(buf, Access { write, sectors });
            return false;
        }
        table.copy(buf.id, access, bio);
        let first = state.is_ahead() && buf.state.take_ahead();
        dev.daemons.trace(Event::Getblk {
            block,
            write,
            hit: true,
        });
        if let Some((tally, unlogged)) = log.tallies.get_mut(usize::from(dev.id.0)) {
            log.tallied |= 1 << dev.id.0;
            let hits = if write {
                &mut tally.writes
            } else {
                &mut tally.reads
            };
            *hits = hits.wrapping_add(1);
            tally.ahead = tally.ahead.wrapping_add(first.into());
            if !logs {
                count_use(buf, first, || {
                    dev.clock.0.load(Relaxed).wrapping_add(*unlogged)
                });
                *unlogged = unlogged.wrapping_add(1);
            }
        }
        let id = buf.id;
        self.release(buf, access);
        if let Some(entry) = log.hits.get_mut(log.len).filter(|_| logs) {
            *entry = Hit { key, id, first };
            log.len += 1;
            if log.len == LOG_LEN {
                self.apply(log);
            }
        }
        true
    }

    /// Ends a write of one block that has no dirty buffer, with one hold of the cache's lock.
    #[inline(never)]
    fn write_last_block(
        &self,
        table: &Table<P>,
        dev: &Hitter<P>,
        bio: &mut P::Bio,
        store: &impl Store<P>,
    ) -> bool {
        let (size, extent) = (table.block_size, bio.extent());
        let block = size.block_of(extent.start);
        if size.block_of(extent.end - 1) != block {
            return false;
        }
        store.identify(bio);
        let flags = bio.flags();
        if flags.limited {
            return false;
        }
        let access = Access {
            write: true,
            sectors: size.mask(block, extent),
        };
        let claimed = self.core.lock().view(dev.id).and_then(|(mut cache, _)| {
            cache.set_payer(flags.payer);
            let claimed = cache.claim_for_write(block, access);
            cache.schedule();
            dev.publish_clock(&cache);
            claimed
        });
        // A resize gives the lanes a table before it puts any of its new buffers to use.
        let Some(buf) = claimed.and_then(|id| table.get(id)) else {
            return false;
        };
        table.copy(buf.id, access, bio);
        self.release(buf, access);
        true
    }

    #[inline(always)]
    fn release(&self, buf: Buf<'_>, access: Access) {
        if buf.state.release(access).is_wanted() {
            self.pass_on(buf.id);
        }
    }

    #[cold]
    fn pass_on(&self, id: BufId) {
        self.core.lock().pass_on(id);
    }

    /// Applies the other lanes' logs, unless the cache is crowded.
    fn catch_up(&self, mine: usize) {
        let others = self.lanes.others(mine);
        if others != 0 && !self.lanes.finds_crowd(others) {
            for (index, lane) in self.lanes.each(others) {
                self.close(index, lane);
            }
        }
    }

    /// Applies the logs that must come before a request that takes the lock.
    pub(super) fn apply_earlier_hits(&self, mine: usize) {
        self.catch_up(mine);
        for (_, lane) in self
            .lanes
            .each(self.lanes.pending.load(Relaxed) & (1 << mine))
        {
            self.apply(&mut lane.log.lock());
        }
    }

    /// Applies every log, so that the counters are exact.
    pub(super) fn apply_all_hits(&self) {
        for (index, lane) in self.lanes.each(self.lanes.pending.load(Relaxed)) {
            self.close(index, lane);
        }
    }

    fn close(&self, index: usize, lane: &Lane<P>) {
        let mut log = lane.log.lock();
        self.apply(&mut log);
        self.lanes.pending.fetch_and(!(1 << index), Relaxed);
    }

    #[inline(always)]
    fn apply(&self, log: &mut Log<P>) {
        if log.tallied != 0 {
            self.apply_tallied(log);
        }
    }

    fn apply_tallied(&self, log: &mut Log<P>) {
        let hits = log.hits.get(..take(&mut log.len)).unwrap_or_default();
        let mut core = self.core.lock();
        for index in bits(take(&mut log.tallied).into()) {
            let (id, tally) = (DevId(index as u8), log.tallies.get_mut(index).map(take));
            if let Some(((mut cache, _), (tally, unlogged))) = core.view(id).zip(tally) {
                cache.note_hits(hits.iter().filter(|hit| hit.key.dev() == id));
                cache.note_tally(tally, unlogged);
                cache.schedule();
            }
        }
    }
}

/// The indices of the bits that are set.
fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let index = (word != 0).then_some(word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        index
    })
}
