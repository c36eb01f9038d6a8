// SPDX-License-Identifier: GPL-2.0

//! The platform.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    hash::Hasher,
    ops::{Deref, DerefMut},
    rc::Rc,
    sync::{
        atomic::{AtomicU32, Ordering::Relaxed},
        Arc,
    },
};

#[cfg(loom)]
use loom::{
    sync::{atomic::AtomicBool, Mutex},
    thread_local,
};
#[cfg(not(loom))]
use std::sync::{atomic::AtomicBool, Mutex};

use v6blk_cache::*;

use super::{clock, uses::Uses, work};

pub const CPUS: usize = if cfg!(loom) { 2 } else { 4 };

thread_local! {
    #[allow(clippy::missing_const_for_thread_local)] // The macro of loom takes no `const`.
    pub static CPU: Cell<usize> = Cell::new(0);
}

std::thread_local! {
    /// Runs in the middle of every copy, where other CPUs would.
    pub static MID_COPY: RefCell<Option<Rc<dyn Fn()>>> = const { RefCell::new(None) };
    /// Whoever asks is told that other CPUs have a lock.
    pub static CONTENDED: Cell<bool> = const { Cell::new(false) };
}

pub struct Host;

impl Platform for Host {
    type Bio = Request;
    type Backlog = Queue;
    type Chunk = Memory;
    type Daemons = Bells;
    type Bytes = Vec<u8>;
    type Array<T> = Vec<T>;
    type Shared<T> = Arc<T>;
    type Lock<T: Unpin> = HostLock<T>;

    fn array<T>(
        len: usize,
        mut element: impl FnMut(usize) -> Result<T, NoMemory>,
    ) -> Result<Vec<T>, NoMemory> {
        let mut array = Vec::new();
        array.try_reserve_exact(len).map_err(|_| NoMemory)?;
        for index in 0..len {
            array.push(element(index)?);
        }
        Ok(array)
    }

    fn share<T>(value: T) -> Result<Arc<T>, NoMemory> {
        Ok(Arc::new(value))
    }

    fn lock<T: Unpin>(class: LockClass, value: T) -> Result<HostLock<T>, NoMemory> {
        Ok(HostLock(Mutex::new(value), class))
    }

    fn bytes(len: usize) -> Result<Vec<u8>, NoMemory> {
        Ok(vec![0; len])
    }

    fn checksum(bytes: &[u8], seed: u64) -> u64 {
        let mut hasher = twox_hash::XxHash64::with_seed(seed);
        hasher.write(bytes);
        hasher.finish()
    }

    fn now_ms() -> u64 {
        clock::now().as_millis() as u64
    }

    fn now_ns() -> u64 {
        clock::now().as_nanos() as u64
    }

    fn cpus() -> usize {
        CPUS
    }

    fn cpu() -> usize {
        CPU.with(Cell::get)
    }

    fn relax() {}
}

pub struct HostLock<T>(Mutex<T>, LockClass);

impl<T> Lock<T> for HostLock<T> {
    fn lock(&self) -> impl DerefMut<Target = T> {
        #[cfg(loom)]
        let inner = self.0.lock().unwrap();
        // There is one thread, so waiting would be for ever.
        #[cfg(not(loom))]
        let inner = match self.0.try_lock() {
            Ok(guard) => guard,
            Err(std::sync::TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(std::sync::TryLockError::WouldBlock) => panic!("deadlock"),
        };
        let _hold = matches!(self.1, LockClass::Cache).then(work::Hold::begin);
        Guard { inner, _hold }
    }

    fn is_locked(&self) -> bool {
        CONTENDED.get()
    }
}

struct Guard<G> {
    inner: G,
    _hold: Option<work::Hold>,
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

#[derive(Clone)]
pub struct Memory(Arc<([Header; CHUNK_BUFFERS], Vec<AtomicU32>, HasData, Uses)>);

/// Only one thread changes it, so `loom` need not explore it.
type HasData = std::sync::atomic::AtomicBool;

impl Memory {
    pub fn sectors(&self, offset: usize, len: usize) -> &[AtomicU32] {
        assert!(
            self.has_data(),
            "a buffer was used after its data was freed"
        );
        &self.0 .1[offset / SECTOR_SIZE..][..len / SECTOR_SIZE]
    }

