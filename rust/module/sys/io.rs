// SPDX-License-Identifier: GPL-2.0

//! Requests to a backing store.
//!
//! Each is a bio, whatever the store. A disk is sent it as it is, and the others use its list of
//! pages. Bios come from a pool with a reserve, so write-back needs no free memory.

use core::{marker::PhantomData, mem::ManuallyDrop, ptr::null_mut};

use kernel::{
    bindings,
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full},
        Arc,
    },
    types::Opaque,
};

use super::{
    bio::{code, Bio, REQ_PREFLUSH, REQ_SWAP},
    cursor::Cursor,
    gate::Gate,
    helpers::*,
    memory::Memory,
    segments::Segments,
    workqueue::{without_io, Queue},
};
use crate::cache::{Extent, Op, Tag};

/// Someone waits for every write, so the disk's write-back throttling must let it pass.
pub(super) const REQ_URGENT: u32 =
    (1 << bindings::req_flag_bits___REQ_SYNC) | (1 << bindings::req_flag_bits___REQ_IDLE);
const REQ_NOUNMAP: u32 = 1 << bindings::req_flag_bits___REQ_NOUNMAP;
const REQ_NOWAIT: u32 = 1 << bindings::req_flag_bits___REQ_NOWAIT;
/// How many requests can always be had.
const RESERVE: u32 = 2;

/// What a request is for.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(crate) tag: Tag,
    /// `None` for a flush.
    pub(crate) op: Option<Op>,
    pub(crate) extent: Extent,
    /// Starting it must not sleep, for memory or for room in a disk's queue.
    pub(crate) eager: bool,
}

impl Job {
    /// What is left of `bio`.
    pub(crate) fn forward(tag: Tag, bio: &Bio) -> Self {
        Self {
            tag,
            op: Some(bio.op()),
            extent: bio.extent(),
            eager: false,
        }
    }
}

/// The owner of a [`Pool`].
pub(crate) trait Client: Send + Sync + Sized + 'static {
    /// Carries out a deferred request. It may sleep, and several run at once.
    fn execute(&self, io: &mut Io<Self>) -> Result;
    /// Hears that a request has ended, perhaps in interrupt context.
    fn done(&self, job: Job, result: Result);
}

/// What precedes each of a pool's bios in memory.
#[repr(C)]
struct Head<T: Client> {
    work: bindings::work_struct,
    pool: *const Pool<T>,
    job: Job,
    /// The request from above whose pages it uses, or null if it has references of its own.
    origin: *mut bindings::bio,
}

/// A device's requests to its store.
///
/// # Invariants
///
/// Each `Io` has entered `users`, which is open between `open` and the guard's drop. While it is
/// open or has a user, the pool is alive and `client` is the address of a live `T`.
#[pin_data(PinnedDrop)]
pub(crate) struct Pool<T: Client> {
    #[pin]
    set: Opaque<bindings::bio_set>,
    queue: Queue,
    client: Atomic<usize>,
    users: Gate,
    _client: PhantomData<fn(&T)>,
}

// SAFETY: A `bio_set` has its own locks and belongs to no thread, and `T` is `Sync`.
unsafe impl<T: Client> Send for Pool<T> {}
// SAFETY: As above.
unsafe impl<T: Client> Sync for Pool<T> {}

