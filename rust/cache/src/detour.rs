// SPDX-License-Identifier: GPL-2.0

//! Detours: read misses that go to the store without the cache's lock, because it is saturated.
//!
//! Once submitters find the lock taken more often than not, more of them make no more misses. A
//! CPU that has seen this sends its next few misses around the cache, and then tries again. The
//! others go on filling the cache as fast as the lock lets them. All this happens only while `hit`
//! finds the cache crowded, so a lone submitter never takes a detour, whoever else has the lock.
//!
//! A detour is right if no block of the read is dirty, which `parts::stripes` knows. It is eager,
//! and if it fails in any way the read starts again on the locked side.

use core::{
    mem::replace,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use super::{
    base::{atomic::AtomicBool, limits::DETOURS, stats::Counters},
    hit::Apart,
    parts::stripes::{Stripes, STRIPE_BLOCKS},
    Bio, BlockSize, Errno, Extent, Lock, LockClass, NoMemory, Outcome, Platform, Stat,
};

/// The lock is saturated once a CPU has found it taken this much more often than free.
const SATURATED: u32 = if cfg!(loom) { 0 } else { 16 };
/// It then takes so many detours, after which half as much evidence will do.
const CREDIT: u32 = 128;

/// What one CPU has seen of the lock. Two tasks that race here only lose a count.
#[derive(Default)]
struct Strain {
    taken: AtomicU32,
    credit: AtomicU32,
}

/// Tells when a cache's lock is saturated.
pub(super) struct Congestion<P: Platform>(P::Array<Apart<Strain>>);

impl<P: Platform> Congestion<P> {
    pub(super) fn new(lanes: usize) -> Result<Self, NoMemory> {
        P::array(lanes, |_| Ok(Apart(Strain::default()))).map(Self)
    }

    /// Notes a read miss in a crowded cache, and says whether it should leave `lock` alone.
    #[inline(never)]
    pub(super) fn turns_away<T>(&self, mine: usize, lock: &impl Lock<T>) -> bool {
        let Some(Apart(strain)) = self.0.get(mine) else {
            return false;
        };
        let (taken, credit) = match (strain.taken.load(Relaxed), strain.credit.load(Relaxed)) {
            (taken, credit @ 1..) => (taken, credit - 1),
            (taken, _) if !lock.is_locked() => (taken.saturating_sub(1), 0),
            (SATURATED, _) => (SATURATED / 2, CREDIT),
            (taken, _) => (taken + 1, 0),
        };
        strain.taken.store(taken, Relaxed);
        strain.credit.store(credit, Relaxed);
        credit > 0
    }
}

enum Slot<B> {
    /// Vacant, or its bio is with a thread.
    Empty,
    Waiting(B),
    /// The store has answered while its thread was still handing it over.
    Answered(Outcome),
}

struct Lane<P: Platform> {
    /// Each with the time when it began.
    slots: P::Array<(Slot<P::Bio>, u64)>,
    /// A bit for each slot that is in use.
    used: u64,
    counters: Counters,
}

impl<P: Platform> Unpin for Lane<P> {}

/// A device's detours. Each is known by its index.
pub(super) struct Detours<P: Platform> {
    lanes: P::Array<Apart<P::Lock<Lane<P>>>>,
    dirty: P::Shared<Stripes<P>>,
    size: BlockSize,
    /// It is read under a lane's lock, so none begins after [`Detours::is_idle`] has seen that lane.
    paused: AtomicBool,
}

impl<P: Platform> Detours<P> {
    pub(super) fn new(
        lanes: usize,
        size: BlockSize,
        dirty: P::Shared<Stripes<P>>,
    ) -> Result<Self, NoMemory> {
        let lane = |_| {
            let lane = Lane {
                slots: P::array(DETOURS, |_| Ok((Slot::Empty, 0)))?,
                used: 0,
                counters: Counters::default(),
            };
            P::lock(LockClass::Detour, lane).map(Apart)
        };
        Ok(Self {
            lanes: P::array(lanes, lane)?,
            dirty,
            size,
            paused: AtomicBool::new(false),
        })
    }

    /// Begins one for a read of `extent`, if that can be done.
    pub(super) fn begin(&self, mine: usize, extent: Extent) -> Option<usize> {
        let blocks = [extent.start, extent.end.checked_sub(1)?].map(|at| self.size.block_of(at));
        let (now, mut lane) = (P::now_ns(), self.lanes.get(mine)?.0.lock());
        // In this order: a store's replacement makes buffers dirty before the pause ends.
        let may = !self.paused.load(Acquire)
            && self.size.blocks_in(extent) <= STRIPE_BLOCKS
            && blocks.iter().all(|&block| self.dirty.is_clean(block));
        let slot = may.then_some(lane.used.trailing_ones() as usize)?;
        lane.slots.get_mut(slot)?.1 = now;
        lane.used |= 1 << slot;
        Some(mine * DETOURS + slot)
    }

    /// Keeps a bio that the store has been handed, unless that has answered already.
    pub(super) fn put(&self, index: usize, bio: P::Bio) -> Option<(P::Bio, Outcome)> {
        self.meet(index, Slot::Waiting(bio))
    }

    /// Gives the bio that the store has answered, unless its thread still has it.
    pub(super) fn answer(&self, index: usize, outcome: Outcome) -> Option<(P::Bio, Outcome)> {
        self.meet(index, Slot::Answered(outcome))
    }

    /// Whoever comes second carries on. A detour that has failed must then be [ended](Self::end).
    fn meet(&self, index: usize, comer: Slot<P::Bio>) -> Option<(P::Bio, Outcome)> {
        let mut lane = self.lanes.get(index / DETOURS)?.0.lock();
        let (slot, began_ns) = lane.slots.get_mut(index % DETOURS)?;
        let (bio, outcome) = match (replace(slot, Slot::Empty), comer) {
            (Slot::Waiting(bio), Slot::Answered(outcome))
            | (Slot::Answered(outcome), Slot::Waiting(bio)) => (bio, outcome),
            (_, first) => {
                *slot = first;
                return None;
            }
        };
        let (began_ns, extent) = (*began_ns, bio.extent());
        match outcome {
            Ok(()) => {
                lane.used &= !(1 << (index % DETOURS));
                let counters = &mut lane.counters;
                counters.add(Stat::Bypassed, self.size.blocks_in(extent));
                counters.add(Stat::BackingReads, 1);
                counters.add(Stat::BackingReadBytes, extent.bytes());
                counters.add(Stat::ReadWaits, 1);
                counters.add(
                    Stat::ReadWaitUs,
                    P::now_ns().saturating_sub(began_ns) / 1000,
                );
            }
            Err(Errno::AGAIN) => (),
            Err(_) => lane.counters.add(Stat::ReadErrors, 1),
        }
        Some((bio, outcome))
    }

    /// Frees the slot of one that failed, once the locked side has its bio.
    pub(super) fn end(&self, index: usize) {
        if let Some(Apart(lane)) = self.lanes.get(index / DETOURS) {
            lane.lock().used &= !(1 << (index % DETOURS));
        }
    }

    pub(super) fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Release);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.lanes.iter().all(|lane| lane.0.lock().used == 0)
    }

    /// Their part of a counter.
    pub(super) fn stat(&self, stat: Stat) -> u64 {
        let parts = self
            .lanes
            .iter()
            .map(|lane| lane.0.lock().counters.get(stat));
        parts.fold(0, u64::wrapping_add)
    }

    pub(super) fn reset_stats(&self) {
        for lane in self.lanes.iter() {
            lane.0.lock().counters = Counters::default();
        }
    }
}
