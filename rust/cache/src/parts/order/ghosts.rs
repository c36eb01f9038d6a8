// SPDX-License-Identifier: GPL-2.0

//! When recently evicted blocks were last used, in eight bytes a buffer.
//!
//! An entry is a short fingerprint and a coarse time. Being wrong costs a misplaced buffer and no
//! more: about one block in a thousand is mistaken for another.

use super::base::{
    heap::{Heap, NoMemory},
    units::Key,
};

const WAYS: usize = 4;
const TIME_BITS: u32 = 20;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;

pub(crate) struct Ghosts<H: Heap> {
    /// Each set has its newest entry first, and 0 for none.
    sets: H::Slice<[u32; WAYS]>,
    /// The low bits of the clock that an entry leaves out.
    coarseness: u32,
}

impl<H: Heap> Ghosts<H> {
    /// Room for twice as many blocks as the cache holds.
    pub(crate) fn new(nbuf: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            sets: H::slice((nbuf as usize * 2).div_ceil(WAYS), || [0; WAYS])?,
            coarseness: (nbuf >> 8).checked_ilog2().unwrap_or(0).min(32 - TIME_BITS),
        })
    }

    /// The set of `key`, and its fingerprint, which is never 0.
    fn locate(&mut self, key: Key) -> Option<(&mut [u32; WAYS], u32)> {
        let hash = key.scramble();
        let index = ((hash >> 32) * self.sets.len() as u64) >> 32;
        let fingerprint = (hash as u32 >> TIME_BITS).max(1);
        Some((self.sets.get_mut(index as usize)?, fingerprint))
    }

    pub(super) fn put(&mut self, key: Key, used_at: u32) {
        let time = (used_at >> self.coarseness) & TIME_MASK;
        if let Some((set, fingerprint)) = self.locate(key) {
            // Shift the others down as far as the first gap, or else off the end.
            let mut entry = (fingerprint << TIME_BITS) | time;
            for way in set {
                entry = core::mem::replace(way, entry);
                if entry == 0 {
                    break;
                }
            }
        }
    }

    /// Forgets `key`, and says how long before `clock` it was last used.
    pub(super) fn take(&mut self, key: Key, clock: u32) -> Option<u32> {
        let coarseness = self.coarseness;
        let (set, fingerprint) = self.locate(key)?;
        let way = set
            .iter_mut()
            .find(|way| **way >> TIME_BITS == fingerprint)?;
        let time = core::mem::take(way);
        Some(((clock >> coarseness).wrapping_sub(time) & TIME_MASK) << coarseness)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

    #[test]
    fn an_entry_gives_its_age_once() {
        let mut ghosts = Ghosts::<TestHeap>::new(100).unwrap();
        ghosts.put(Key(7), 1000);
        assert_eq!(ghosts.take(Key(8), 1200), None);
        assert_eq!(ghosts.take(Key(7), 1200), Some(200));
        assert_eq!(ghosts.take(Key(7), 1200), None);
    }
}
