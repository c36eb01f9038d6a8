// SPDX-License-Identifier: GPL-2.0

//! Copying sectors.

use super::helpers::*;

const SECTOR_WORDS: usize = 64;

/// Copies `len` bytes.
///
/// On a CPU with fast string moves `memcpy` is one instruction, and nothing is faster. On any other,
/// emulators among them, it is a loop over 32 bytes, of which a third is spent on the loop. Whole
/// sectors need no such care.
///
/// # Safety
///
/// Both must be valid for `len` bytes, and must not overlap.
#[inline(always)]
pub(super) unsafe fn copy_bytes(from: *const u8, to: *mut u8, len: usize) {
    let odd =
        (from.addr() | to.addr()) % size_of::<u64>() + len % (SECTOR_WORDS * size_of::<u64>());
    // SAFETY: By the caller's promise. For words, both are aligned and end with a whole sector.
    unsafe {
        if odd != 0 || v6blk_has_fast_string_moves() {
            core::ptr::copy_nonoverlapping(from, to, len);
        } else {
            copy_sectors(from.cast(), to.cast(), to.add(len).cast());
        }
    }
}

/// # Safety
///
/// As for [`copy_bytes`], up to `end`, which must be a whole number of sectors after `to`.
#[inline(never)]
unsafe fn copy_sectors(mut from: *const u64, mut to: *mut u64, end: *mut u64) {
    while to < end {
        // SAFETY: A whole sector is left. The accesses are volatile only so that the compiler does
        // not turn the loop back into `memcpy`.
        unsafe {
            // Short loops, which it unrolls.
            for start in (0..SECTOR_WORDS).step_by(16) {
                for word in 0..16 {
                    to.add(start)
                        .add(word)
                        .write_volatile(from.add(start).add(word).read_volatile());
                }
            }
            (from, to) = (from.add(SECTOR_WORDS), to.add(SECTOR_WORDS));
        }
    }
}
