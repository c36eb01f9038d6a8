// SPDX-License-Identifier: GPL-2.0

//! The kernel, as the cache sees it.

use core::ops::{Deref, DerefMut};

use kernel::{
    alloc::{flags::__GFP_NOWARN, Flags as Gfp},
    cpu::{nr_cpu_ids, CpuId},
    new_spinlock,
    prelude::*,
    sync::{lock::spinlock::SpinLockGuard, rcu, Arc, SpinLock},
};

use super::threads::Threads;
use crate::{
    cache::{self, Errno, Extent, Flags, Header, LockClass, NoMemory, Op, Outcome, CHUNK_BUFFERS},
    refusal::{over_quota, unsupported},
    sys::{
        block::{
            bio::{Bio, BioList},
            io::Io,
        },
        mm::{memory::Memory, revocable::RevocableMemory},
        system,
        task::context::BhDisabled,
    },
};

pub(crate) struct Kernel;

/// A failed allocation is reported to whoever asked for the device, and needs no stack trace.
fn gfp() -> Gfp {
    GFP_KERNEL | __GFP_NOWARN
}

impl cache::Platform for Kernel {
    type Bio = Bio;
    type Backlog = BioList;
    type Chunk = Arc<Chunk>;
    type Daemons = Arc<Threads>;
    type Array<T> = KVVec<T>;
    type Bytes = VVec<u8>;
    type Shared<T> = Arc<T>;
    type Lock<T: Unpin> = Lock<T>;

    fn array<T>(
        len: usize,
        mut element: impl FnMut(usize) -> Result<T, NoMemory>,
    ) -> Result<KVVec<T>, NoMemory> {
        let mut array = KVVec::with_capacity(len, gfp()).map_err(|_| NoMemory)?;
        for index in 0..len {
            array
                .push_within_capacity(element(index)?)
                .map_err(|_| NoMemory)?;
        }
        Ok(array)
    }

    fn bytes(len: usize) -> Result<VVec<u8>, NoMemory> {
        VVec::from_elem(0, len, gfp()).map_err(|_| NoMemory)
    }

    fn share<T>(value: T) -> Result<Arc<T>, NoMemory> {
        Arc::new(value, gfp()).map_err(|_| NoMemory)
    }

    fn lock<T: Unpin>(class: LockClass, value: T) -> Result<Self::Lock<T>, NoMemory> {
        let spinlock = match class {
            LockClass::Lane => KBox::pin_init(new_spinlock!(value, "v6blk lane"), gfp()),
            LockClass::Cache => KBox::pin_init(new_spinlock!(value, "v6blk cache"), gfp()),
            LockClass::Log => KBox::pin_init(new_spinlock!(value, "v6blk log"), gfp()),
            LockClass::Detour => KBox::pin_init(new_spinlock!(value, "v6blk detour"), gfp()),
        };
        Ok(Lock {
            spinlock: spinlock.map_err(|_| NoMemory)?,
            class,
        })
    }

    fn checksum(bytes: &[u8], seed: u64) -> u64 {
        system::checksum(bytes, seed)
    }

    fn now_ms() -> u64 {
        system::now_ms()
    }

    fn now_ns() -> u64 {
        system::now_ns()
    }

    fn cpus() -> usize {
        nr_cpu_ids() as usize
    }

    fn cpu() -> usize {
        CpuId::current().as_u32() as usize
    }

    fn relax() {
        system::cond_resched();
    }
}

pub(crate) struct Lock<T> {
    spinlock: Pin<KBox<SpinLock<T>>>,
    class: LockClass,
}

/// Its fields are dropped in order.
struct Guard<'a, T> {
    held: SpinLockGuard<'a, T>,
    _bh: Option<BhDisabled>,
}

impl<T: Unpin> cache::Lock<T> for Lock<T> {
    #[inline(always)]
    fn lock(&self) -> impl DerefMut<Target = T> {
        // A disk's answers take all the others in soft interrupts.
        let _bh = (!matches!(self.class, LockClass::Lane)).then(BhDisabled::new);
        let held = self.spinlock.lock();
        Guard { held, _bh }
    }

