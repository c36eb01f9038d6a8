// SPDX-License-Identifier: GPL-2.0

//! Requests from above.

use core::{mem::ManuallyDrop, ptr::null_mut};

use kernel::{bindings, prelude::*};

use super::{cgroup::Cgroup, cursor::BvecCursor, md::is_below_md};
use crate::{
    cache::{Extent, Flags, Op, Payer},
    sys::{helpers::*, mm::memory::Memory, system::jiffies},
};

const OP_MASK: u32 = (1 << bindings::REQ_OP_BITS) - 1;
pub(super) const REQ_PREFLUSH: u32 = 1 << bindings::req_flag_bits___REQ_PREFLUSH;
pub(super) const REQ_SWAP: u32 = 1 << bindings::req_flag_bits___REQ_SWAP;
/// It is charged to its cgroup but never held back for that, as others may be waiting for it.
pub(super) const REQ_META: u32 = 1 << bindings::req_flag_bits___REQ_META;
pub(super) const REQ_NOWAIT: u32 = 1 << bindings::req_flag_bits___REQ_NOWAIT;
const REQ_RAHEAD: u32 = 1 << bindings::req_flag_bits___REQ_RAHEAD;
pub(super) const REQ_FUA: u32 = 1 << bindings::req_flag_bits___REQ_FUA;
/// Marks [`Flags::unheard`] in a bio of our own, which has no device.
pub(super) const REQ_UNHEARD: u32 = 1 << bindings::req_flag_bits___REQ_DRV;
/// Someone waits for a write that has any of these.
const REQ_AWAITED: u32 =
    1 << bindings::req_flag_bits___REQ_SYNC | REQ_FUA | REQ_PREFLUSH | REQ_SWAP;
const SECTOR_SHIFT: u32 = bindings::SECTOR_SHIFT;

/// The block layer's code for an operation. It never sends the two that are private to drivers.
pub(super) fn code(op: Op) -> u32 {
    match op {
        Op::Read => bindings::req_op_REQ_OP_READ,
        Op::Write => bindings::req_op_REQ_OP_WRITE,
        Op::Discard => bindings::req_op_REQ_OP_DISCARD,
        Op::Zero => bindings::req_op_REQ_OP_WRITE_ZEROES,
        Op::Drop => bindings::req_op_REQ_OP_DRV_IN,
        Op::Abandon => bindings::req_op_REQ_OP_DRV_OUT,
    }
}

/// Whether `queue/write_cache` says "write through", after which the block layer sends no flushes.
///
/// # Safety
///
/// `bdev` must be valid or null.
#[inline(always)]
unsafe fn withholds_flushes(bdev: *mut bindings::block_device) -> bool {
    // SAFETY: A device's queue outlives it.
    let flags = || unsafe { (&raw const (*(*bdev).bd_queue).limits.flags).read_volatile() };
    !bdev.is_null() && flags() & V6BLK_BLK_FLAG_WRITE_CACHE_DISABLED != 0
}

/// Gives the first `bytes` of a longer write, and submits the rest again. Gives any other bio back, and
/// null if the bio has been ended.
///
/// # Safety
///
/// The caller must be `submit_bio`, and `raw` its argument.
#[cold]
pub(super) unsafe fn split_write(raw: *mut bindings::bio, bytes: u32) -> *mut bindings::bio {
    // SAFETY: The bio is ours, and its disk has a set of bios for splitting.
    unsafe {
        if (*raw).bi_opf & OP_MASK != code(Op::Write) {
            return raw;
        }
        // A split can sleep.
        if (*raw).bi_opf & REQ_NOWAIT != 0 {
            (*raw).bi_status = bindings::errno_to_blk_status(EAGAIN.to_errno());
            bindings::bio_endio(raw);
            return null_mut();
        }
        let set = &raw mut (*(*(*raw).bi_bdev).bd_disk).bio_split;
        bindings::bio_submit_split_bioset(raw, bytes >> SECTOR_SHIFT, set)
    }
}

/// When a bio's I/O accounting began: the low bits of `jiffies` above its first byte, and in bit 0
/// whether it began at all. Small enough to stay in the bio while it is on a [`BioList`].
#[derive(Clone, Copy)]
struct AcctStart(u32);

