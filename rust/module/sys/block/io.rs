// SPDX-License-Identifier: GPL-2.0

//! Requests to a backing store.
//!
//! Each is a bio, whatever the store. A disk is sent it as it is, and the others use its list of
//! pages. Bios come from a pool with a reserve, so write-back needs no free memory.

use core::{
    mem::ManuallyDrop,
    ptr::{null_mut, NonNull},
};

use kernel::{
    bindings,
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    sync::{Arc, SetOnce},
    types::Opaque,
};

use super::{
    bio::{code, Bio, REQ_FUA, REQ_META, REQ_NOWAIT, REQ_PREFLUSH, REQ_SWAP},
    cgroup::Cgroup,
    cursor::BvecCursor,
};
use crate::{
    cache::{Context, Extent, Op, Payer, Tag},
    sys::{
        helpers::*,
        mm::{memory::Memory, segments::Segments},
        task::{
            context::is_roomy_thread,
            gate::Gate,
            workqueue::{with_noio, Queue},
        },
    },
};

/// Someone waits for every write, so the disk's write-back throttling must let it pass.
pub(super) const REQ_URGENT: u32 =
    (1 << bindings::req_flag_bits___REQ_SYNC) | (1 << bindings::req_flag_bits___REQ_IDLE);
const REQ_NOUNMAP: u32 = 1 << bindings::req_flag_bits___REQ_NOUNMAP;
/// Set on a bio that has been subject to an `io.max`, whether or not it had to wait.
const BIO_THROTTLED: u16 = 1 << bindings::BIO_BPS_THROTTLED;
/// How many requests can always be had.
const RESERVE: u32 = 2;

/// What a request is for.
#[derive(Clone, Copy)]
pub(crate) struct IoDesc {
    pub(crate) tag: Tag,
    /// `None` for a flush.
    pub(crate) op: Option<Op>,
    pub(crate) extent: Extent,
    /// Starting it must not sleep, for memory or for room in a disk's queue.
    pub(crate) eager: bool,
    /// A disk must make the write durable. Other stores are flushed instead.
    pub(crate) fua: bool,
    pub(crate) priority: u16,
    pub(crate) payer: Payer,
    /// Once a disk has answered: whether the payer has an `io.max` there, in this direction.
    pub(crate) limited: Option<bool>,
}

impl IoDesc {
    /// For the next sectors of `bio`, which are `extent`.
    pub(crate) fn forward(tag: Tag, bio: &Bio, extent: Extent) -> Self {
        Self {
            tag,
            op: Some(bio.op()),
            extent,
            eager: tag.is_eager(),
            fua: bio.op() == Op::Write && bio.flags().fua,
            priority: bio.flags().priority,
            payer: bio.flags().payer,
            limited: None,
        }
    }

    fn gfp(self) -> bindings::gfp_t {
        if self.eager {
            bindings::GFP_NOWAIT
        } else {
            V6BLK_GFP_NOIO
        }
    }

    /// The block layer's operation and flags.
    fn opf(self) -> u32 {
        let opf = match self.op {
            None => code(Op::Write) | REQ_URGENT | REQ_PREFLUSH,
            Some(Op::Write) => code(Op::Write) | REQ_URGENT,
            Some(op) => code(op),
        };
        opf | if self.fua { REQ_FUA } else { 0 } | if self.eager { REQ_NOWAIT } else { 0 }
    }
}

/// The owner of a [`IoPool`].
pub(crate) trait IoOwner: Send + Sync + 'static {
    /// Carries out a deferred request. It may sleep, and several run at once.
    fn execute(&self, io: &mut Io) -> Result;
    /// Hears that a request has ended, in a thread or in a soft interrupt.
    fn done(&self, desc: IoDesc, result: Result, context: Context);
}

/// What precedes each of a pool's bios in memory.
#[repr(C)]
struct FrontPad {
    work: bindings::work_struct,
    pool: *const IoPool,
    desc: IoDesc,
    /// The request from above whose pages it uses, or null if it has references of its own.
    origin: *mut bindings::bio,
    cgroup: Option<Cgroup>,
    /// The thread that sent it to a disk.
    submitter: *mut bindings::task_struct,
}

/// A device's requests to its store.
///
/// # Invariants
///
/// Each `Io` has entered `users`, which is open between `open` and the guard's drop. While it is
/// open or has a user, the pool is alive and `owner` is set, and points to a live one.
#[pin_data(PinnedDrop)]
pub(crate) struct IoPool {
    #[pin]
    set: Opaque<bindings::bio_set>,
    queue: Queue,
    owner: SetOnce<NonNull<dyn IoOwner>>,
    users: Gate,
}