    fn is_locked(&self) -> bool {
        let _bh = BhDisabled::new();
        // A named guard goes before `_bh`. A temporary in the last expression would outlive it.
        let held = self.spinlock.try_lock();
        held.is_none()
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.held
    }
}

impl<T: Unpin> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.held
    }
}

/// Some buffers.
pub(crate) struct Chunk {
    /// Apart, because they fill a page exactly.
    headers: KBox<[Header; CHUNK_BUFFERS]>,
    memory: RevocableMemory,
}

impl Chunk {
    /// Appends some of its bytes to a request.
    #[inline]
    pub(crate) fn add_to(&self, io: &mut Io, offset: usize, len: usize) -> Result {
        let reading = rcu::read_lock();
        io.add(self.memory.get(&reading).ok_or(EIO)?, offset, len)
    }
}

impl cache::Chunk for Arc<Chunk> {
    type Data = Memory;

    fn new(bytes: usize) -> Result<Self, NoMemory> {
        let memory = RevocableMemory::new(Self::new_data(bytes)?);
        let headers = pin_init::init_array_from_fn(|_| Ok::<_, Error>(Header::default()));
        let headers = KBox::init(headers, gfp()).map_err(|_: Error| NoMemory)?;
        Arc::new(Chunk { headers, memory }, gfp()).map_err(|_| NoMemory)
    }

    fn headers(&self) -> &[Header; CHUNK_BUFFERS] {
        &self.headers
    }

    fn copy_from(&self, to: usize, source: &Self, from: usize, len: usize) {
        let reading = rcu::read_lock();
        if let Some((ours, theirs)) = self.memory.get(&reading).zip(source.memory.get(&reading)) {
            ours.copy_from(to, theirs, from, len);
        }
    }

    fn free_data(chunks: &[Option<&Self>]) {
        RevocableMemory::revoke(chunks.iter().flatten().map(|chunk| &chunk.memory));
    }

    fn has_data(&self) -> bool {
        self.memory.is_present()
    }

    fn new_data(bytes: usize) -> Result<Memory, NoMemory> {
        Memory::new(bytes).map_err(|_| NoMemory)
    }

    fn restore_data(&self, data: Memory) {
        self.memory.restore(data);
    }
}

impl cache::Bio<Arc<Chunk>> for Bio {
    fn op(&self) -> Op {
        self.op()
    }

    fn flags(&self) -> Flags {
        self.flags()
    }

    fn extent(&self) -> Extent {
        self.extent()
    }

    #[inline]
    fn copy(&mut self, chunk: &Arc<Chunk>, offset: usize, len: usize) {
        self.copy(chunk.memory.get(&rcu::read_lock()), offset, len);
    }

    fn skip(&mut self, len: usize) {
        self.skip(len);
    }

    fn peek(&self) -> impl FnMut(&mut [u8]) {
        self.peek()
    }

    fn forget_flush(&mut self) {
        self.forget_flush();
    }

    #[inline]
    fn end(self, outcome: Outcome) {
        let op = self.op();
        self.end(outcome.map_err(|errno| status_for(op, errno)));
    }
}

/// The store's error, unless those above would take it to be about their request: one to repeat, or
/// one that this device lacks, which for a flush can pass for success.
#[cold]
fn status_for(op: Op, Errno(errno): Errno) -> Error {
    match Error::from_errno(errno.into()) {
        error if error == unsupported() && matches!(op, Op::Read | Op::Write) => EIO,
        error if error == over_quota() => ENOSPC,
        EAGAIN | EBUSY | ENOMEM | EINVAL => EIO,
        error => error,
    }
}

impl cache::Backlog<Bio> for BioList {
    fn push(&mut self, bio: Bio) {
        self.push(bio);
    }

    fn pop(&mut self) -> Option<Bio> {
        self.pop()
    }

    fn is_empty(&self) -> bool {
        self.is_empty()
    }
}
