// SPDX-License-Identifier: GPL-2.0

//! The cache's own time for a request, on real threads: `cargo bench --features bench`.
//!
//! No data is copied and the store answers at once, so what is left is the bookkeeping. The locks
//! spin, as the kernel's do.

use std::{
    cell::RefCell,
    collections::VecDeque,
    ops::DerefMut,
    sync::{
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*},
        Arc, LazyLock,
    },
    time::{Duration, Instant},
};

use divan::Bencher;
use v6blk_cache::*;

const NBUF: u32 = 65_536;
/// The sizes of cache, in MiB, at which a miss is timed.
const SIZES: [u32; 2] = [32, 4096];
const BLOCKS: u64 = 1 << 28;
/// One, and as many as there are CPUs.
const THREADS: &[usize] = &[1, 0];

struct Native;

thread_local! {
    static CPU: usize = {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        NEXT.fetch_add(1, Relaxed) % Native::cpus()
    };
    /// What this thread has asked of the store.
    static ASKED: RefCell<VecDeque<Tag>> = const { RefCell::new(VecDeque::new()) };
}

/// The coarse clock, which costs the kernel one load.
static NOW_MS: AtomicU64 = AtomicU64::new(0);
const TICK_MS: u64 = 4;

impl Platform for Native {
    type Bio = Request;
    type Backlog = Queue;
    type Chunk = Headers;
    type Daemons = Worker;
    type Bytes = Vec<u8>;
    type Array<T> = Vec<T>;
    type Shared<T> = Arc<T>;
    type Lock<T: Unpin> = Spin<T>;

    fn array<T>(
        len: usize,
        element: impl FnMut(usize) -> Result<T, NoMemory>,
    ) -> Result<Vec<T>, NoMemory> {
        (0..len).map(element).collect()
    }

    fn share<T>(value: T) -> Result<Arc<T>, NoMemory> {
        Ok(Arc::new(value))
    }

    fn lock<T: Unpin>(_: LockClass, value: T) -> Result<Spin<T>, NoMemory> {
        Ok(Spin(spin::mutex::SpinMutex::new(value)))
    }

    fn bytes(len: usize) -> Result<Vec<u8>, NoMemory> {
        Ok(vec![0; len])
    }

    fn checksum(bytes: &[u8], seed: u64) -> u64 {
        v6blk_sim::host::Host::checksum(bytes, seed)
    }

    fn now_ms() -> u64 {
        NOW_MS.load(Relaxed)
    }

    fn now_ns() -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed().as_nanos() as u64
    }

    fn cpus() -> usize {
        std::thread::available_parallelism().map_or(1, usize::from)
    }

    fn cpu() -> usize {
        CPU.with(|&cpu| cpu)
    }

    fn relax() {}
}

struct Spin<T>(spin::mutex::SpinMutex<T>);

