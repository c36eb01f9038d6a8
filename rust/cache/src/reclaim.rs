// SPDX-License-Identifier: GPL-2.0

//! Giving memory back without waiting for the store, and taking it again.
//!
//! Reclaim lowers the number of buffers as a shrink does, but keeps the table, the headers and the
//! history, so it allocates nothing. It evicts the coldest clean blocks, moves the others out of the
//! buffers that leave, and frees the data of each chunk that has become empty. A buffer that is in
//! use keeps its own chunk until a later call, and holds up no other.
//!
//! Calls of `reclaim`, `regrow` and `resize` must not overlap.

use core::ops::Range;

use super::{
    base::{
        limits::STRETCH,
        units::{BufId, DevId},
    },
    bio::{Common, Locked},
    buffer::{header::Headers, table::Table},
    cache::Core,
    parts::order::{place, Place},
    resize::MOVES,
    Cache, Chunk, Lock, NoMemory, Platform, Stat, CHUNK_BUFFERS, MAX_DEVICES, MIN_BUFFERS,
};

const CHUNK: u32 = CHUNK_BUFFERS as u32;
/// How many chunks are freed together.
const FREE_BATCH: usize = 32;

/// The running totals of the blocks for which a cache has had no room.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    evicted: u64,
    bypassed: u64,
    free: u32,
}

impl Demand {
    /// How many more buffers could have been used since an `earlier` reading.
    pub fn since(self, earlier: Self) -> u32 {
        // Requests go around a cache that is too small for them, and then evict nothing.
        let bypassed = self.bypassed.saturating_sub(earlier.bypassed);
        let evicted = self.evicted.saturating_sub(earlier.evicted);
        let blocks = evicted.saturating_add(bypassed.saturating_sub(self.free.into()));
        blocks.try_into().unwrap_or(u32::MAX)
    }
}

impl<P: Platform> Core<P> {
    fn total(&mut self, stat: Stat) -> u64 {
        (0..MAX_DEVICES as u8)
            .filter_map(|id| Some(self.view(DevId(id))?.0.stat(stat)))
            .fold(0, u64::wrapping_add)
    }

    /// The device with the most buffers, of those that have a clean one.
    fn richest(&mut self) -> Option<Locked<'_, P>> {
        let (_, id) = (0..MAX_DEVICES as u8)
            .filter_map(|id| Some((self.view(DevId(id))?.0.owned_if_any_clean()?, id)))
            .max()?;
        Some(self.view(DevId(id))?.0)
    }

    /// Frees buffers for the next few blocks that must move, and sets one aside. Returns `false`
    /// if no more can be freed.
    fn make_room(&mut self) -> bool {
        let mut possible = true;
        let mut budget = STRETCH;
        while possible && budget > 0 {
            let pool = &self.common.pool;
            let room = pool.free() + u32::from(pool.spare().is_some());
            let lacking = pool.excess().min(MOVES).saturating_sub(room);
            // An eviction lowers that by one at most, so this evicts no block in vain.
            let steps = lacking.min(budget);
            if steps == 0 {
                break;
            }
            budget -= steps;
            possible = self
                .richest()
                .is_some_and(|mut cache| (0..steps).all(|_| cache.yield_to_reclaim()));
        }
        let Common { table, pool, .. } = &mut self.common;
        // Before the scheduler runs, or a waiting miss would have it.
        pool.stock_spare(&**table);
        self.each_then_schedule(|_| ());
        possible
    }

    /// Tries to retire the next few of the `leaving` buffers. Returns whether to go on.
    fn vacate(&mut self, leaving: &mut Range<u32>) -> bool {
        let possible = self.make_room();
        let mut moves = 0;
        for _ in 0..STRETCH {
            let Common { table, pool, .. } = &mut self.common;
            if pool.excess() == 0 || leaving.start >= leaving.end {
                return false;
            }
            let id = BufId(leaving.start);
            if !is_retired(table, id) {
                if !pool.stock_spare(&**table) || moves == MOVES {
                    return possible || moves > 0;
                }
                self.pass_on(id);
                moves += 1;
            }
            leaving.start += 1;
        }
        true
    }
}

fn is_retired<P: Platform>(table: &Table<P>, id: BufId) -> bool {
    table.get(id).is_none_or(|buf| place(buf) == Place::Retired)
}

