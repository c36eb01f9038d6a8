// SPDX-License-Identifier: GPL-2.0

//! One `/dev/v6blkN`: the path of a request from the block layer to the cache to the store.

pub(crate) mod elastic;
pub(crate) mod log;
pub(crate) mod payers;
pub(crate) mod platform;
mod replay;
pub(crate) mod shared_cache;
pub(crate) mod threads;

use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc, Mutex,
    },
    types::ScopeGuard,
};

use self::{
    log::Log, payers::Payers, platform::Kernel, shared_cache::SharedCache, threads::Threads,
};
use crate::{
    cache::{self, Context, Errno, Extent, Health, Op, Payer, Segment, Tag, Transfer},
    options::Text,
    refusal::{refuse, unsupported, ErrnoText, Refusal},
    store::Store,
    sys::{
        block::{
            bio::Bio,
            cgroup::Cgroup,
            disk::Driver,
            io::{Io, IoDesc, IoOwner, IoPool},
            own,
            partition::Frozen,
            throttle::Throttle,
        },
        system::{ratelimit, sleep_ms},
        task::gate::Gate,
    },
};

/// How often, and how far apart, a flush is tried when there will be no later chance.
const LAST_ATTEMPTS: u32 = 4;
const LAST_ATTEMPT_GAP_MS: u32 = 200;

pub(crate) struct Device {
    pub(crate) id: u8,
    /// The kernel and udev may look at what is on it.
    pub(crate) partscan: bool,
    pub(crate) cache: cache::Device<Kernel>,
    pub(crate) shared: Arc<SharedCache>,
    pub(crate) store: Store,
    pub(crate) log: Option<Log>,
    pub(crate) payers: Payers,
    pub(crate) pool: Arc<IoPool>,
    pub(crate) threads: Arc<Threads>,
    /// Those who need its threads to run, other than the disk's openers.
    pub(crate) users: Gate,
    /// Someone is replacing its store, or growing it.
    pub(crate) reshaping: Atomic<bool>,
    /// The log has said that md lies on it.
    pub(crate) below_md: Atomic<bool>,
    /// What has been frozen because its store is.
    pub(crate) frozen: Pin<KBox<Mutex<KVec<Frozen>>>>,
}

impl Device {
    /// Names the store, because the kernel passes over a misspelt `backing` without telling us.
    pub(crate) fn log_creation(&self) {
        let (id, bytes, cache) = (self.id, self.store.size(), &self.shared.cache);
        let (nbuf, block_size) = (cache.nbuf(), cache.block_size().bytes());
        if self.store.is_volatile() {
            pr_warn!("v6blk{id}: {bytes} bytes in RAM, with no backing store: nothing put on it is kept; {nbuf} buffers of {block_size} bytes\n");
        } else {
            pr_info!(
                "v6blk{id}: {bytes} bytes on {}, {nbuf} buffers of {block_size} bytes\n",
                format_args!("{}", Text(self.store.backend().name()))
            );
        }
        self.announce_commits();
        if self.log().is_some_and(|log| log.condition.is_in_ram) {
            pr_warn!("v6blk{id}: its log is in RAM, so a power cut loses that and leaves the store inconsistent\n");
        }
    }