impl<T: Client> Pool<T> {
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        // A filesystem may wait for work of its own that has no rescuer, as XFS does when it is
        // full. That cannot be helped, and `__WQ_LEGACY` keeps it from being reported as our bug.
        let flags = bindings::wq_flags_WQ_UNBOUND
            | bindings::wq_flags_WQ_MEM_RECLAIM
            | bindings::wq_flags___WQ_LEGACY;
        let queue = Queue::new(name, flags)?;
        let (pad, flags) = (
            size_of::<Head<T>>() as u32,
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
            client: Atomic::new(0),
            users: Gate::new_closed(),
            _client: PhantomData,
        });
        Arc::pin_init(pool, GFP_KERNEL)
    }

    /// Gives out requests for `client` until the guard is dropped. A pool can be opened once.
    pub(crate) fn open(self: Arc<Self>, client: Arc<T>) -> Result<OpenPool<T>> {
        // INVARIANT: The guard keeps both until it has closed `users`.
        self.client
            .cmpxchg(0, Arc::as_ptr(&client) as usize, Full)
            .map_err(|_| EBUSY)?;
        self.users.open();
        Ok(OpenPool {
            pool: self,
            _client: client,
        })
    }

    /// Makes a request of the bio that `allocate` takes from the set.
    fn make(
        &self,
        job: Job,
        origin: *mut bindings::bio,
        allocate: impl FnOnce(*mut bindings::bio_set) -> *mut bindings::bio,
    ) -> Result<Io<T>> {
        if !self.users.enter() {
            return Err(ENOMEM);
        }
        let raw = allocate(self.set.get());
        if raw.is_null() {
            self.users.leave();
            return Err(ENOMEM);
        }
        let head = Head {
            work: Default::default(),
            pool: self,
            job,
            origin,
        };
        // SAFETY: The set leaves room for a head before each bio, and nobody else has this one.
        unsafe { Io::head(raw).write(head) };
        // INVARIANT: Just established.
        Ok(Io {
            raw,
            _client: PhantomData,
        })
    }

    /// A flush, or a read or write to which `segments` pieces of memory can be added.
    pub(crate) fn request(&self, job: Job, segments: u32) -> Result<Io<T>> {
        let opf = match job.op {
            Some(Op::Read) => code(Op::Read),
            Some(_) => code(Op::Write) | REQ_URGENT,
            None => code(Op::Write) | REQ_URGENT | REQ_PREFLUSH,
        };
        let (opf, gfp) = if job.eager {
            (opf | REQ_NOWAIT, bindings::GFP_NOWAIT)
        } else {
            (opf, V6BLK_GFP_NOIO)
        };
        let segments = segments.min(bindings::BIO_MAX_VECS) as u16;
        // SAFETY: The set is initialised, and has vectors for up to `BIO_MAX_VECS` segments.
        self.make(job, null_mut(), |set| unsafe {
            bindings::bio_alloc_bioset(null_mut(), segments, opf, gfp, set)
        })
    }

    /// What is left of `bio`, without its flushes. `bio` cannot complete before the request ends.
    pub(crate) fn forward(&self, tag: Tag, bio: &Bio) -> Result<Io<T>> {
        let (origin, copied) = bio.raw();
        // SAFETY: `origin` is valid, the clone is ours, and `copied` is within both. The extra
        // completion that `origin` now needs comes from `finish`.
        self.make(Job::forward(tag, bio), origin, |set| unsafe {
            let raw = bindings::bio_alloc_clone(null_mut(), origin, V6BLK_GFP_NOIO, set);
            if !raw.is_null() {
                let urgent = if bio.op() == Op::Write { REQ_URGENT } else { 0 };
                (*raw).bi_opf =
                    code(bio.op()) | urgent | ((*raw).bi_opf & (REQ_SWAP | REQ_NOUNMAP));
                bindings::__bio_advance(raw, copied);
                v6blk_bio_inc_remaining(origin);
            }
            raw
        })
    }
}

#[pinned_drop]
impl<T: Client> PinnedDrop for Pool<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is initialised, and by the type's invariants has no bio out.
        unsafe { bindings::bioset_exit(self.set.get()) };
    }
}

/// Closes a [`Pool`] when dropped, and waits for its requests.
pub(crate) struct OpenPool<T: Client> {
    pool: Arc<Pool<T>>,
    _client: Arc<T>,
}

impl<T: Client> Drop for OpenPool<T> {
    fn drop(&mut self) {
        self.pool.users.close();
    }
}

/// A request that has yet to end. Dropping it ends it with an error.
///
/// # Invariants
///
/// `raw` is a pool's bio that this value owns. Its head is initialised and it counts in `users`.
/// It has a reference to the page of each segment that was added to it.
pub(crate) struct Io<T: Client> {
    raw: *mut bindings::bio,
    _client: PhantomData<fn(&T)>,
}

impl<T: Client> Io<T> {
    fn head(raw: *mut bindings::bio) -> *mut Head<T> {
        raw.cast::<Head<T>>().wrapping_sub(1)
    }

    pub(crate) fn job(&self) -> Job {
        // SAFETY: By the type's invariants.
        unsafe { (*Self::head(self.raw)).job }
    }

    /// Whether a zeroing must leave the sectors allocated.
    pub(crate) fn keeps_space(&self) -> bool {
        // SAFETY: By the type's invariants.
        unsafe { (*self.raw).bi_opf & REQ_NOUNMAP != 0 }
    }