/// The first buffer of each chunk that starts within `buffers` and has memory, and that chunk.
fn chunks_with_data<P: Platform>(
    table: &Table<P>,
    buffers: Range<u32>,
) -> impl Iterator<Item = (u32, &P::Chunk)> {
    (buffers.start.next_multiple_of(CHUNK)..buffers.end)
        .step_by(CHUNK_BUFFERS)
        .filter_map(|first| Some((first, table.data(BufId(first))?.0)))
        .filter(|(_, chunk)| chunk.has_data())
}

impl<P: Platform> Cache<P> {
    /// How many buffers could be given up at once, if `floor` must stay.
    pub fn reclaimable(&self, floor: u32) -> u32 {
        let mut core = self.core.lock();
        let clean = core.total(Stat::BuffersClean) as u32;
        let pool = &core.common.pool;
        let idle = (clean + pool.free()).saturating_sub(pool.excess());
        let floor = floor.clamp(MIN_BUFFERS, pool.capacity().max(MIN_BUFFERS));
        let least = floor.max(pool.nbuf().saturating_sub(idle));
        pool.nbuf().saturating_sub(least.next_multiple_of(CHUNK))
    }

    /// Gives up `count` buffers, rounded up to whole chunks, or as many as are
    /// [`reclaimable`](Cache::reclaimable). Returns the bytes that it has freed, with those that
    /// earlier calls had to leave. It neither allocates nor waits for the store.
    pub fn reclaim(&self, count: u32, floor: u32) -> u64 {
        let before = self.present();
        let wanted = before.saturating_sub(count) / CHUNK * CHUNK;
        if count > 0 {
            let nbuf = wanted.max(before - self.reclaimable(floor));
            self.set_nbuf(nbuf..before, nbuf);
        }
        let (table, beyond) = {
            let Common { table, pool, .. } = &self.core.lock().common;
            (table.clone(), pool.beyond())
        };
        if beyond.is_empty() {
            return 0;
        }
        for (first, _) in chunks_with_data(&table, beyond.clone()) {
            let mut leaving = first..first + CHUNK;
            self.in_stretches(|core| core.vacate(&mut leaving));
        }
        self.core.lock().return_spare();
        self.make_reserves();
        self.core
            .lock()
            .each_then_schedule(|cache| cache.note_reclaim());
        u64::from(self.free_empty_chunks(&table, beyond)) * self.chunk_bytes() as u64
    }

    /// Returns how many there were.
    fn free_empty_chunks(&self, table: &Table<P>, beyond: Range<u32>) -> u32 {
        let (mut freed, mut end_of_data) = (0, beyond.start);
        let mut empty = chunks_with_data(table, beyond).filter(|&(first, _)| {
            let _core = self.core.lock();
            let is_empty = (first..first + CHUNK).all(|index| is_retired(table, BufId(index)));
            if !is_empty {
                end_of_data = first + CHUNK;
            }
            is_empty
        });
        loop {
            let batch: [_; FREE_BATCH] = core::array::from_fn(|_| Some(empty.next()?.1));
            let count = batch.iter().flatten().count() as u32;
            if count == 0 {
                break;
            }
            P::Chunk::free_data(&batch);
            freed += count;
        }
        drop(empty);
        self.core.lock().common.pool.set_end_of_data(end_of_data);
        freed
    }

    fn chunk_bytes(&self) -> usize {
        CHUNK_BUFFERS * self.block_size().bytes() as usize
    }

    /// Allocates what one call of [`Cache::regrow`] takes. This may overlap anything.
    pub fn new_data(&self) -> Result<<P::Chunk as Chunk>::Data, NoMemory> {
        P::Chunk::new_data(self.chunk_bytes())
    }

    /// Brings back one chunk of the buffers that were reclaimed, if there is one.
    pub fn regrow(&self, data: <P::Chunk as Chunk>::Data) {
        let (before, table) = (self.present(), self.core.lock().common.table.clone());
        let nbuf = self.nbuf().min(before + CHUNK);
        if let Some((chunk, _)) = table.data(BufId(before)).filter(|_| nbuf > before) {
            chunk.restore_data(data);
            self.set_nbuf(before..nbuf, nbuf);
        }
    }

    /// What calls for [`Cache::regrow`].
    pub fn demand(&self) -> Demand {
        let mut core = self.core.lock();
        Demand {
            evicted: core.total(Stat::Evictions),
            bypassed: core.total(Stat::Bypassed),
            free: core.common.pool.free(),
        }
    }
}