// SAFETY: A `bio_set` has its own locks and belongs to no thread, and the owner is `Sync`.
unsafe impl Send for IoPool {}
// SAFETY: As above.
unsafe impl Sync for IoPool {}

impl IoPool {
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        // A filesystem may wait for work of its own that has no rescuer, as XFS does when it is
        // full. That cannot be helped, and `__WQ_LEGACY` keeps it from being reported as our bug.
        let flags = bindings::wq_flags_WQ_UNBOUND
            | bindings::wq_flags_WQ_MEM_RECLAIM
            | bindings::wq_flags___WQ_LEGACY;
        let queue = Queue::new(name, flags)?;
        let (pad, flags) = (
            size_of::<FrontPad>() as u32,
            bindings::BIOSET_NEED_BVECS as c_int,
        );
        let pool = try_pin_init!(Self {
            // SAFETY: The slot is valid for writing and stays in place. `bioset_init` wants it
            // zeroed, and cleans up after its own failure.
            set <- Opaque::try_ffi_init(|set: *mut bindings::bio_set| unsafe {
                set.write_bytes(0, 1);
                to_result(bindings::bioset_init(set, RESERVE, pad, flags))
            }),
            queue,
            owner: SetOnce::new(),
            users: Gate::new_closed(),
        });
        Arc::pin_init(pool, GFP_KERNEL)
    }

    /// Gives out requests for `owner` until the guard is dropped. A pool can be opened once.
    pub(crate) fn open(self: Arc<Self>, owner: Arc<dyn IoOwner>) -> Result<IoPoolGuard> {
        // INVARIANT: The guard keeps both until it has closed `users`.
        if !self.owner.populate(NonNull::from(&*owner)) {
            return Err(EBUSY);
        }
        self.users.open();
        Ok(IoPoolGuard {
            pool: self,
            _owner: owner,
        })
    }

    /// # Safety
    ///
    /// The caller must count in `users` for as long as it has the owner.
    #[inline]
    unsafe fn owner(&self) -> &dyn IoOwner {
        // SAFETY: By the type's invariants.
        unsafe { self.owner.as_ref().unwrap_unchecked().as_ref() }
    }

    /// Makes a request of the bio that `allocate` takes from the set.
    fn make(
        &self,
        desc: IoDesc,
        origin: *mut bindings::bio,
        allocate: impl FnOnce(*mut bindings::bio_set) -> *mut bindings::bio,
    ) -> Result<Io> {
        if !self.users.enter() {
            return Err(ENOMEM);
        }
        let raw = allocate(self.set.get());
        if raw.is_null() {
            self.users.leave();
            return Err(ENOMEM);
        }
        let head = FrontPad {
            work: Default::default(),
            pool: self,
            desc,
            origin,
            cgroup: None,
            submitter: null_mut(),
        };
        // SAFETY: The set leaves room for a `FrontPad` before each bio, and nobody else has this one.
        unsafe {
            Io::front_pad(raw).write(head);
            (*raw).bi_ioprio = desc.priority;
        }
        // INVARIANT: Just established.
        Ok(Io { raw })
    }

    /// A flush, or a read or write to which `segments` pieces of memory can be added.
    pub(crate) fn request(&self, desc: IoDesc, segments: u32) -> Result<Io> {
        let segments = segments.min(bindings::BIO_MAX_VECS) as u16;
        // SAFETY: The set is initialised, and has vectors for up to `BIO_MAX_VECS` segments.
        self.make(desc, null_mut(), |set| unsafe {
            bindings::bio_alloc_bioset(null_mut(), segments, desc.opf(), desc.gfp(), set)
        })
    }

    /// The next sectors of `bio`, as many as `desc` has. `bio` cannot complete before they end.
    pub(crate) fn forward(&self, desc: IoDesc, bio: &Bio) -> Result<Io> {
        let (origin, copied) = bio.raw();
        // SAFETY: `origin` is valid, the clone is ours, and `copied` is within both. The extra
        // completion that `origin` now needs comes from `finish`.
        self.make(desc, origin, |set| unsafe {
            let raw = bindings::bio_alloc_clone(null_mut(), origin, desc.gfp(), set);
            if !raw.is_null() {
                (*raw).bi_opf = desc.opf() | ((*raw).bi_opf & (REQ_SWAP | REQ_META | REQ_NOUNMAP));
                // That was for our disk, and would exempt it from the store's limit.
                (*raw).bi_flags &= !BIO_THROTTLED;
                bindings::__bio_advance(raw, copied);
                let size = &mut (*raw).bi_iter.bi_size;
                *size = u64::from(*size).min(desc.extent.bytes()) as u32;
                v6blk_bio_inc_remaining(origin);
            }
            raw
        })
    }
}

