// SPDX-License-Identifier: GPL-2.0

//! A device's log: committing to it, installing it, and opening and closing it.

use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Release},
        Arc, Mutex,
    },
};

use super::{platform::Kernel, replay::Replay, Device};
use crate::{
    cache::{
        discard_log, read_head, recover_with, Commit, Errno, Geometry, Install, LogState,
        LogWriter, Medium, Objection, Op, Recovery, Unusable,
    },
    options::Text,
    refusal::{needs_repair, outcome_of, refuse, ErrnoText, Refusal},
    store::log::{Condition, LogStore},
    sys::{
        block::{bdev::BlockDevice, own},
        system::{random, ModulePin},
        task::workqueue::with_noio,
    },
};

struct Attached {
    writer: LogWriter<Kernel, LogStore>,
    /// The path by which the log knows its store.
    store_name: KVec<u8>,
}

pub(crate) struct Log {
    pub(crate) condition: Arc<Condition>,
    pub(crate) geometry: Geometry,
    pub(crate) is_file: bool,
    /// `None` once `log` has been set to `none`. Whoever writes the log holds this meanwhile.
    attached: Pin<KBox<Mutex<Option<Attached>>>>,
    /// The same, for those who may not wait.
    detached: Atomic<bool>,
    /// Someone is opening or closing it. It is no mutex, because one thread can hand that to another.
    pub(crate) changing: Atomic<bool>,
    /// Held while it fails: unloading cannot be refused once it has begun.
    module: ModulePin,
}

impl Log {
    pub(crate) fn new(medium: LogStore, cache_bytes: u64) -> Result<Self, Refusal> {
        let (condition, is_file) = (medium.condition.clone(), medium.region().is_some());
        let geometry = Geometry::fit(medium.size(), cache_bytes)
            .ok_or_else(|| refusal_for(&condition, Unusable::Short))?;
        let attached = Attached {
            writer: LogWriter::new(medium)?,
            store_name: KVec::new(),
        };
        Ok(Self {
            condition,
            geometry,
            is_file,
            attached: KBox::pin_init(new_mutex!(Some(attached)), GFP_KERNEL)?,
            detached: Atomic::new(false),
            changing: Atomic::new(false),
            module: ModulePin::new(),
        })
    }

    /// `None` if it has been detached.
    fn with<R>(&self, work: impl FnOnce(&mut Attached) -> R) -> Option<R> {
        with_noio(|| Option::as_mut(&mut self.attached.lock()).map(work))
    }

    pub(crate) fn bdev(&self) -> Option<Arc<BlockDevice>> {
        self.with(|attached| attached.writer.medium.bdev())?
    }

    /// Lets go of the medium. The log must be closed.
    pub(crate) fn detach(&self) {
        self.detached.store(true, Release);
        self.module.set(false);
        let attached = self.attached.lock().take();
        // Giving up a disk takes its `open_mutex`.
        drop(attached);
    }

    /// Marks the medium empty, whatever it holds.
    pub(crate) fn discard(&self) -> bool {
        self.with(|attached| discard_log::<Kernel>(&mut attached.writer.medium).is_ok())
            == Some(true)
    }
}

fn refusal_for(condition: &Condition, why: Unusable) -> Refusal {
    let name = condition.name();
    let failed = |Errno(errno), what| {
        let error = Error::from_errno(errno.into());
        refuse!(error, "log={name}: {what}: {}", ErrnoText(error))
    };
    match why {
        Unusable::Log(errno) => failed(errno, "cannot be read or written"),
        Unusable::Store(errno) => failed(errno, "cannot be used, because the store has failed"),
        Unusable::NoMemory => refuse!(ENOMEM, "log={name}: {why}"),
        Unusable::Head => refuse!(needs_repair(), "log={name}: {why}"),
        Unusable::Foreign | Unusable::Version(_) | Unusable::Short => {
            refuse!(EINVAL, "log={name}: {why}")
        }
    }
}

impl Device {
    /// Its log, unless it has none any more.
    pub(crate) fn log(&self) -> Option<&Log> {
        self.log.as_ref().filter(|log| !log.detached.load(Acquire))
    }

    /// Whether the log has changes that the store may lack, or takes them.
    pub(crate) fn is_logged(&self) -> bool {
        self.cache
            .log_state()
            .is_some_and(|state| state != LogState::Closed)
    }

    /// Whether a commit or an install has failed, or is bound to.
    pub(crate) fn is_log_failing(&self) -> bool {
        let is_gone = |log: &Log| log.condition.is_gone() && self.is_logged();
        self.cache.is_log_failing() || self.log().is_some_and(is_gone)
    }

    pub(super) fn pin_module_for_log(&self, hold: bool) {
        if let Some(log) = &self.log {
            log.module.set(hold);
        }
    }

    /// The committer's work.
    pub(super) fn write_log(&self, mut commit: Commit<Kernel>) {
        let write = |log: &Log| log.with(|attached| commit.write_log(&mut attached.writer.medium));
        let outcome = self.log().and_then(write).unwrap_or(Err(Errno::IO));
        self.cache.end_commit(commit, outcome, self);
    }

