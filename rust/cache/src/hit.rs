// SPDX-License-Identifier: GPL-2.0

//! The hit path, which writes to nothing that another CPU uses but the buffer itself.
//!
//! Each CPU has a *lane*: a reference to the table, and a log of its hits. The counters and the
//! order of replacement learn of those when the log is applied, under the cache's lock.
//!
//! A lone submitter must see exact LRU even as it moves between CPUs. So before it uses one lane,
//! or the locked side, it applies the other logs. That would be ruinous for submitters that really
//! run at once; but then one soon finds another in the middle of a hit, and declares the cache
//! *crowded*. For a short while each keeps to its own log, and the order is off by at most a log's
//! length for each CPU.

use core::sync::atomic::Ordering::Relaxed;

use super::{
    base::{
        atomic::{AtomicBool, AtomicU64},
        limits::COPY_BATCH,
        units::{BufId, DevId, Key, Mask},
    },
    buffer::{state::Access, table::Table},
    Bio, Cache, Daemons, Event, Lock, LockClass, NoMemory, Op, Platform,
};

/// One for each bit of `Lanes::pending`. More CPUs share them.
const MAX_LANES: usize = 64;
const LOG_LEN: usize = 56;
const CROWDED_MS: u64 = 20;

#[derive(Clone, Copy)]
struct Hit {
    key: Key,
    id: BufId,
    write: bool,
}

struct Log<P: Platform> {
    table: P::Shared<Table<P>>,
    len: usize,
    hits: [Hit; LOG_LEN],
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
                write: false,
            };
            let log = Log {
                table: table.clone(),
                len: 0,
                hits: [unused; LOG_LEN],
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

    /// The lanes whose bits are set in `bits`.
    fn each(&self, mut bits: u64) -> impl Iterator<Item = (usize, &Lane<P>)> {
        core::iter::from_fn(move || {
            let index = bits.trailing_zeros() as usize;
            bits &= bits.wrapping_sub(1);
            Some((index, self.lanes.get(index)?))
        })
    }
}

impl<P: Platform> Cache<P> {
    /// Copies a bio's blocks for as long as they hit. Returns whether that was all of them. If not,
    /// it has applied the earlier hits.
    pub(super) fn hit(
        &self,
        mine: usize,
        dev: DevId,
        tracer: &P::Daemons,
        bio: &mut P::Bio,
    ) -> bool {
        let Some(lane) = self.lanes.lanes.get(mine) else {
            return false;
        };
        self.catch_up(mine);
        lane.active.store(true, Relaxed);
        let mut hitting = true;
        while hitting && !bio.extent().is_empty() {
            let mut log = lane.log.lock();
            if self.lanes.pending.load(Relaxed) & (1 << mine) == 0 {
                self.lanes.pending.fetch_or(1 << mine, Relaxed);
            }
            for _ in 0..COPY_BATCH {
                hitting = self.hit_block(&mut log, dev, tracer, bio);
                if !hitting || bio.extent().is_empty() {
                    break;
                }
            }
            if !hitting {
                self.apply(&mut log);
            }
        }
        lane.active.store(false, Relaxed);
        hitting
    }

    fn hit_block(
        &self,
        log: &mut Log<P>,
        dev: DevId,
        tracer: &P::Daemons,
        bio: &mut P::Bio,
    ) -> bool {
        let table = &*log.table;
        let (extent, write) = (bio.extent(), bio.op() == Op::Write);
        let block = table.block_size.block_of(extent.start);
        let key = Key::new(dev, block);
        let mut access = Access {
            write,
            sectors: table.block_size.mask(block, extent),
        };

        let Some(buf) = table.guess(key).filter(|buf| buf.state.try_hit(access)) else {
            return false;
        };
        let hit = buf.key() == key;
        if hit {
            table.copy(buf.id, access, bio);
        } else {
            // It was given to another block between the look-up and the hold.
            access.sectors = Mask::NONE;
        }
        let id = buf.id;
        if buf.state.release(access).is_wanted() {
            self.core.lock().pass_on(id);
        }

        if let Some(entry) = log.hits.get_mut(log.len).filter(|_| hit) {
            tracer.trace(Event::Getblk { block, write, hit });
            *entry = Hit { key, id, write };
            log.len += 1;
            if log.len == LOG_LEN {
                self.apply(log);
            }
        }
        hit
    }

    /// Applies the other lanes' logs, unless the cache is crowded.
    fn catch_up(&self, mine: usize) {
        let lanes = &self.lanes;
        let others = lanes.pending.load(Relaxed) & !(1 << mine);
        if others == 0 || P::now_ms() < lanes.crowded_until_ms.load(Relaxed) {
            return;
        }
        for (index, lane) in lanes.each(others) {
            if lane.active.load(Relaxed) {
                lanes
                    .crowded_until_ms
                    .store(P::now_ms() + CROWDED_MS, Relaxed);
                return;
            }
            self.close(index, lane);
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

    fn apply(&self, log: &mut Log<P>) {
        let Some(hits @ [_, ..]) = log.hits.get(..core::mem::take(&mut log.len)) else {
            return;
        };
        let mut core = self.core.lock();
        for hits in hits.chunk_by(|a, b| a.key.dev() == b.key.dev()) {
            let dev = hits.first().map_or(Key::NONE, |hit| hit.key).dev();
            if let Some((mut cache, _)) = core.view(dev) {
                for hit in hits {
                    cache.note_hit(hit.id, hit.key, hit.write);
                }
                cache.schedule();
            }
        }
    }
}