#[pinned_drop]
impl PinnedDrop for IoPool {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is initialised, and by the type's invariants has no bio out.
        unsafe { bindings::bioset_exit(self.set.get()) };
    }
}

/// Closes a [`IoPool`] when dropped, and waits for its requests.
pub(crate) struct IoPoolGuard {
    pool: Arc<IoPool>,
    _owner: Arc<dyn IoOwner>,
}

impl Drop for IoPoolGuard {
    fn drop(&mut self) {
        self.pool.users.close();
    }
}

/// A request that has yet to end. Dropping it ends it with an error.
///
/// # Invariants
///
/// `raw` is a pool's bio that this value owns. Its `FrontPad` is initialised and it counts in `users`.
/// It has a reference to the page of each segment that was added to it.
pub(crate) struct Io {
    raw: *mut bindings::bio,
}

// SAFETY: A bio may be worked on and ended by any thread, and the owner is `Sync`.
unsafe impl Send for Io {}

impl Io {
    fn front_pad(raw: *mut bindings::bio) -> *mut FrontPad {
        raw.cast::<FrontPad>().wrapping_sub(1)
    }

    pub(crate) fn desc(&self) -> IoDesc {
        // SAFETY: By the type's invariants.
        unsafe { (*Self::front_pad(self.raw)).desc }
    }

    /// Whether a zeroing must leave the sectors allocated.
    pub(crate) fn no_unmap(&self) -> bool {
        // SAFETY: By the type's invariants.
        unsafe { (*self.raw).bi_opf & REQ_NOUNMAP != 0 }
    }

    /// Has `cgroup` pay for it. The write of buffers is not held back on that account.
    pub(crate) fn charge_to(&mut self, cgroup: Cgroup) {
        // SAFETY: By the type's invariants.
        unsafe {
            let head = Self::front_pad(self.raw);
            (*head).cgroup = Some(cgroup);
            if (*head).origin.is_null() && (*head).desc.op == Some(Op::Write) {
                (*self.raw).bi_opf |= REQ_META;
            }
        }
    }

    fn cgroup(&self) -> Option<&Cgroup> {
        // SAFETY: By the type's invariants.
        unsafe { (*Self::front_pad(self.raw)).cgroup.as_ref() }
    }

    pub(in crate::sys) fn is_charged(&self) -> bool {
        self.cgroup().is_some()
    }

    /// Whether a disk's controllers may make it wait for its cgroup's turn.
    #[inline]
    pub(crate) fn can_be_held_back(&self) -> bool {
        // SAFETY: By the type's invariants.
        self.is_charged() && unsafe { (*self.raw).bi_opf } & (REQ_META | REQ_SWAP) == 0
    }

    /// Appends `len` bytes of `memory`.
    pub(crate) fn add(&mut self, memory: &Memory, mut offset: usize, mut len: usize) -> Result {
        // SAFETY: The bio is ours and has not been submitted.
        let bio = unsafe { &mut *self.raw };
        while len > 0 {
            let piece = memory.bvec_at(offset, len).ok_or(EINVAL)?;
            let last = bio
                .bi_vcnt
                .checked_sub(1)
                // SAFETY: A bio has `bi_vcnt` segments.
                .map(|last| unsafe { &mut *bio.bi_io_vec.add(last.into()) });
            match last {
                Some(last)
                    if last.bv_page == piece.bv_page
                        && last.bv_offset + last.bv_len == piece.bv_offset =>
                {
                    last.bv_len += piece.bv_len;
                    bio.bi_iter.bi_size += piece.bv_len;
                }
                // SAFETY: There is room, and `memory` keeps the page until the reference is taken.
                _ if bio.bi_vcnt < bio.bi_max_vecs => unsafe {
                    v6blk_get_page(piece.bv_page);
                    bindings::__bio_add_page(bio, piece.bv_page, piece.bv_len, piece.bv_offset);
                },
                _ => return Err(E2BIG),
            }
            offset += piece.bv_len as usize;
            len -= piece.bv_len as usize;
        }
        Ok(())
    }

