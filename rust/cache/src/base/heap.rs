// SPDX-License-Identifier: GPL-2.0

//! Arrays that are allocated once, which is all that most of the cache needs of its platform.

use core::ops::DerefMut;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// A source of arrays. Every platform is one.
pub(crate) trait Heap {
    type Slice<T>: DerefMut<Target = [T]>;

    fn slice<T>(len: usize, element: impl FnMut() -> T) -> Result<Self::Slice<T>, NoMemory>;
}

#[cfg(test)]
pub(crate) struct TestHeap;

#[cfg(test)]
impl Heap for TestHeap {
    type Slice<T> = Vec<T>;

    fn slice<T>(len: usize, element: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        Ok(core::iter::repeat_with(element).take(len).collect())
    }
}
