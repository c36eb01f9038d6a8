// SPDX-License-Identifier: GPL-2.0

//! The hit ratio that LRU would have at other sizes, by SHARDS (Waldspurger and others, 2015).
//!
//! Blocks whose hash is below a threshold are a uniform sample, and an LRU cache of `r * n` entries
//! that sees a sample of rate `r` behaves like a cache of `n` that sees everything. One LRU list,
//! cut into a segment for each size, simulates all the sizes at once. It only watches: nothing
//! that the cache does depends on it.

use super::base::{
    heap::{Heap, NoMemory},
    list::{Guarded, List, TwoWay, NIL},
    units::Key,
};

/// The sizes that are estimated, in thousandths of the present one.
pub const CURVE_SIZES: [u32; 13] = [
    125, 175, 250, 350, 500, 700, 1000, 1400, 2000, 2800, 4000, 5600, 8000,
];
const POINTS: usize = CURVE_SIZES.len();
const LARGEST: u64 = 8;

/// The entries of the simulated cache. The rate is chosen to make that the largest size.
const SAMPLES: u32 = 1 << 15;
/// The threshold at which every block is sampled.
const EVERY_BLOCK: u64 = 1 << 32;

struct Sample {
    key: Key,
    link: TwoWay,
    /// The next sample in the same bucket.
    chain: Guarded,
    /// The first sample in the bucket with this index.
    bucket: Guarded,
    segment: Guarded,
}

/// Look-ups, and how many of them would have hit at each of [`CURVE_SIZES`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    /// The look-ups.
    pub lookups: u64,
    /// The hits.
    pub hits: [u64; POINTS],
}

pub(crate) struct Curve<H: Heap> {
    samples: H::Slice<Sample>,
    /// How many of them have been used.
    used: u32,
    /// Segment `i` has what the `i`th size holds and the one before it does not.
    segments: [List; POINTS],
    limits: [u32; POINTS],
    threshold: u64,
    lookups: u64,
    sampled: u64,
    /// The sampled look-ups that were found in each segment.
    found: [u64; POINTS],
}

impl<H: Heap> Curve<H> {
    pub(crate) fn new(nbuf: u32) -> Result<Self, NoMemory> {
        let samples = H::slice(SAMPLES as usize, || {
            let bucket = Guarded::default();
            bucket.set(NIL);
            let (link, chain, segment) = Default::default();
            Sample {
                key: Key::NONE,
                link,
                chain,
                bucket,
                segment,
            }
        })?;
        let largest = u64::from(nbuf) * LARGEST;
        let entries = largest.min(SAMPLES.into());
        let mut below = 0;
        let limits = CURVE_SIZES.map(|size| {
            let total = (entries * u64::from(size) / (LARGEST * 1000)) as u32;
            total - core::mem::replace(&mut below, total)
        });
        Ok(Self {
            samples,
            used: 0,
            segments: [List::default(); POINTS],
            limits,
            threshold: (EVERY_BLOCK * entries).checked_div(largest).unwrap_or(0),
            lookups: 0,
            sampled: 0,
            found: [0; POINTS],
        })
    }

    /// Zeroes the counts. Like the cache, the simulation keeps its blocks.
    pub(crate) fn reset(&mut self) {
        (self.lookups, self.sampled, self.found) = (0, 0, [0; POINTS]);
    }

    #[inline(always)]
    pub(crate) fn record(&mut self, key: Key) {
        self.lookups = self.lookups.wrapping_add(1);
        let hash = key.scramble();
        if hash >> 32 < self.threshold {
            self.record_sample(key, hash);
        }
    }

    #[inline(never)] // Its callers are hot, and it is off by default.
    fn record_sample(&mut self, key: Key, hash: u64) -> Option<()> {
        self.sampled = self.sampled.wrapping_add(1);
        let index = self.link_to(key, hash)?.get();
        let Some(sample) = self.samples.get(index as usize) else {
            let index = self.recycle(key)?;
            return self.put_in_front(index);
        };
        let segment = sample.segment.get() as usize;
        let found = self.found.get_mut(segment)?;
        *found = found.wrapping_add(1);
        let links = |index: u32| Some(&self.samples.get(index as usize)?.link);
        let list = self.segments.get_mut(segment)?;
        if segment == 0 {
            list.renew(index, &sample.link, links);
            return Some(());
        }
        list.remove(&sample.link, links);
        self.put_in_front(index)
    }

    pub(crate) fn estimate(&self) -> Estimate {
        // Misses are scaled up rather than hits: whether a few very hot blocks fall in the sample
        // sways the hits a lot, and the misses hardly at all.
        let mut misses = self.sampled;
        let hits = self.found.map(|found| {
            misses = misses.saturating_sub(found);
            let threshold = self.threshold.max(1);
            let whole = (misses / threshold).saturating_mul(EVERY_BLOCK);
            let all = whole.saturating_add(misses % threshold * EVERY_BLOCK / threshold);
            self.lookups.saturating_sub(all)
        });
        Estimate {
            lookups: self.lookups,
            hits,
        }
    }

    fn sample(&self, index: u32) -> Option<&Sample> {
        self.samples.get(index as usize)
    }

    /// The link that points at the sample of `key`, or else the one that ends its chain.
    fn link_to(&self, key: Key, hash: u64) -> Option<&Guarded> {
        let mut link = &self.sample(hash as u32 % SAMPLES)?.bucket;
        while let Some(other) = self.sample(link.get()).filter(|sample| sample.key != key) {
            link = &other.chain;
        }
        Some(link)
    }

    /// Gives `key` an unused sample, or the oldest once the largest size is full.
    #[inline(never)]
    fn recycle(&mut self, key: Key) -> Option<u32> {
        let index = if self.used < self.limits.iter().sum() {
            self.used += 1;
            self.used - 1
        } else {
            let links = |index: u32| Some(&self.samples.get(index as usize)?.link);
            let index = self.segments.last_mut()?.pop_front(links)?;
            let oldest = self.sample(index)?;
            self.link_to(oldest.key, oldest.key.scramble())?
                .set(oldest.chain.get());
            index
        };
        self.sample(index)?.chain.set(NIL);
        self.link_to(key, key.scramble())?.set(index);
        self.samples.get_mut(index as usize)?.key = key;
        Some(index)
    }

    /// Makes a sample the most recent. Each segment that overflows passes its oldest on.
    fn put_in_front(&mut self, mut index: u32) -> Option<()> {
        let links = |index: u32| Some(&self.samples.get(index as usize)?.link);
        for (number, (segment, &limit)) in self.segments.iter_mut().zip(&self.limits).enumerate() {
            self.samples.get(index as usize)?.segment.set(number as u32);
            segment.push_back(index, links);
            if segment.len() <= limit {
                break;
            }
            index = segment.pop_front(links)?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

    #[test]
    fn a_loop_hits_at_the_sizes_that_hold_it_and_at_no_other() {
        let mut curve = Curve::<TestHeap>::new(1000).unwrap();
        (0..4500).for_each(|n| curve.record(Key(n % 1500)));
        let expected = CURVE_SIZES.map(|size| if size >= 1500 { 3000 } else { 0 });
        assert_eq!(curve.estimate().hits, expected);
    }
}
