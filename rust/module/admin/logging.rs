// SPDX-License-Identifier: GPL-2.0

//! Opening, closing and giving up the log of a device that is in use.

use core::ops::Deref;

use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Release},
        Arc,
    },
};

use super::{
    lifecycle::InUse,
    registry::{Registry, Role},
};
use crate::{
    cache::{Daemons, LogState, Op, Recovery},
    device::Device,
    options::Detach,
    refusal::{refuse, require_admin, ErrnoText, Refusal},
    sys::{
        block::{
            disk::Paused,
            holder::{BdevId, HolderOps},
        },
        system::poll_killable,
    },
};

/// The right to open or close a device's log, which one thread has at a time.
pub(super) struct Changing {
    paused: Option<Paused<Device>>,
    device: InUse,
}

impl Changing {
    pub(super) fn begin(device: InUse) -> Result<Self> {
        if let Some(log) = &device.log {
            poll_killable(|| (!log.changing.xchg(true, Acquire)).then_some(()))?;
        }
        let paused = None;
        Ok(Self { paused, device })
    }

    /// Makes new requests wait until this is dropped, and waits for those that are under way.
    pub(super) fn quiesce(&mut self) -> Result {
        let device = &self.device;
        self.paused
            .get_or_insert_with(|| Paused::new(device.disk.clone()));
        poll_killable(|| (!device.cache.has_requests()).then_some(()))
    }

    /// Empties the log and closes it. Requests wait only for what has come during a first pass.
    fn close(&mut self) -> Result {
        if !self.is_logged() {
            return Ok(());
        }
        self.submit_with_retries(Op::Write)?;
        self.quiesce()?;
        self.submit_with_retries(Op::Write)?;
        self.close_log()
    }

    fn reopen(&mut self) -> Result {
        let is_usable = self.log().is_some_and(|log| !log.condition.is_gone());
        if self.is_logged() || !is_usable {
            return Ok(());
        }
        // What takes memory or time comes before the pause. The log was left empty, so whatever
        // it holds now is someone else's.
        let mut open = || {
            self.recover_log(Recovery::Check, None)?;
            self.secure_store()?;
            self.quiesce()?;
            self.open_log()
        };
        open().map_err(|refusal| {
            let id = self.id;
            pr_warn!("v6blk{id}: goes on without its log, so a flush waits for the store\n");
            refusal.error
        })
    }

    /// Goes on without a log that cannot be emptied, at the administrator's word.
    fn give_up(&mut self) -> Result {
        let (stranded, log) = (Some(LogState::Stranded), self.log().ok_or(ENODEV)?);
        if !log.condition.is_failing() && self.cache.log_state() != stranded {
            return Err(EIO);
        }
        self.quiesce()?;
        self.cache.give_up_log(&*self.device);
        let (id, log) = (self.id, self.log().ok_or(ENODEV)?);
        if self.submit_with_retries(Op::Write).is_err() || !log.discard() {
            pr_crit!(
                "v6blk{id}: the log {} has old data that must never be replayed; before it is used again, run `v6blkctl recover --discard` on it\n",
                format_args!("{}", log.condition.name())
            );
        }
        Ok(())
    }
}

impl Deref for Changing {
    type Target = InUse;

    fn deref(&self) -> &InUse {
        &self.device
    }
}

impl Drop for Changing {
    fn drop(&mut self) {
        self.paused = None;
        if let Some(log) = &self.device.log {
            log.changing.store(false, Release);
        }
    }
}

/// Closes the log while the power may go, and opens it otherwise. So a hibernation image, which sets
/// memory back, never has an open log.
pub(super) fn follow_power(device: &InUse) -> Result {
    if device.log().is_none() {
        return Ok(());
    }
    let mut device = Changing::begin(device.try_clone()?)?;
    match device.cache.settings().powering_down {
        true => device.close(),
        false => device.reopen(),
    }
}

impl Registry {
    /// Sets `log` to `none`.
    pub(crate) fn detach_log(self: Arc<Self>, id: u8, how: Detach) -> Result<(), Refusal> {
        require_admin("log")?;
        let registry = self.clone();
        let detached = self.run(id, move |device| {
            let mut device = Changing::begin(device.try_clone()?)?;
            match device.close() {
                Err(_) if how.force => device.give_up()?,
                closed => closed?,
            }
            device.paused = None;
            let Some(log) = device.log() else {
                return Ok(());
            };
            log.bdev().inspect(|bdev| bdev.unlink(&device.disk));
            log.detach();
            device.cache.configure(|settings| settings.commit_ms = 0);
            device.threads.wake_bdflush();
            pr_info!("v6blk{id}: has no log any more, so a flush waits for the store\n");
            Ok(registry.reserve_region(id, Role::Log, None, b"")?)
        });
        detached.map_err(|error| match error {
            EIO => refuse!(
                EIO,
                "log: the log of v6blk{id} cannot be emptied; if the log has failed, \"none force\" gives it up, and if the store has, replace that first"
            ),
            _ => refuse!(error, "log: {}", ErrnoText(error)),
        })
    }

    /// Once this has succeeded, all that was deferred on the old terms is durable.
    pub(crate) fn set_commit_ms(&self, device: &Arc<Device>, ms: u32) -> Result<(), Refusal> {
        let id = device.id;
        if device.log().is_none() {
            return (ms == 0).then_some(()).ok_or_else(|| {
                refuse!(
                    EINVAL,
                    "commit_ms={ms}: needs a log, and v6blk{id} has none"
                )
            });
        }
        let mut before = ms;
        device
            .cache
            .configure(|settings| before = core::mem::replace(&mut settings.commit_ms, ms));
        if before != ms {
            device.announce_commits();
            device.threads.wake_bdflush();
        }
        self.run_as_user(device, Device::commit).map_err(|error| {
            let why = ErrnoText(error);
            refuse!(
                error,
                "commit_ms={ms}: is set, but what was deferred has not been committed: {why}"
            )
        })
    }
}

/// Claims a disk as the log of the device with this number.
pub(super) struct LogClaimant {
    pub(super) registry: Arc<Registry>,
    pub(super) id: u8,
}

impl HolderOps for LogClaimant {
    /// A log that can still be emptied is closed, and the device goes on without it.
    fn mark_dead(&self, _: BdevId, surprise: bool) {
        let (id, device) = (self.id, self.registry.get(self.id));
        let Some((device, log)) = device
            .as_ref()
            .and_then(|device| Some((device, device.log()?)))
        else {
            return;
        };
        if !surprise {
            // On a thread of its own, because the caller holds locks of the disk.
            let close = |device: &InUse| {
                let mut device = Changing::begin(device.try_clone()?)?;
                let closed = device.close();
                device.log().inspect(|log| log.condition.mark_gone());
                closed
            };
            let _ = self.registry.spawn(id, close).and_then(|task| task.join());
        }
        log.condition.mark_gone();
        let outlook = match device.is_logged() {
            true => "flushes fail until log is set to \"none force\"",
            false => "it was empty, and a flush now waits for the store",
        };
        pr_warn!(
            "v6blk{id}: the log {} is gone; {outlook}\n",
            format_args!("{}", log.condition.name())
        );
    }

    /// Every write to a log is durable when it ends, and a log is consistent at every moment.
    fn sync(&self, _: BdevId) {}

    fn freeze(&self, _: BdevId) -> Result {
        Ok(())
    }

    fn thaw(&self, _: BdevId) {}
}
