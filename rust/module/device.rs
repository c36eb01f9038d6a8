// SPDX-License-Identifier: GPL-2.0

//! One `/dev/v6blkN`: the path of a request from the block layer to the cache to the store.

use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sync::{atomic::Atomic, Arc},
};

use crate::{
    cache::{self, Errno, Extent, Health, Op, Tag, Transfer},
    platform::Kernel,
    refusal::{unsupported, Why},
    shared_cache::SharedCache,
    store::Store,
    sys::{
        bio::Bio,
        disk::Driver,
        gate::Gate,
        io::{Client, Io, Job, Pool},
        system::{may_log, sleep_ms},
    },
    threads::Threads,
};

/// How often, and how far apart, a flush is tried when there will be no later chance.
const LAST_ATTEMPTS: u32 = 4;
const LAST_ATTEMPT_GAP_MS: u32 = 200;

pub(crate) struct Device {
    pub(crate) id: u8,
    pub(crate) cache: cache::Device<Kernel>,
    pub(crate) shared: Arc<SharedCache>,
    pub(crate) store: Store,
    pub(crate) pool: Arc<Pool<Self>>,
    pub(crate) threads: Arc<Threads>,
    /// Those who need its threads to run, other than the disk's openers.
    pub(crate) users: Gate,
    /// Someone is replacing its store.
    pub(crate) replacing: Atomic<bool>,
}

impl Device {
    /// Runs an operation on the whole device, and waits for it.
    pub(crate) fn call(&self, op: Op) -> Result {
        Bio::call(op, |bio| self.cache.submit(bio, self))
    }

    /// The same, for when there will be no later chance.
    pub(crate) fn call_at_last(&self, op: Op) -> Result {
        for _ in 1..LAST_ATTEMPTS {
            if self.call(op).is_ok() {
                return Ok(());
            }
            sleep_ms(LAST_ATTEMPT_GAP_MS);
        }
        self.call(op)
    }

    /// Flushes before the cache is lost. A store in RAM is about to be lost with it.
    pub(crate) fn save(&self) -> Result {
        if self.store.is_volatile() {
            return Ok(());
        }
        self.call(Op::Write)
    }

    /// The same, for when failure cannot be reported to anyone.
    pub(crate) fn save_at_last(&self) -> Result {
        if self.store.is_volatile() {
            return Ok(());
        }
        self.call_at_last(Op::Write)
    }

    /// The cache's, unless it has no store any more.
    pub(crate) fn health(&self) -> Health {
        if self.store.is_present() {
            self.cache.health()
        } else {
            Health::Failing
        }
    }

    fn start(&self, job: Job, io: Result<Io<Self>>) {
        match io {
            Ok(io) => self.store.start(io),
            Err(error) => self.done(job, Err(error)),
        }
    }
}

impl Driver for Device {
    #[inline]
    fn submit(&self, bio: Bio) {
        if bio.op() != Op::Read && !bio.extent().is_empty() {
            // The block layer only warns of a write to a read-only disk.
            if self.store.readonly {
                return bio.end(Err(EROFS));
            }
            if !self.store.is_present() {
                return bio.end(Err(EIO));
            }
        }
        self.cache.submit(bio, self);
    }
}

impl cache::Store<Kernel> for Device {
    fn takes_eager_reads(&self) -> bool {
        self.store.takes_eager_reads()
    }

    fn transfer(&self, tag: Tag, transfer: &Transfer<Kernel>) {
        let op = Some(if transfer.is_write() {
            Op::Write
        } else {
            Op::Read
        });
        let job = Job {
            tag,
            op,
            extent: transfer.extent(),
            eager: transfer.is_eager(),
        };
        let pages_each = self
            .shared
            .cache
            .block_size()
            .bytes()
            .div_ceil(PAGE_SIZE as u32);
        let mut io = match self.pool.request(job, transfer.buffers() * pages_each) {
            Ok(io) => io,
            Err(error) => return self.done(job, Err(error)),
        };
        let mut segments = transfer.segments();
        match segments.try_for_each(|(chunk, offset, len)| io.add(&chunk.memory, offset, len)) {
            Ok(()) => self.store.start(io),
            Err(error) => io.end(Err(error)),
        }
    }

    fn forward(&self, tag: Tag, bio: &Bio) {
        self.start(Job::forward(tag, bio), self.pool.forward(tag, bio));
    }

    fn flush(&self, tag: Tag) {
        let job = Job {
            tag,
            op: None,
            extent: Extent::default(),
            eager: false,
        };
        self.start(job, self.pool.request(job, 0));
    }
}

impl Client for Device {
    fn execute(&self, io: &mut Io<Self>) -> Result {
        self.store.execute(io)
    }

    fn done(&self, job: Job, result: Result) {
        let outcome = result.map_err(|error| {
            // No room in the queue, no memory, or a disk that has ceased to take `REQ_NOWAIT`.
            if job.eager && [EAGAIN, ENOMEM, unsupported()].contains(&error) {
                return Errno::AGAIN;
            }
            report(self.id, job, error);
            Errno(error.to_errno() as i16)
        });
        self.cache.iodone(job.tag, outcome);
    }
}

#[cold]
fn report(id: u8, job: Job, error: Error) {
    let what = match job.op {
        Some(Op::Discard) if error == unsupported() => return,
        Some(Op::Discard) => "discard",
        Some(Op::Read) => "read",
        Some(Op::Zero) => "zeroing",
        Some(_) => "write",
        None => "flush",
    };
    if !may_log() {
        return;
    }
    let (why, sectors, start) = (Why(error), job.extent.sectors(), job.extent.start);
    match job.op {
        Some(_) => pr_err!(
            "v6blk{id}: backing {what} of {sectors} sectors at {start} failed: {}\n",
            format_args!("{why}")
        ),
        None => pr_err!(
            "v6blk{id}: backing flush failed: {}\n",
            format_args!("{why}")
        ),
    }
}
