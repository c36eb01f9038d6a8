// SPDX-License-Identifier: GPL-2.0

//! A set of bytes, kept as ranges.

use core::ops::Range;

use kernel::{alloc::flags::__GFP_NOWARN, prelude::*};

/// In ascending order. None is empty, and no two overlap.
#[derive(Default)]
pub(super) struct Ranges(KVVec<Range<u64>>);

impl Ranges {
    /// The index of the first that ends after `position`.
    fn after(&self, position: u64) -> usize {
        self.0.partition_point(|range| range.end <= position)
    }

    pub(super) fn overlaps(&self, bytes: &Range<u64>) -> bool {
        let next = self.0.get(self.after(bytes.start));
        next.is_some_and(|next| next.start < bytes.end)
    }

    /// Makes `bytes` members, or takes them out. Without memory it changes nothing.
    pub(super) fn set(&mut self, bytes: Range<u64>, member: bool) -> Result {
        self.0.reserve(2, GFP_KERNEL | __GFP_NOWARN)?;
        let (index, mut hull) = (self.after(bytes.start), bytes.clone());
        while self.overlaps(&bytes) {
            let old = self.0.remove(index)?;
            hull = hull.start.min(old.start)..hull.end.max(old.end);
        }
        let kept = match member {
            true => [hull, 0..0],
            false => [bytes.end..hull.end, hull.start..bytes.start],
        };
        for range in kept.into_iter().filter(|range| !range.is_empty()) {
            self.0.insert_within_capacity(index, range)?;
        }
        Ok(())
    }
}