    /// Waits until every change that has ended is in the log, if there is one.
    pub(crate) fn commit(&self) -> Result {
        if self.cache.log_state() == Some(LogState::Stranded) {
            return Err(EIO);
        }
        own::whole(Op::Write, true, |bio| self.cache.commit(bio, self)).map_err(|_| EIO)
    }

    /// Runs `op`, which flushes the cache, and then frees the log's space up to `install`.
    pub(super) fn install_trans(&self, install: Install, op: Op, unheard: bool) -> Result {
        let flushed = outcome_of(self.submit_unlogged(op, unheard));
        let move_tail = |log: &Log| {
            log.with(|attached| {
                self.cache
                    .install_trans(install, flushed, &mut attached.writer)
            })
        };
        let installed = self.log().and_then(move_tail).unwrap_or(flushed);
        installed.map_err(|_| EIO)
    }

    /// Makes durable what others have put on the store. A log takes that for its starting point, and
    /// no flush of a user's will reach it.
    pub(crate) fn secure_store(&self) -> Result {
        self.store.doubt();
        self.cache.doubt_store();
        self.submit_unlogged(Op::Write, true)
    }

    /// Has the log know the store by the path that this has for the caller.
    pub(crate) fn name_store_in_log(&self) -> Result {
        let Some(log) = self.log() else {
            return Ok(());
        };
        let mut name = KVec::new();
        let backend = self.store.backend();
        backend.with_present_name(|path| Ok(name.extend_from_slice(path, GFP_KERNEL)?))?;
        log.with(|attached| attached.store_name = name);
        Ok(())
    }

    /// Runs `work` on the log, if there is one, and on the device as its store.
    fn with_log(
        &self,
        work: impl FnOnce(&mut LogWriter<Kernel, LogStore>, &mut Replay<'_>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let run = |Attached { writer, store_name }: &mut Attached| {
            let (device, name) = (self, &**store_name);
            work(writer, &mut Replay { device, name })
        };
        self.log().and_then(|log| log.with(run)).unwrap_or(Ok(()))
    }

    /// Succeeds if the log is empty afterwards. `image` is as for [`recover_with`].
    pub(crate) fn recover_log(
        &self,
        how: Recovery,
        image: Option<VVec<u8>>,
    ) -> Result<(), Refusal> {
        self.with_log(|LogWriter { medium, .. }, store| {
            let (id, condition) = (self.id, medium.condition.clone());
            let (name, unusable) = (condition.name(), |why| refusal_for(&condition, why));
            let report = recover_with::<Kernel>(image, medium, store, how).map_err(unusable)?;
            if !report.emptied {
                let (head, block) = read_head::<Kernel>(medium).map_err(unusable)?.ok_or(EIO)?;
                return Err(refuse!(
                    needs_repair(),
                    "log={name}: {} (it is the log of {}, offset={} size={})",
                    report.objection.unwrap_or(Objection::Store),
                    Text(block.store_name()),
                    head.region.offset,
                    report.region_bytes
                ));
            }
            if report.transactions > 0 {
                let (commits, bytes) = (report.transactions, report.bytes);
                pr_info!(
                    "v6blk{id}: replayed {commits} commits with {bytes} bytes from {}\n",
                    format_args!("{name}")
                );
            }
            Ok(())
        })
    }

    /// Has an empty log take every change from now on. No request may be under way. Swap may be
    /// waiting for the device meanwhile, so this allocates nothing itself.
    pub(crate) fn open_log(&self) -> Result<(), Refusal> {
        self.with_log(|writer, store| {
            let condition = writer.medium.condition.clone();
            outcome_of(self.secure_store())
                .and_then(|()| self.cache.open_log(writer, store, random()))
                .map_err(|errno| match condition.is_failing() {
                    true => refusal_for(&condition, Unusable::Log(errno)),
                    false => refusal_for(&condition, Unusable::Store(errno)),
                })
        })
    }

    /// Closes the log, if it is empty. No request may be under way.
    pub(crate) fn close_log(&self) -> Result {
        let close = |log: &Log| log.with(|attached| self.cache.close_log(&mut attached.writer));
        match self.log().and_then(close) {
            Some(false) => Err(EIO),
            Some(true) | None => Ok(()),
        }
    }

    /// Says in the kernel's log what a flush now means.
    pub(crate) fn announce_commits(&self) {
        let Some(log) = self.log() else {
            return;
        };
        let (id, name) = (self.id, log.condition.name());
        match self.cache.settings().commit_ms {
            0 => pr_info!(
                "v6blk{id}: a flush ends when its data is in the log {}\n",
                format_args!("{name}")
            ),
            ms => pr_warn!(
                "v6blk{id}: flushes are deferred: a crash loses up to {ms} ms of writes, even those that were synced; the log {} keeps the rest consistent\n",
                format_args!("{name}")
            ),
        }
    }
}