impl<T> Lock<T> for Spin<T> {
    fn lock(&self) -> impl DerefMut<Target = T> {
        self.0.lock()
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

#[derive(Clone)]
struct Headers(Arc<[Header; CHUNK_BUFFERS]>);

impl Chunk for Headers {
    type Data = ();

    fn free_data(_: &[Option<&Self>]) {}

    fn has_data(&self) -> bool {
        true
    }

    fn new_data(_: usize) -> Result<(), NoMemory> {
        Ok(())
    }

    fn restore_data(&self, (): ()) {}

    fn new(_: usize) -> Result<Self, NoMemory> {
        Ok(Self(Arc::new(std::array::from_fn(|_| Header::default()))))
    }

    fn headers(&self) -> &[Header; CHUNK_BUFFERS] {
        &self.0
    }

    fn copy_from(&self, _: usize, _: &Self, _: usize, _: usize) {}
}

/// A read.
struct Request(Extent);

impl Bio<Headers> for Request {
    fn op(&self) -> Op {
        Op::Read
    }

    fn flags(&self) -> Flags {
        Flags::default()
    }

    fn extent(&self) -> Extent {
        self.0
    }

    fn copy(&mut self, _: &Headers, _: usize, len: usize) {
        self.skip(len);
    }

    fn skip(&mut self, len: usize) {
        self.0.start += (len / SECTOR_SIZE) as u64;
    }

    fn peek(&self) -> impl FnMut(&mut [u8]) {
        |_| ()
    }

    fn forget_flush(&mut self) {}

    fn end(self, outcome: Outcome) {
        assert_eq!(outcome, Ok(()));
    }
}

#[derive(Default)]
struct Queue(VecDeque<Request>);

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

/// Whether the worker is wanted. A submitter then stands in for it.
#[derive(Clone, Default)]
struct Worker(Arc<AtomicBool>);

impl Daemons for Worker {
    fn wake_worker(&self) {
        self.0.store(true, Release);
    }

    fn wake_bdflush(&self) {}

    fn set_failing(&self, _: bool) {}

    fn trace(&self, _: Event) {}
}

struct Bed {
    device: Device<Native>,
    worker: Worker,
}

impl Store<Native> for Bed {
    fn takes_eager(&self) -> bool {
        true
    }

    fn transfer(&self, tag: Tag, _: &Transfer<Native>) {
        self.flush(tag, false);
    }

    fn forward(&self, tag: Tag, _: &Request, _: Extent) {
        self.flush(tag, false);
    }

    fn flush(&self, tag: Tag, _: bool) {
        ASKED.with_borrow_mut(|asked| asked.push_back(tag));
    }
}

impl Bed {
    /// A cache that is full of the blocks that `full` gives.
    fn new(nbuf: u32, policy: Policy, full: impl Fn(u64) -> u64) -> Self {
        let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, nbuf).unwrap());
        let (worker, settings) = (
            Worker::default(),
            Settings {
                policy,
                ..Settings::default()
            },
        );
        let device = Device::attach(cache, BLOCKS * 8, settings, worker.clone());
        let bed = Self {
            device: device.unwrap().unwrap(),
            worker,
        };
        (0..nbuf.into()).for_each(|number| bed.read(full(number)));
        bed
    }

    fn read(&self, block: u64) {
        let (start, end) = (block * 8, block * 8 + 8);
        self.device.submit(Request(Extent { start, end }), self);
        loop {
            if let Some(tag) = ASKED.with_borrow_mut(VecDeque::pop_front) {
                self.device.iodone(tag, Ok(()), Context::Thread, self);
            } else if self.worker.0.load(Relaxed) && self.worker.0.swap(false, Acquire) {
                self.device.work(self);
            } else {
                break;
            }
        }
    }
}

#[divan::bench(args = Policy::ALL, threads = THREADS, sample_size = 20_000)]
fn hit(bencher: Bencher, policy: Policy) {
    let bed = Bed::new(NBUF, policy, |number| number % (u64::from(NBUF) / 2));
    bencher.bench(|| bed.read(fastrand::u64(..u64::from(NBUF) / 2)));
}

#[divan::bench(args = Policy::ALL, threads = THREADS, sample_size = 2000)]
fn miss(bencher: Bencher, policy: Policy) {
    let bed = Bed::new(NBUF, policy, |_| fastrand::u64(..BLOCKS));
    bencher.bench(|| bed.read(fastrand::u64(..BLOCKS)));
}

#[divan::bench(args = SIZES, threads = THREADS, sample_size = 10_000, sample_count = 40)]
fn miss_by_size(bencher: Bencher, mib: u32) {
    let bed = Bed::new(mib << 8, Policy::Lru, |_| fastrand::u64(..BLOCKS));
    bed.device.reset_stats();
    bencher.bench(|| bed.read(fastrand::u64(..BLOCKS)));
    let [around, all] = [Stat::Bypassed, Stat::BackingReads].map(|stat| bed.device.stat(stat));
    eprintln!("{around} of {all} went around the cache");
}

fn main() {
    std::thread::spawn(|| loop {
        std::thread::sleep(Duration::from_millis(TICK_MS));
        NOW_MS.fetch_add(TICK_MS, Relaxed);
    });
    divan::main();
}
