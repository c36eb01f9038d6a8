// SPDX-License-Identifier: GPL-2.0

//! A batch of blocks to be written, which come out in ascending order.
//!
//! It holds numbers, not buffers, so a block may be clean or gone by the time that it comes out.
//!
//! It is a binary heap. `core`'s sort recurses and can panic, and neither suits a kernel.

use super::base::{
    heap::{Heap, NoMemory},
    units::Block,
};

/// The most blocks in a batch.
pub(crate) const CAPACITY: usize = 512;

pub(crate) struct Batch<H: Heap> {
    /// Each of the first `len` is no greater than those at twice its index plus 1 and plus 2.
    heap: H::Slice<Block>,
    len: usize,
}

impl<H: Heap> Batch<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        let heap = H::slice(CAPACITY, Block::default)?;
        Ok(Self { heap, len: 0 })
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Replaces the batch with up to [`CAPACITY`] of `blocks`, and returns their number.
    ///
    /// A block that directly follows the one before is mostly left out, as it will travel with it.
    pub(crate) fn fill(&mut self, blocks: impl Iterator<Item = Block>) -> u32 {
        let (mut taken, mut following) = (0, None);
        self.len = 0;
        for block in blocks.take(CAPACITY) {
            let follows = following.replace(block.next()) == Some(block) && block.0 % 32 != 0;
            if let Some(entry) = self.heap.get_mut(self.len).filter(|_| !follows) {
                *entry = block;
                self.len += 1;
            }
            taken += 1;
        }
        for index in (0..self.len / 2).rev() {
            self.sink(index);
        }
        taken
    }

    pub(crate) fn pop(&mut self) -> Option<Block> {
        let lowest = self.at(0)?;
        *self.heap.first_mut()? = self.at(self.len - 1)?;
        self.len -= 1;
        self.sink(0);
        Some(lowest)
    }

    fn at(&self, index: usize) -> Option<Block> {
        self.heap.get(..self.len)?.get(index).copied()
    }

    fn sink(&mut self, mut index: usize) -> Option<()> {
        let heap = self.heap.get_mut(..self.len)?;
        let sinking = *heap.get(index)?;
        while let Some(&left) = heap.get(2 * index + 1) {
            let (lower, child) = match heap.get(2 * index + 2) {
                Some(&right) if right < left => (right, 2 * index + 2),
                _ => (left, 2 * index + 1),
            };
            if sinking <= lower {
                break;
            }
            *heap.get_mut(index)? = lower;
            index = child;
        }
        *heap.get_mut(index)? = sinking;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

    #[test]
    fn as_many_as_fit_come_out_in_order() {
        let mut batch = Batch::<TestHeap>::new().unwrap();
        let blocks = (0..600).map(|n| Block(n * 389 % 601));
        assert_eq!(batch.fill(blocks.clone()), 512);
        let mut expected: Vec<_> = blocks.take(512).collect();
        expected.sort();
        assert!(core::iter::from_fn(|| batch.pop()).eq(expected));
    }
}