impl AcctStart {
    const NONE: Self = Self(0);

    /// # Safety
    ///
    /// `bio` must be valid and have a device.
    unsafe fn start(bio: *mut bindings::bio) -> Self {
        // SAFETY: By the caller's promise.
        Self(((unsafe { bindings::bio_start_io_acct(bio) } as u32) << 8) | 1)
    }

    /// # Safety
    ///
    /// `bio` must be valid, and be the one that the stamp was made for.
    #[inline]
    unsafe fn end(self, bio: *mut bindings::bio, sectors: u32) {
        if self.0 != Self::NONE.0 {
            let now = jiffies();
            let began =
                now.wrapping_sub(((now as u32) << 8 | 1).wrapping_sub(self.0) as usize >> 8);
            // SAFETY: By the caller's promise.
            unsafe {
                bindings::bdev_end_io_acct((*bio).bi_bdev, (*bio).bi_opf & OP_MASK, sectors, began)
            };
        }
    }
}

/// A request that has yet to end. Dropping it ends it with an error.
///
/// # Invariants
///
/// `raw` is a valid bio that this value alone may end. `cursor` is in its data, at `extent.start`.
pub(crate) struct Bio {
    raw: *mut bindings::bio,
    cursor: BvecCursor,
    extent: Extent,
    op: Op,
    flags: Flags,
    stamp: AcctStart,
}

// SAFETY: A bio may be worked on and ended by any thread.
unsafe impl Send for Bio {}

impl Bio {
    /// Takes a bio from the block layer, or ends it if it is of a kind that was not advertised or
    /// is not aligned to the disk's sectors.
    ///
    /// # Safety
    ///
    /// The caller must be `submit_bio`, and `raw` its argument.
    #[inline]
    pub(super) unsafe fn submitted(raw: *mut bindings::bio) -> Option<Self> {
        // SAFETY: A submitted bio is ours to end, and its disk's queue has been entered.
        unsafe {
            let limits = &raw const (*(*(*raw).bi_bdev).bd_queue).limits;
            let counted = (&raw const (*limits).features).read_volatile() & V6BLK_BLK_FEAT_IO_STAT;
            let stamp = if counted != 0 {
                AcctStart::start(raw)
            } else {
                AcctStart::NONE
            };
            let bio = Self::new(raw, stamp)?;
            let bytes = (bio.extent.start << SECTOR_SHIFT) as u32 | (*raw).bi_iter.bi_size;
            let aligned = bytes & (*limits).logical_block_size.wrapping_sub(1) == 0;
            (aligned || (*raw).bi_iter.bi_size == 0).then_some(bio)
        }
    }

    /// # Safety
    ///
    /// `raw` must be a valid bio that the caller may end, and `stamp` must be its own.
    #[inline(always)]
    unsafe fn new(raw: *mut bindings::bio, stamp: AcctStart) -> Option<Self> {
        // SAFETY: The bio is valid.
        let (opf, iter, bdev) = unsafe { ((*raw).bi_opf, (*raw).bi_iter, (*raw).bi_bdev) };
        // SAFETY: As above.
        let priority = unsafe { (*raw).bi_ioprio };
        let ops = [
            Op::Read,
            Op::Write,
            Op::Discard,
            Op::Zero,
            Op::Drop,
            Op::Abandon,
        ];
        let op = ops.into_iter().find(|&op| code(op) == opf & OP_MASK);
        let start = iter.bi_sector;
        // INVARIANT: By the caller's promise. Only reads and writes have data.
        let bio = Self {
            raw,
            cursor: match op {
                // SAFETY: It is a valid read or write.
                Some(Op::Read | Op::Write) => unsafe { BvecCursor::new(raw) },
                _ => BvecCursor::EMPTY,
            },
            extent: Extent {
                start,
                end: start.saturating_add((iter.bi_size >> SECTOR_SHIFT).into()),
            },
            op: op.unwrap_or(Op::Read),
            flags: Flags {
                preflush: opf & REQ_PREFLUSH != 0,
                fua: opf & REQ_FUA != 0,
                // SAFETY: A bio's device is open.
                undelayed: op == Some(Op::Write) && unsafe { is_below_md(bdev) },
                unheard: bdev.is_null() && opf & REQ_UNHEARD != 0,
                background: op == Some(Op::Write) && opf & REQ_AWAITED == 0,
                swap: opf & REQ_SWAP != 0,
                priority,
                reader: 0,
                payer: Payer::NOBODY,
                limited: false,
                // SAFETY: A bio's device outlives it.
                postflush: op != Some(Op::Read) && unsafe { withholds_flushes(bdev) },
            },
            stamp,
        };
        op.and(Some(bio))
    }