    /// Says that this thread reads those sectors, or that it `writes` them.
    pub fn note_use(&self, offset: usize, len: usize, writes: bool) {
        (self.0 .3).note(offset / SECTOR_SIZE, len / SECTOR_SIZE, writes);
    }
}

impl Chunk for Memory {
    type Data = ();

    fn new(bytes: usize) -> Result<Self, NoMemory> {
        let garbage = (0..bytes / SECTOR_SIZE).map(|_| AtomicU32::new(u32::MAX));
        Ok(Self(Arc::new((
            std::array::from_fn(|_| Header::default()),
            garbage.collect(),
            true.into(),
            Uses::new(bytes / SECTOR_SIZE),
        ))))
    }

    fn headers(&self) -> &[Header; CHUNK_BUFFERS] {
        work::note_header();
        &self.0 .0
    }

    fn copy_from(&self, to: usize, source: &Self, from: usize, len: usize) {
        source.note_use(from, len, false);
        self.note_use(to, len, true);
        for (to, from) in self.sectors(to, len).iter().zip(source.sectors(from, len)) {
            to.store(from.load(Relaxed), Relaxed);
        }
    }

    fn free_data(chunks: &[Option<&Self>]) {
        for chunk in chunks.iter().flatten() {
            assert!(chunk.0 .2.swap(false, Relaxed), "data was freed twice");
            (chunk.0 .1.iter()).for_each(|sector| sector.store(u32::MAX, Relaxed));
        }
    }

    fn has_data(&self) -> bool {
        self.0 .2.load(Relaxed)
    }

    fn new_data(_: usize) -> Result<(), NoMemory> {
        Ok(())
    }

    fn restore_data(&self, (): ()) {
        self.0 .2.store(true, Relaxed);
    }
}

/// A request's data and, once it has ended, its outcome.
pub struct Receipt {
    pub data: Vec<AtomicU32>,
    pub outcome: std::sync::OnceLock<Outcome>,
}

impl Receipt {
    pub fn values(&self) -> Vec<u32> {
        self.data
            .iter()
            .map(|sector| sector.load(Relaxed))
            .collect()
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome.get().copied()
    }
}

pub struct Request {
    op: Op,
    flags: Flags,
    extent: Extent,
    pub receipt: Arc<Receipt>,
}

impl Request {
    /// A write puts `value` in each of its sectors.
    pub fn new(op: Op, flags: Flags, sectors: std::ops::Range<u64>, value: u32) -> Self {
        let data = sectors.clone().map(|_| AtomicU32::new(value)).collect();
        Self::with_data(op, flags, sectors, data)
    }

    /// A write of these values.
    pub fn writing(sectors: std::ops::Range<u64>, values: impl Iterator<Item = u32>) -> Self {
        let data = values.map(AtomicU32::new).collect();
        Self::with_data(Op::Write, Flags::default(), sectors, data)
    }

    /// One whose copies move nothing, for when only its time matters.
    pub fn without_data(op: Op, flags: Flags, sectors: std::ops::Range<u64>) -> Self {
        Self::with_data(op, flags, sectors, Vec::new())
    }

    fn with_data(
        op: Op,
        flags: Flags,
        sectors: std::ops::Range<u64>,
        data: Vec<AtomicU32>,
    ) -> Self {
        let receipt = Arc::new(Receipt {
            data,
            outcome: Default::default(),
        });
        let extent = Extent {
            start: sectors.start,
            end: sectors.end,
        };
        Self {
            op,
            flags,
            extent,
            receipt,
        }
    }

