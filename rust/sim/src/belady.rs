// SPDX-License-Identifier: GPL-2.0

//! The most hits that a cache could have, if it knew the future (Belady, 1966).
//!
//! Like the real one, it gives every block that is asked for a buffer.

use std::{
    collections::{BinaryHeap, HashMap},
    ops::Range,
};

/// The bytes that a full map asks for when it doubles, for each block that it has.
const DOUBLING: u64 = 40;

/// The blocks that have been looked up, for as long as there is memory for them.
pub struct Past<F> {
    blocks: Option<Vec<u64>>,
    /// Whether so many more bytes can be spared.
    fits: F,
}

impl<F: Fn(u64) -> bool> Past<F> {
    pub fn new(fits: F) -> Self {
        Self {
            blocks: Some(Vec::new()),
            fits,
        }
    }

    /// Returns whether all look-ups so far have been kept.
    pub fn extend(&mut self, more: Range<u64>) -> bool {
        self.blocks = self.blocks.take().and_then(|mut blocks| {
            let count = usize::try_from(more.end - more.start).ok()?;
            if blocks.capacity() - blocks.len() < count {
                let room = count.max(blocks.len() / 4).max(1 << 16);
                (self.fits)((room as u64).saturating_mul(8)).then_some(())?;
                blocks.try_reserve_exact(room).ok()?;
            }
            blocks.extend(more);
            Some(blocks)
        });
        self.blocks.is_some()
    }

    /// `None` if memory has run out.
    pub fn future(self) -> Option<Future> {
        let (mut blocks, mut next) = (self.blocks?, HashMap::new());
        for (index, block) in blocks.iter_mut().enumerate().rev() {
            if next.len() == next.capacity() {
                (self.fits)(next.len() as u64 * DOUBLING).then_some(())?;
                next.try_reserve(1).ok()?;
            }
            *block = next.insert(*block, index as u64).unwrap_or(NEVER);
        }
        drop(next);
        // `hits` takes a byte more for each look-up.
        (self.fits)(blocks.len() as u64).then_some(Future(blocks))
    }
}

/// For each look-up, the index of the next one of its block, or `NEVER`.
pub struct Future(Vec<u64>);

const NEVER: u64 = u64::MAX;

impl Future {
    /// The victim is the block whose next look-up is furthest off.
    pub fn hits(&self, nbuf: u32) -> u64 {
        // A buffer is known by its next look-up. Those that are past sink, and are cleared in bulk.
        let (mut buffers, mut will_hit) = (BinaryHeap::new(), vec![false; self.0.len()]);
        let (mut hits, mut free) = (0, nbuf);
        for (now, &next) in self.0.iter().enumerate() {
            if will_hit[now] {
                hits += 1;
            } else if free > 0 {
                free -= 1;
            } else if let Some(lost) = buffers
                .pop()
                .and_then(|next| will_hit.get_mut(next as usize))
            {
                *lost = false;
            }
            if buffers.len() > 2 * nbuf as usize {
                buffers.retain(|&next| next > now as u64);
            }
            buffers.push(next);
            will_hit
                .get_mut(next as usize)
                .into_iter()
                .for_each(|hit| *hit = true);
        }
        hits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_searching_ahead(blocks: &[u64], nbuf: usize) -> u64 {
        let (mut cached, mut hits) = (Vec::new(), 0);
        for (now, block) in blocks.iter().enumerate() {
            if cached.contains(block) {
                hits += 1;
                continue;
            }
            if cached.len() == nbuf {
                let distance = |block| blocks[now..].iter().position(|later| later == block);
                let victim =
                    (0..nbuf).max_by_key(|&at| distance(&cached[at]).unwrap_or(usize::MAX));
                cached.swap_remove(victim.unwrap());
            }
            cached.push(*block);
        }
        hits
    }

    #[test]
    fn it_agrees_with_the_definition() {
        let mut rng = fastrand::Rng::with_seed(1);
        let blocks: Vec<_> = (0..2000).map(|_| rng.u64(..10) * rng.u64(..10)).collect();
        let mut past = Past::new(|_| true);
        blocks
            .iter()
            .for_each(|&block| assert!(past.extend(block..block + 1)));
        let future = past.future().unwrap();
        for nbuf in [1, 4, 15, 100] {
            assert_eq!(
                future.hits(nbuf),
                by_searching_ahead(&blocks, nbuf as usize)
            );
        }
    }

    #[test]
    fn it_gives_up_on_too_many_look_ups_or_too_many_blocks() {
        for (times, blocks, fits) in [(60, 1000, true), (1, 1 << 40, false), (1, 60_000, false)] {
            let mut past = Past::new(|bytes| bytes < 1 << 20);
            let is_kept = (0..times).all(|_| past.extend(0..blocks));
            assert_eq!(is_kept, blocks < 1 << 40);
            assert_eq!(past.future().is_some(), fits, "{times} times {blocks}");
        }
    }
}