    /// Takes a bio that has no device.
    ///
    /// # Safety
    ///
    /// `raw` must be a valid bio that the caller may end.
    pub(super) unsafe fn own(raw: *mut bindings::bio) -> Option<Self> {
        // SAFETY: By the caller's promise.
        unsafe { Self::new(raw, AcctStart::NONE) }
    }

    #[inline]
    pub(crate) fn op(&self) -> Op {
        self.op
    }

    #[inline]
    pub(crate) fn flags(&self) -> Flags {
        self.flags
    }

    /// Who made it, unless that is the root.
    #[inline]
    pub(crate) fn cgroup(&self) -> Option<Cgroup> {
        // SAFETY: By the type's invariants.
        unsafe { Cgroup::of(self.raw) }
    }

    /// Whether it is a write that no controller would hold back, since others may wait for it.
    pub(crate) fn is_metadata_write(&self) -> bool {
        // SAFETY: By the type's invariants.
        self.op() == Op::Write && unsafe { (*self.raw).bi_opf } & REQ_META != 0
    }

    /// Notes the submitter of a read that the page cache or a filesystem makes. Call it in that task.
    #[inline]
    pub(crate) fn note_reader(&mut self) {
        // SAFETY: By the type's invariants.
        if self.op == Op::Read && unsafe { (*self.raw).bi_opf } & (REQ_RAHEAD | REQ_META) != 0 {
            self.flags.reader = (kernel::current!().pid() as u16).max(1);
        }
    }

    pub(crate) fn set_payer(&mut self, payer: Payer, limited: bool) {
        (self.flags.payer, self.flags.limited) = (payer, limited);
    }

    /// The sectors that have not been copied yet.
    #[inline]
    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// Copies the next `len` bytes, a whole number of sectors, to or from `memory`. Without
    /// that, the bio fails.
    #[inline]
    pub(crate) fn copy(&mut self, memory: Option<&Memory>, offset: usize, len: usize) {
        match memory.and_then(|memory| memory.at(offset, len)) {
            // SAFETY: The bio has not ended, and `at` has checked the bounds. Only `Io`s are made
            // of a `Memory`'s pages, and a stacked device copies those to other buffers.
            Some(address) => unsafe { self.cursor.copy(self.op == Op::Write, address, len) },
            // SAFETY: The bio is ours.
            None => unsafe {
                (*self.raw).bi_status = bindings::errno_to_blk_status(EIO.to_errno())
            },
        }
        self.extent.start = self.extent.start.saturating_add(len as u64 >> SECTOR_SHIFT);
    }

    /// Passes over the next `len` bytes, a whole number of sectors.
    pub(crate) fn skip(&mut self, len: usize) {
        // SAFETY: The bio has not ended.
        unsafe { self.cursor.advance(len, |_, _, _| ()) };
        self.extent.start = self.extent.start.saturating_add(len as u64 >> SECTOR_SHIFT);
    }