    /// How many sectors have been copied.
    pub fn done(&self) -> usize {
        self.receipt.data.len() - self.extent.sectors() as usize
    }
}

/// The bytes of a sector that holds `value`, as a log sees them.
pub fn sector_of(value: u32) -> [u8; SECTOR_SIZE] {
    let mut bytes = [0; SECTOR_SIZE];
    for word in bytes.chunks_exact_mut(4) {
        word.copy_from_slice(&value.to_le_bytes());
    }
    bytes
}

impl Bio<Memory> for Request {
    fn op(&self) -> Op {
        self.op
    }

    fn flags(&self) -> Flags {
        self.flags
    }

    fn extent(&self) -> Extent {
        self.extent
    }

    fn copy(&mut self, chunk: &Memory, offset: usize, len: usize) {
        let buffer = chunk.sectors(offset, len);
        chunk.note_use(offset, len, self.op == Op::Write);
        if self.receipt.data.is_empty() {
            return self.skip(len);
        }
        let data = &self.receipt.data[self.done()..][..buffer.len()];
        let (from, to) = if self.op == Op::Write {
            (data, buffer)
        } else {
            (buffer, data)
        };
        let before: Vec<u32> = buffer.iter().map(|sector| sector.load(Relaxed)).collect();
        #[cfg(loom)]
        drop(Mutex::new(()).lock());
        if let Some(others) = MID_COPY.with_borrow(Clone::clone) {
            others();
        }
        for (index, before) in before.into_iter().enumerate() {
            assert_eq!(buffer[index].load(Relaxed), before, "a held buffer changed");
            to[index].store(from[index].load(Relaxed), Relaxed);
        }
        self.skip(len);
    }

    fn skip(&mut self, len: usize) {
        self.extent.start += (len / SECTOR_SIZE) as u64;
    }

    fn peek(&self) -> impl FnMut(&mut [u8]) {
        let done = self
            .receipt
            .data
            .len()
            .saturating_sub(self.extent.sectors() as usize);
        let mut values = self.receipt.data[done..].iter();
        move |bytes| {
            for (sector, value) in bytes.chunks_mut(SECTOR_SIZE).zip(&mut values) {
                sector.copy_from_slice(&sector_of(value.load(Relaxed)));
            }
        }
    }

    fn forget_flush(&mut self) {
        let flags = &mut self.flags;
        [flags.preflush, flags.fua, flags.postflush, flags.undelayed] = [false; 4];
    }

    fn end(self, outcome: Outcome) {
        self.receipt
            .outcome
            .set(outcome)
            .expect("a request ended twice");
    }
}

#[derive(Default)]
pub struct Queue(VecDeque<Request>);

impl Backlog<Request> for Queue {
    fn push(&mut self, bio: Request) {
        self.0.push_back(bio);
    }

    fn pop(&mut self) -> Option<Request> {
        self.0.pop_front()
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The threads run only when their bell has rung, so a lost wake-up is a hang.
#[derive(Clone, Default)]
pub struct Bells {
    pub worker: Arc<AtomicBool>,
    pub bdflush: Arc<AtomicBool>,
    pub committer: Arc<AtomicBool>,
    pub installer: Arc<AtomicBool>,
    pub failing: Arc<AtomicBool>,
    /// Where the events go, if anyone listens.
    pub events: Option<std::sync::mpsc::Sender<Event>>,
}

pub fn answer(bell: &AtomicBool) -> bool {
    bell.swap(false, std::sync::atomic::Ordering::AcqRel)
}

impl Daemons for Bells {
    fn wake_worker(&self) {
        self.worker.swap(true, std::sync::atomic::Ordering::AcqRel);
    }

    fn wake_bdflush(&self) {
        self.bdflush.store(true, Relaxed);
    }

    fn wake_committer(&self) {
        self.committer.store(true, Relaxed);
    }

    fn wake_installer(&self) {
        self.installer.store(true, Relaxed);
    }

    fn set_failing(&self, failing: bool) {
        assert_ne!(self.failing.swap(failing, Relaxed), failing);
    }

    fn trace(&self, event: Event) {
        if let Some(events) = &self.events {
            events.send(event).ok();
        }
    }
}
