// SPDX-License-Identifier: GPL-2.0

//! Requests that go around the cache in pages that the store cannot take.
//!
//! A device takes data at any address, in pieces of any length, because it copies. A disk or a
//! direct file takes only aligned addresses, and can split a request to fit its limits only between
//! whole sectors. So such a request is copied through aligned memory.

use kernel::{new_mutex, prelude::*, sync::Mutex};

use crate::sys::{
    block::io::Io,
    mm::{memory::Memory, segments::Segments},
};

#[pin_data]
pub(super) struct Bounce {
    alignment: u32,
    /// For when no memory can be had, and requests must take turns.
    #[pin]
    reserve: Mutex<Memory>,
}

impl Bounce {
    pub(super) fn new(alignment: u32) -> Result<Pin<KBox<Self>>> {
        let reserve = Memory::new(Segments::MAX_BYTES)?;
        KBox::pin_init(
            pin_init!(Self { alignment, reserve <- new_mutex!(reserve) }),
            GFP_KERNEL,
        )
    }

    #[inline]
    pub(super) fn is_needed(&self, io: &mut Io) -> bool {
        !io.is_aligned(self.alignment)
    }

    /// Does a read or write at byte `at`, with calls of `transfer` that are each told their own.
    pub(super) fn transfer(
        &self,
        io: &mut Io,
        at: u64,
        transfer: impl Fn(&mut Segments<'_>, u64) -> Result,
    ) -> Result {
        let part = |segments: &mut Segments<'_>, offset| transfer(segments, at + offset);
        match Memory::new(Segments::MAX_BYTES.min(io.desc().extent.bytes() as usize)) {
            Ok(memory) => io.bounce(&memory, part),
            Err(_) => io.bounce(&self.reserve.lock(), part),
        }
    }
}
