// SPDX-License-Identifier: GPL-2.0

//! Where a device has no dirty buffer, for those who do not have the cache's lock.
//!
//! The device is cut into stripes, which share a fixed number of counts. So it may take clean
//! blocks for dirty ones, and never the reverse.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::base::{
    atomic::AtomicU32,
    heap::{Heap, NoMemory},
    units::Block,
};

const COUNTS: usize = if cfg!(loom) { 1 } else { 4096 };
pub(crate) const STRIPE_BLOCKS: u64 = 256;

pub(crate) struct Stripes<H: Heap>(H::Slice<AtomicU32>);

impl<H: Heap> Stripes<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        H::slice(COUNTS, AtomicU32::default).map(Self)
    }

    #[inline(always)]
    fn count(&self, block: Block) -> Option<&AtomicU32> {
        self.0.get((block.0 / STRIPE_BLOCKS) as usize % COUNTS)
    }

    /// Counts a buffer that has become dirty, or with -1 clean. Needs the lock.
    #[inline(always)]
    pub(crate) fn add(&self, block: Block, buffers: i32) {
        if let Some(count) = self.count(block) {
            count.store(count.load(Relaxed).wrapping_add_signed(buffers), Release);
        }
    }

    /// Whether the store has every write to the stripe of `block` that has ended.
    pub(crate) fn is_clean(&self, block: Block) -> bool {
        self.count(block)
            .is_some_and(|count| count.load(Acquire) == 0)
    }

    /// The sum of the counts of a device whose blocks come before `end`.
    #[cfg(feature = "audit")]
    pub(crate) fn total(&self, end: Block) -> u32 {
        let counts = self.0.iter().take(end.0.div_ceil(STRIPE_BLOCKS) as usize);
        counts.map(|count| count.load(Relaxed)).sum()
    }
}