    /// Gives the caller alone the right to change its store or its size, until the guard is dropped.
    pub(crate) fn reshape(&self, file: &str) -> Result<impl Sized + '_, Refusal> {
        if self.reshaping.xchg(true, Acquire) {
            let id = self.id;
            return Err(refuse!(
                EBUSY,
                "{file}: the store of v6blk{id} is being replaced or grown already"
            ));
        }
        Ok(ScopeGuard::new(|| self.reshaping.store(false, Release)))
    }

    /// Thaws what was frozen before, with no lock held.
    pub(crate) fn set_frozen(&self, mut frozen: KVec<Frozen>) {
        core::mem::swap(&mut *self.frozen.lock(), &mut frozen);
    }

    /// Runs an operation on the whole cache, and waits for it. Whatever the store's error, it fails
    /// with `EIO`. It is `unheard` if the writers would not hear of a loss that is still to be reported.
    pub(crate) fn submit_unlogged(&self, op: Op, unheard: bool) -> Result {
        own::whole(op, unheard, |bio| self.cache.submit_unlogged(bio, self)).map_err(|_| EIO)
    }

    /// The same for a flush or a drop, which leaves the store current and the log empty.
    fn write_back(&self, op: Op, unheard: bool) -> Result {
        // If the log fails, the store is the only safe place for what was committed before.
        let committed = self.commit();
        committed.and(match self.cache.begin_install() {
            Some(install) => self.install_trans(install, op, unheard),
            None => self.submit_unlogged(op, unheard),
        })
    }

    /// A flush or a drop that the administrator has asked for.
    pub(crate) fn submit_and_wait(&self, op: Op) -> Result {
        self.write_back(op, false)
    }

    /// One that v6blk makes of its own accord.
    pub(crate) fn submit_unheard(&self, op: Op) -> Result {
        self.write_back(op, true)
    }

    /// The same, for when there will be no later chance.
    pub(crate) fn submit_with_retries(&self, op: Op) -> Result {
        for _ in 1..LAST_ATTEMPTS {
            if self.submit_unheard(op).is_ok() {
                return Ok(());
            }
            sleep_ms(LAST_ATTEMPT_GAP_MS);
        }
        self.submit_unheard(op)
    }

    /// Flushes before the cache is lost. A store in RAM is about to be lost with it.
    pub(crate) fn sync(&self) -> Result {
        if self.store.is_volatile() {
            return Ok(());
        }
        self.submit_and_wait(Op::Write)
    }

    /// The same, for when failure cannot be reported to anyone.
    pub(crate) fn sync_with_retries(&self) -> Result {
        if self.store.is_volatile() {
            return Ok(());
        }
        self.submit_with_retries(Op::Write)
    }

    /// The cache's, unless the store or the log is gone.
    pub(crate) fn health(&self) -> Health {
        if self.store.is_present() && !self.is_log_failing() {
            self.cache.health()
        } else {
            Health::Failing
        }
    }

    #[cold]
    fn warn_of_md(&self) {
        if !self.below_md.xchg(true, Relaxed) {
            pr_warn!("v6blk{}: md ignores a flush that fails, so its writes are not delayed; put the cache above the array instead\n", self.id);
        }
    }

    #[inline(never)]
    fn enrol(&self, bio: &mut Bio, cgroup: Cgroup) {
        let Some(throttle) = self.store.throttle(bio.op()) else {
            return;
        };
        if let Some((payer, unlimited)) = self.payers.enrol(cgroup, bio.op() != Op::Read) {
            let limited = match throttle {
                Throttle::Nobody => false,
                Throttle::Some => !unlimited,
                Throttle::All => true,
            };
            bio.set_payer(payer, limited && !bio.is_metadata_write());
        }
    }

    #[inline(never)]
    fn charge(&self, io: &mut Io) {
        if let Some(cgroup) = self.payers.cgroup(io.desc().payer) {
            io.charge_to(cgroup);
        }
    }

    #[inline(always)]
    fn start(&self, desc: IoDesc, io: Result<Io>) {
        match io {
            Ok(mut io) => {
                if desc.payer != Payer::NOBODY {
                    self.charge(&mut io);
                }
                self.store.start(io)
            }
            Err(error) => self.done(desc, Err(error), Context::Thread),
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
            if self.threads.worker.is_batching() {
                return self
                    .threads
                    .worker
                    .in_batch(|| self.cache.submit(bio, self));
            }
        }
        self.cache.submit(bio, self);
    }

    /// What cannot be written stays dirty, and the kernel's log says why. The caller can hold the
    /// disk's `open_mutex`, so it leaves the log's mutex to the installer.
    fn write_out(&self) {
        if !self.store.is_volatile() {
            let _ = self.commit();
            let _ = self.submit_unlogged(Op::Write, true);
            self.cache.hurry_install();
        }
    }
}