    /// Appends `len` bytes of new pages, which are freed with it. It waits for no memory.
    pub(crate) fn add_scratch(&mut self, mut len: usize) -> Result {
        // SAFETY: The bio is ours and has not been submitted.
        let bio = unsafe { &mut *self.raw };
        while len > 0 {
            if bio.bi_vcnt == bio.bi_max_vecs {
                return Err(E2BIG);
            }
            let piece = len.min(PAGE_SIZE);
            // SAFETY: There is room, and the page's reference goes to the bio.
            unsafe {
                let page = bindings::alloc_pages(bindings::GFP_NOWAIT, 0);
                if page.is_null() {
                    return Err(EAGAIN);
                }
                bindings::__bio_add_page(bio, page, piece as u32, 0);
            }
            len -= piece;
        }
        Ok(())
    }

    /// The start of its data, which is valid until it ends, and whether it is a write.
    pub(in crate::sys) fn data(&mut self) -> (BvecCursor, bool) {
        match self.desc().op {
            Some(op @ (Op::Read | Op::Write)) => {
                // SAFETY: It is a valid read or write.
                (unsafe { BvecCursor::new(self.raw) }, op == Op::Write)
            }
            _ => (BvecCursor::EMPTY, false),
        }
    }

    /// Whether the address and length of every piece of its data are multiples of `alignment`, a
    /// power of two. Those of buffers are, so only a request from above is looked at.
    #[inline]
    pub(crate) fn is_aligned(&mut self, alignment: u32) -> bool {
        // SAFETY: By the type's invariants.
        if unsafe { (*Self::front_pad(self.raw)).origin }.is_null() {
            return true;
        }
        let (mut cursor, mut bits) = (self.data().0, 0);
        // SAFETY: The request is borrowed, so it cannot end meanwhile.
        unsafe { cursor.advance(usize::MAX, |data, _, len| bits |= data.addr() | len) };
        bits & (alignment as usize).wrapping_sub(1) == 0
    }

    /// Does its read or write by way of `memory`, a part at a time. `transfer` moves a part between
    /// that and the store, and is told where in the request the part begins. Nothing is copied for a
    /// request that has no data.
    pub(crate) fn bounce(
        &mut self,
        memory: &Memory,
        mut transfer: impl FnMut(&mut Segments<'_>, u64) -> Result,
    ) -> Result {
        let (total, (mut cursor, write)) = (self.desc().extent.bytes() as usize, self.data());
        let room = memory.len().clamp(1, Segments::MAX_BYTES);
        for done in (0..total).step_by(room) {
            let len = room.min(total - done);
            let address = memory.at(0, len).ok_or(EINVAL)?;
            // SAFETY: The request is borrowed, `at` has checked the bounds, and `memory` is in no bio
            // but those that `transfer` makes and waits for.
            let mut copy = || unsafe { cursor.copy(write, address, len) };
            if write {
                copy();
            }
            transfer(&mut Segments::of(memory, len, write)?, done as u64)?;
            if !write {
                copy();
            }
        }
        Ok(())
    }

    /// Has [`IoOwner::execute`] called for it on another thread.
    pub(crate) fn defer(self) {
        let head = Self::front_pad(ManuallyDrop::new(self).raw);
        // SAFETY: By the type's invariants. `execute` takes the request over.
        unsafe {
            let work = &raw mut (*head).work;
            v6blk_init_io_work(work, Self::execute);
            (*(*head).pool).queue.enqueue(work);
        }
    }

    /// # Safety
    ///
    /// Only as the work function that `defer` sets.
    unsafe extern "C" fn execute(work: *mut bindings::work_struct) {
        let head = work.cast::<FrontPad>();
        // INVARIANT: `defer` gave up the request that this work item begins.
        let mut io = Self {
            raw: head.wrapping_add(1).cast(),
        };
        // SAFETY: The request counts in `users`, and is not replaced while the owner is borrowed.
        let owner = unsafe { (*(*head).pool).owner() };
        let mut result = Ok(());
        let cgroup = io.cgroup().cloned();
        let mut execute = || with_noio(|| result = owner.execute(&mut io));
        match cgroup {
            Some(cgroup) => cgroup.charge(execute),
            None => execute(),
        }
        io.end(result);
    }

    /// # Safety
    ///
    /// `bdev` must be open.
    #[inline(always)]
    unsafe fn address(&mut self, bdev: *mut bindings::block_device, sector: u64) {
        // SAFETY: The bio is ours, and the device is open.
        unsafe {
            (*self.raw).bi_bdev = bdev;
            v6blk_bio_associate_blkg_from_css(self.raw, Cgroup::raw(self.cgroup()));
            (*self.raw).bi_iter.bi_sector = sector;
        }
    }

    /// Sends it to a block device, and waits for the answer. Afterwards it can only be ended.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(super) unsafe fn submit_and_wait(
        &mut self,
        bdev: *mut bindings::block_device,
        sector: u64,
    ) -> Result {
        // SAFETY: The device is open, and the bio is ours again when the wait is over.
        unsafe {
            self.address(bdev, sector);
            (*self.raw).bi_opf &= !REQ_NOWAIT;
            to_result(bindings::submit_bio_wait(self.raw))
        }
    }

