// SPDX-License-Identifier: GPL-2.0

//! Shows `loom` each use of a buffer's sectors.
//!
//! In the kernel those are plain memory. A CPU such as arm64 shows a copy the bytes of the one before
//! only if a release and an acquire lie between them, and `loom` fails a run in which none do.

#[cfg(loom)]
use loom::cell::UnsafeCell;

/// `loom` does not see the mutex, so that orders nothing.
#[cfg(loom)]
pub struct Uses(std::sync::Mutex<Vec<UnsafeCell<()>>>);

#[cfg(loom)]
impl Uses {
    pub fn new(sectors: usize) -> Self {
        let cells = (0..sectors).map(|_| UnsafeCell::new(()));
        Self(Vec::from_iter(cells).into())
    }

    pub fn note(&self, first: usize, sectors: usize, writes: bool) {
        for cell in &self.0.lock().unwrap()[first..][..sectors] {
            if writes {
                cell.with_mut(|_| ());
            } else {
                cell.with(|_| ());
            }
        }
    }
}

#[cfg(not(loom))]
pub struct Uses;

#[cfg(not(loom))]
impl Uses {
    pub fn new(_sectors: usize) -> Self {
        Self
    }

    pub fn note(&self, _first: usize, _sectors: usize, _writes: bool) {}
}