    /// Gives a function that copies out the next bytes of a write, and leaves the bio as it is.
    pub(crate) fn peek(&self) -> impl FnMut(&mut [u8]) + '_ {
        let mut cursor = self.cursor.clone();
        // SAFETY: The bio is borrowed, so it cannot end. It is only read, and a slice that is
        // borrowed exclusively is no part of it.
        move |bytes| unsafe { cursor.copy(true, bytes.as_mut_ptr(), bytes.len()) }
    }

    /// Makes it a plain write.
    pub(crate) fn forget_flush(&mut self) {
        let flags = &mut self.flags;
        [flags.preflush, flags.fua, flags.postflush, flags.undelayed] = [false; 4];
        // SAFETY: The bio is ours. A `BioList` takes its flags from there.
        unsafe { (*self.raw).bi_opf &= !(REQ_PREFLUSH | REQ_FUA) };
    }

    /// The bio, and how many of its bytes have been copied.
    pub(super) fn raw(&self) -> (*mut bindings::bio, u32) {
        // SAFETY: The bio is valid.
        let first = unsafe { (*self.raw).bi_iter.bi_sector };
        let copied = self.extent.start.min(self.extent.end).saturating_sub(first);
        (self.raw, (copied as u32) << SECTOR_SHIFT)
    }

    #[inline]
    pub(crate) fn end(self, result: Result) {
        // SAFETY: It is not used again.
        unsafe { ManuallyDrop::new(self).finish(result) };
    }

    /// # Safety
    ///
    /// `self` must not be used, or dropped, afterwards.
    #[inline]
    unsafe fn finish(&mut self, result: Result) {
        // SAFETY: By the type's invariants the bio is ours to end, and this is the only time.
        unsafe {
            if let Err(error) = result {
                (*self.raw).bi_status = bindings::errno_to_blk_status(error.to_errno());
                // As dm does. Some stores show only when they are asked that they cannot.
                let (lacked, bdev) = (-(bindings::EOPNOTSUPP as c_int), (*self.raw).bi_bdev);
                if self.op == Op::Zero && error.to_errno() == lacked && !bdev.is_null() {
                    v6blk_disable_write_zeroes(bdev);
                }
            }
            self.stamp
                .end(self.raw, (*self.raw).bi_iter.bi_size >> SECTOR_SHIFT);
            bindings::bio_endio(self.raw);
        }
    }
}

impl Drop for Bio {
    fn drop(&mut self) {
        // SAFETY: This is its last use.
        unsafe { self.finish(Err(EIO)) };
    }
}

// The bits of a cookie that an `AcctStart` leaves free.
const LIMITED: u32 = 0b10;
const PAYER_SHIFT: u32 = 2;
const PAYER: u32 = 0b1111_1100;

/// A queue of bios, linked through themselves.
///
/// # Invariants
///
/// It owns the bios from `first` to `last` along `bi_next`, each with its stamp and payer in
/// `bi_cookie`, which only polled bios use. Both ends are null if there is none.
pub(crate) struct BioList {
    first: *mut bindings::bio,
    last: *mut bindings::bio,
}

// SAFETY: As for `Bio`.
unsafe impl Send for BioList {}

impl Default for BioList {
    fn default() -> Self {
        Self {
            first: null_mut(),
            last: null_mut(),
        }
    }
}

impl BioList {
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_null()
    }

    pub(crate) fn push(&mut self, bio: Bio) {
        let bio = ManuallyDrop::new(bio);
        let ((raw, copied), mut stamp) = (bio.raw(), bio.stamp);
        // SAFETY: The bio is ours, and `last` is too unless it is null.
        unsafe {
            // Only the bio itself is kept, so what has been copied is split off as done.
            if copied > 0 {
                if stamp.0 != AcctStart::NONE.0 {
                    stamp.end(raw, copied >> SECTOR_SHIFT);
                    stamp = AcctStart::start(raw);
                }
                bindings::__bio_advance(raw, copied);
            }
            (*raw).__bindgen_anon_1.bi_cookie = stamp.0
                | (u32::from(bio.flags.payer.0) << PAYER_SHIFT) & PAYER
                | if bio.flags.limited { LIMITED } else { 0 };
            (*raw).bi_next = null_mut();
            match self.last.as_mut() {
                Some(last) => last.bi_next = raw,
                None => self.first = raw,
            }
        }
        self.last = raw;
    }

    pub(crate) fn pop(&mut self) -> Option<Bio> {
        let raw = Some(self.first).filter(|raw| !raw.is_null())?;
        // SAFETY: By the type's invariants the bio is ours and has its stamp.
        unsafe {
            self.first = core::mem::replace(&mut (*raw).bi_next, null_mut());
            if self.first.is_null() {
                self.last = null_mut();
            }
            let cookie = (*raw).__bindgen_anon_1.bi_cookie;
            let mut bio = Bio::new(raw, AcctStart(cookie & !(PAYER | LIMITED)))?;
            bio.set_payer(Payer(cookie as u8 >> PAYER_SHIFT), cookie & LIMITED != 0);
            Some(bio)
        }
    }
}