impl cache::Store<Kernel> for Device {
    fn takes_eager(&self) -> bool {
        self.store.takes_eager() && !self.threads.worker.is_batching()
    }

    #[inline]
    fn identify(&self, bio: &mut Bio) {
        bio.note_reader();
        if bio.flags().undelayed {
            self.warn_of_md();
        }
        if let Some(cgroup) = bio.cgroup().filter(|_| !bio.extent().is_empty()) {
            self.enrol(bio, cgroup);
        }
    }

    fn transfer(&self, tag: Tag, transfer: &Transfer<Kernel>) {
        let op = Some(if transfer.is_write() {
            Op::Write
        } else {
            Op::Read
        });
        let desc = IoDesc {
            tag,
            op,
            extent: transfer.extent(),
            eager: transfer.is_eager(),
            fua: transfer.is_fua(),
            priority: transfer.priority(),
            payer: transfer.payer(),
            limited: None,
        };
        let mut io = match self.pool.request(desc, transfer.pages()) {
            Ok(io) => io,
            Err(error) => return self.done(desc, Err(error), Context::Thread),
        };
        let added = transfer.try_segments(|segment| match segment {
            Segment::Buffer(chunk, offset, len) => chunk.add_to(&mut io, offset, len),
            Segment::Gap(len) => io.add_scratch(len),
        });
        match added {
            Ok(()) => self.start(desc, Ok(io)),
            Err(error) => io.end(Err(error)),
        }
    }

    fn forward(&self, tag: Tag, bio: &Bio, extent: Extent) {
        let desc = IoDesc::forward(tag, bio, extent);
        self.start(desc, self.pool.forward(desc, bio));
    }

    fn flush(&self, tag: Tag, eager: bool) {
        let desc = IoDesc {
            tag,
            op: None,
            extent: Extent::default(),
            eager,
            fua: false,
            priority: 0,
            payer: Payer::NOBODY,
            limited: None,
        };
        self.start(desc, self.pool.request(desc, 0));
    }
}

impl IoOwner for Device {
    fn execute(&self, io: &mut Io) -> Result {
        self.store.execute(io)
    }

    fn done(&self, desc: IoDesc, result: Result, context: Context) {
        if result.is_ok() && matches!(desc.op, Some(Op::Write | Op::Zero)) {
            self.store.note_written(desc.extent);
        }
        if let (Some(limited), Some(op), Ok(())) = (desc.limited, desc.op, result) {
            // Before the disk had any limit, a bio showed nothing.
            let unlimited = !limited && self.store.throttle(op) == Some(Throttle::Some);
            self.payers.learn(desc.payer, op != Op::Read, unlimited);
        }
        let outcome = result.map_err(|error| {
            // No room in the queue, no memory, or a disk that has ceased to take `REQ_NOWAIT`.
            // Any read can lack memory for its gaps.
            if (desc.eager && [EAGAIN, ENOMEM, unsupported()].contains(&error))
                || (desc.op == Some(Op::Read) && error == EAGAIN)
            {
                return Errno::AGAIN;
            }
            report(self.id, desc, error);
            Errno(error.to_errno() as i16)
        });
        self.cache.iodone(desc.tag, outcome, context, self);
    }
}

#[cold]
fn report(id: u8, desc: IoDesc, error: Error) {
    let what = match desc.op {
        Some(Op::Discard) if error == unsupported() => return,
        Some(Op::Discard) => "discard",
        Some(Op::Read) => "read",
        Some(Op::Zero) => "zeroing",
        Some(_) => "write",
        None => "flush",
    };
    if !ratelimit() {
        return;
    }
    let (why, sectors, start) = (ErrnoText(error), desc.extent.sectors(), desc.extent.start);
    match desc.op {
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
