// SPDX-License-Identifier: GPL-2.0

//! The most hits that a cache could have, if it knew the future (Belady, 1966).
//!
//! Like the real one, it gives every block that is asked for a buffer.

use std::collections::{BinaryHeap, HashMap};

/// For each look-up, the index of the next one of its block, or `NEVER`.
pub struct Future(Vec<u64>);

const NEVER: u64 = u64::MAX;

impl Future {
    pub fn of(mut blocks: Vec<u64>) -> Self {
        let mut next = HashMap::new();
        for (index, block) in blocks.iter_mut().enumerate().rev() {
            *block = next.insert(*block, index as u64).unwrap_or(NEVER);
        }
        Self(blocks)
    }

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
        for nbuf in [1, 4, 15, 100] {
            assert_eq!(
                Future::of(blocks.clone()).hits(nbuf),
                by_searching_ahead(&blocks, nbuf as usize)
            );
        }
    }
}