    /// Sends it to a block device.
    ///
    /// # Safety
    ///
    /// `bdev` must stay open until the request has ended.
    pub(super) unsafe fn submit(self, bdev: *mut bindings::block_device, sector: u64) {
        let mut io = ManuallyDrop::new(self);
        let raw = io.raw;
        // SAFETY: The bio is ours until it is submitted, and the device is open.
        unsafe {
            (*Self::front_pad(raw)).submitter = current!().as_ptr();
            io.address(bdev, sector);
            (*raw).bi_end_io = Some(Self::end_io);
            bindings::submit_bio_noacct(raw);
        }
    }

    /// # Safety
    ///
    /// Only as the `bi_end_io` that `submit` sets.
    unsafe extern "C" fn end_io(raw: *mut bindings::bio) {
        if is_roomy_thread() {
            let task = current!().as_ptr();
            // SAFETY: The block layer gives back the bio that `submit` gave up, and the task is running.
            return unsafe {
                // A disk such as brd answers before `submit_bio` returns, and has no thread to block.
                let inline =
                    (*Self::front_pad(raw)).submitter == task && !(*task).bio_list.is_null();
                Self::answered(
                    raw,
                    if inline {
                        Context::Thread
                    } else {
                        Context::Completion
                    },
                )
            };
        }
        // SAFETY: As above. `end_in_softirq` takes the request over, on this CPU.
        unsafe {
            let work = &raw mut (*Self::front_pad(raw)).work;
            v6blk_init_bh_work(work, Self::end_in_softirq);
            v6blk_queue_work(bindings::system_bh_wq, work);
        }
    }

    /// # Safety
    ///
    /// Only as the work function that `end_io` sets.
    unsafe extern "C" fn end_in_softirq(work: *mut bindings::work_struct) {
        let raw = work.cast::<FrontPad>().wrapping_add(1).cast();
        // SAFETY: `end_io` gave up the request that this work item begins.
        unsafe { Self::answered(raw, Context::Interrupt) };
    }

    /// # Safety
    ///
    /// `raw` must be the bio of a request that `submit` gave up, and that the disk has ended.
    unsafe fn answered(raw: *mut bindings::bio, context: Context) {
        // INVARIANT: It is as it was then.
        let mut io = ManuallyDrop::new(Self { raw });
        // SAFETY: The bio is ours again, and `io` is not used afterwards.
        unsafe {
            if io.is_charged() {
                (*Self::front_pad(raw)).desc.limited = Some((*raw).bi_flags & BIO_THROTTLED != 0);
            }
            io.finish(
                to_result(bindings::blk_status_to_errno((*raw).bi_status)),
                context,
            )
        };
    }

    /// Ends it from a thread.
    pub(crate) fn end(self, result: Result) {
        // SAFETY: It is not used again.
        unsafe { ManuallyDrop::new(self).finish(result, Context::Thread) };
    }

    /// # Safety
    ///
    /// `self` must not be used, or dropped, afterwards.
    unsafe fn finish(&mut self, result: Result, context: Context) {
        // SAFETY: By the type's invariants, all that is released here is ours. The pool and its
        // owner live until `users` is left, which comes last.
        unsafe {
            let FrontPad {
                pool, desc, origin, ..
            } = *Self::front_pad(self.raw);
            (*Self::front_pad(self.raw)).cgroup = None;
            for segment in 0..usize::from((*self.raw).bi_vcnt) {
                v6blk_put_page((*(*self.raw).bi_io_vec.add(segment)).bv_page);
            }
            // At once: the worker may be waiting for this bio, and could not free it.
            bindings::bio_put(self.raw);
            if !origin.is_null() {
                bindings::bio_endio(origin);
            }
            (*pool).owner().done(desc, result, context);
            (*pool).users.leave();
        }
    }
}

impl Drop for Io {
    fn drop(&mut self) {
        // SAFETY: This is its last use.
        unsafe { self.finish(Err(EIO), Context::Thread) };
    }
}
