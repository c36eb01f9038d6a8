// SPDX-License-Identifier: GPL-2.0

//! Where streams are expected to go on: a hash table that grows with the cache, and forgets.

use super::base::heap::{Heap, NoMemory};

const WAYS: usize = 4;
const BUFFERS_A_SET: usize = 64;
const FEWEST_SETS: usize = 512;
/// Trails this many blocks apart, or fewer, are in the same set or the next.
pub(super) const REACH: u64 = 64;

/// What is known of a stream, left at a place that it has yet to reach.
#[derive(Clone, Copy, Default)]
pub(super) struct Trail {
    /// Its device, direction and kind.
    pub(super) lane: u32,
    /// In blocks, counted in its own direction.
    pub(super) place: u64,
    /// How many blocks it will have gone when it gets there. 0 for no trail.
    pub(super) length: u32,
    /// How many blocks past `place` have been read ahead.
    pub(super) lead: u32,
    /// How sure it is that this is a stream.
    pub(super) score: u8,
    /// The low bits of its device's count of requests when it left this.
    pub(super) request: u16,
    /// The period in which its first request was counted as a stranger.
    pub(super) stranger: Option<u8>,
}

pub(crate) struct Trails<H: Heap>(H::Slice<[Trail; WAYS]>);

impl<H: Heap> Trails<H> {
    pub(crate) fn new(nbuf: u32) -> Result<Self, NoMemory> {
        let sets = (nbuf as usize / BUFFERS_A_SET).max(FEWEST_SETS);
        H::slice(sets, Default::default).map(Self)
    }

    #[inline(always)]
    fn set(&mut self, lane: u32, place: u64) -> Option<&mut [Trail; WAYS]> {
        let hash = ((place / REACH) ^ (u64::from(lane) << 24)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let index = ((hash >> 32) * self.0.len() as u64) >> 32;
        self.0.get_mut(index as usize)
    }

    /// Removes the longest trail of `lane` that is in the set of `place` and passes both tests. The
    /// first is quick, and a random request seldom gets past it.
    #[inline(always)]
    pub(super) fn take(
        &mut self,
        lane: u32,
        place: u64,
        may_fit: impl Fn(&Trail) -> bool,
        fits: impl Fn(&Trail) -> bool,
    ) -> Option<Trail> {
        let set = self
            .set(lane, place)
            .filter(|set| set.iter().any(&may_fit))?;
        take_longest(set, |trail| {
            trail.lane == lane && may_fit(trail) && fits(trail)
        })
    }

    /// Adds a trail in an empty place, or else in that of the oldest. Noise goes before any stream.
    pub(super) fn put(&mut self, trail: Trail) {
        let Some(set) = self.set(trail.lane, trail.place) else {
            return;
        };
        let youth = |old: &Trail| u32::from(!trail.request.wrapping_sub(old.request));
        let worth = |old: &Trail| 1 + youth(old) + (u32::from(old.score > 0) << 16);
        let least = set
            .iter_mut()
            .min_by_key(|old| if old.length > 0 { worth(old) } else { 0 });
        least.into_iter().for_each(|way| *way = trail);
    }
}

#[inline(never)]
fn take_longest(set: &mut [Trail; WAYS], test: impl Fn(&Trail) -> bool) -> Option<Trail> {
    let mut ways = set.iter_mut();
    let fits = |trail: &&mut Trail| trail.length > 0 && test(trail);
    let first = ways.find(fits)?;
    let longer = ways.filter(|other| other.length > first.length && fits(other));
    let way = longer.max_by_key(|trail| trail.length).unwrap_or(first);
    Some(core::mem::take(way))
}