    /// Appends `len` bytes of `memory`.
    pub(crate) fn add(&mut self, memory: &Memory, mut offset: usize, mut len: usize) -> Result {
        // SAFETY: The bio is ours and has not been submitted.
        let bio = unsafe { &mut *self.raw };
        while len > 0 {
            let piece = memory.piece(offset, len).ok_or(EINVAL)?;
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

    /// The start of its data, which is valid until it ends, and whether it is a write.
    pub(super) fn data(&mut self) -> (Cursor, bool) {
        match self.job().op {
            Some(op @ (Op::Read | Op::Write)) => {
                // SAFETY: It is a valid read or write.
                (unsafe { Cursor::new(self.raw) }, op == Op::Write)
            }
            _ => (Cursor::EMPTY, false),
        }
    }

    /// Whether the address and length of every piece of its data are multiples of `alignment`, a
    /// power of two. Those of buffers are, so only a request from above is looked at.
    #[inline]
    pub(crate) fn is_aligned(&mut self, alignment: u32) -> bool {
        // SAFETY: By the type's invariants.
        if unsafe { (*Self::head(self.raw)).origin }.is_null() {
            return true;
        }
        let (mut cursor, mut bits) = (self.data().0, 0);
        // SAFETY: The request is borrowed, so it cannot end meanwhile.
        unsafe { cursor.advance(usize::MAX, |data, _, len| bits |= data.addr() | len) };
        bits & (alignment as usize).wrapping_sub(1) == 0
    }

    /// Does its read or write by way of `memory`, a part at a time. `transfer` moves a part between
    /// that and the store, and is told where in the request the part begins.
    pub(crate) fn bounce(
        &mut self,
        memory: &Memory,
        mut transfer: impl FnMut(&mut Segments<'_>, u64) -> Result,
    ) -> Result {
        let (total, (mut cursor, write)) = (self.job().extent.bytes() as usize, self.data());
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

    /// Has [`Client::execute`] called for it on another thread.
    pub(crate) fn defer(self) {
        let head = Self::head(ManuallyDrop::new(self).raw);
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
        let head = work.cast::<Head<T>>();
        // INVARIANT: `defer` gave up the request that this work item begins.
        let mut io = Self {
            raw: head.wrapping_add(1).cast(),
            _client: PhantomData,
        };
        // SAFETY: The request counts in `users`, and is not replaced while the client is borrowed.
        let client = unsafe { &*((*(*head).pool).client.load(Acquire) as *const T) };
        let mut result = Ok(());
        without_io(|| result = client.execute(&mut io));
        io.end(result);
    }

    /// Sends it to a block device.
    ///
    /// # Safety
    ///
    /// `bdev` must stay open until the request has ended.
    pub(super) unsafe fn submit(self, bdev: *mut bindings::block_device, sector: u64) {
        /// # Safety
        ///
        /// Only as the `bi_end_io` of the bio below.
        unsafe extern "C" fn end_io<T: Client>(raw: *mut bindings::bio) {
            // SAFETY: The block layer gives back the bio that `submit` gave up.
            let errno = unsafe { bindings::blk_status_to_errno((*raw).bi_status) };
            // INVARIANT: It is as it was then.
            Io::<T> {
                raw,
                _client: PhantomData,
            }
            .end(to_result(errno));
        }
        let raw = ManuallyDrop::new(self).raw;
        // SAFETY: The bio is ours until it is submitted, and the device is open.
        unsafe {
            (*raw).bi_bdev = bdev;
            // Not the submitter's cgroup: its limits would hold up all who wait for the buffers.
            v6blk_bio_associate_root_blkg(raw);
            (*raw).bi_iter.bi_sector = sector;
            (*raw).bi_end_io = Some(end_io::<T>);
            bindings::submit_bio_noacct(raw);
        }
    }

    pub(crate) fn end(self, result: Result) {
        // SAFETY: It is not used again.
        unsafe { ManuallyDrop::new(self).finish(result) };
    }

    /// # Safety
    ///
    /// `self` must not be used, or dropped, afterwards.
    unsafe fn finish(&mut self, result: Result) {
        // SAFETY: By the type's invariants, all that is released here is ours. The pool and its
        // client live until `users` is left, which comes last.
        unsafe {
            let Head {
                pool, job, origin, ..
            } = *Self::head(self.raw);
            for segment in 0..usize::from((*self.raw).bi_vcnt) {
                v6blk_put_page((*(*self.raw).bi_io_vec.add(segment)).bv_page);
            }
            // At once: the worker may be waiting for this bio, and could not free it.
            bindings::bio_put(self.raw);
            if !origin.is_null() {
                bindings::bio_endio(origin);
            }
            (*((*pool).client.load(Acquire) as *const T)).done(job, result);
            (*pool).users.leave();
        }
    }
}

impl<T: Client> Drop for Io<T> {
    fn drop(&mut self) {
        // SAFETY: This is its last use.
        unsafe { self.finish(Err(EIO)) };
    }
}
