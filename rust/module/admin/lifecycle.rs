// SPDX-License-Identifier: GPL-2.0

//! Starting a device and tearing it down. Each step is a guard, so a failure undoes those before.

use core::ops::Deref;

use kernel::{prelude::*, str::CString, sync::Arc};

use super::registry::Registry;
use crate::{
    cache::{Op, Recovery, Stat},
    device::{
        log::Log,
        threads::{Committer, Installer},
        Device,
    },
    refusal::Refusal,
    store::Store,
    sys::{
        block::{
            disk::{Disk, DiskSpec},
            io::IoPoolGuard,
        },
        system::sleep_ms,
        task::{kthread::Thread, workqueue::WorkerGuard},
        user::sysfs::Parent,
    },
};

/// Files in a disk's directory, which go when this is dropped.
pub(crate) type Files = KBox<dyn Send + Sync>;

/// What shows devices to the administrator.
pub(crate) trait Frontend: Sync {
    fn publish(
        &self,
        disk: Parent<'_>,
        registry: Arc<Registry>,
        device: Arc<Device>,
    ) -> Result<Files>;
}

/// A device that people can use. Its fields are dropped in order.
pub(crate) struct Instance {
    _users: Users,
    _files: Files,
    _link: StoreLink,
    pub(crate) disk: Arc<Disk<Device>>,
    running: Running,
}

/// Keeps a device from being torn down, with no lock held. Its fields are dropped in order.
pub(crate) struct InUse {
    pub(crate) disk: Arc<Disk<Device>>,
    user: User,
}

/// A device whose `users` has been entered.
pub(crate) struct User(Arc<Device>);

impl User {
    /// `None` once the device is being torn down.
    pub(crate) fn of(device: &Arc<Device>) -> Option<Self> {
        device.users.enter().then(|| Self(device.clone()))
    }
}

impl Deref for User {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.0
    }
}

/// Dropping it turns a device's users away, and waits for those that it has.
struct Users(Arc<Device>);

impl Drop for Users {
    fn drop(&mut self) {
        self.0.users.close();
        // No thaw can reach it any more.
        self.0.set_frozen(KVec::new());
    }
}

impl Drop for User {
    fn drop(&mut self) {
        self.0.users.leave();
    }
}

impl InUse {
    /// Fails once the device is being torn down.
    pub(super) fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            disk: self.disk.clone(),
            user: User::of(&self.user.0).ok_or(ENODEV)?,
        })
    }
}

impl Deref for InUse {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.user
    }
}

/// The links in sysfs between a disk and whichever store and log it has.
struct StoreLink(Arc<Disk<Device>>, Arc<Device>);

impl StoreLink {
    fn new(disk: Arc<Disk<Device>>, device: Arc<Device>) -> Result<Self> {
        let link = Self(disk, device);
        link.1.store.backend().link(&link.0)?;
        if let Some(bdev) = link.1.log().and_then(Log::bdev) {
            bdev.link(&link.0)?;
        }
        Ok(link)
    }
}

impl Drop for StoreLink {
    fn drop(&mut self) {
        self.1.store.backend().unlink(&self.0);
        if let Some(bdev) = self.1.log().and_then(Log::bdev) {
            bdev.unlink(&self.0);
        }
    }
}

/// A device whose threads run. Dropping it writes everything back.
struct Running {
    device: Arc<Device>,
    bdflush: Option<Thread<Device>>,
    installer: Option<Thread<Installer>>,
    committer: Option<Thread<Committer>>,
    _pool: IoPoolGuard,
    _worker: WorkerGuard<Device>,
}

fn disk_spec<'a>(name: &'a CStr, store: &Store, log: Option<&Log>) -> DiskSpec<'a> {
    let mut limits = store.queue_limits();
    if log.is_some() {
        // The log and the cache each take a copy, and the two must be the same.
        limits.require_stable_writes();
    }
    DiskSpec {
        name,
        bytes: store.size(),
        readonly: store.readonly,
        needs_memory: store.is_file() || log.is_some_and(|log| log.is_file),
        limits,
        max_write: log.map_or(u32::MAX, |log| log.geometry.max_write() as u32),
    }
}

impl Instance {
    #[inline(never)]
    pub(crate) fn new(registry: Arc<Registry>, device: Arc<Device>) -> Result<Self, Refusal> {
        let name = CString::try_from_fmt(fmt!("v6blk{}", device.id))?;
        let spec = disk_spec(&name, &device.store, device.log());
        let running = Running::start(device.clone())?;
        let users = Users(device.clone());
        let (disk, files) = Disk::add(spec, device.clone(), |directory| {
            registry
                .frontend
                .publish(directory, registry.clone(), device.clone())
        })?;
        let disk = Arc::new(disk, GFP_KERNEL)?;
        let link = StoreLink::new(disk.clone(), device)?;
        Ok(Self {
            _users: users,
            _files: files,
            _link: link,
            disk,
            running,
        })
    }

    pub(crate) fn device(&self) -> &Arc<Device> {
        &self.running.device
    }

    pub(crate) fn acquire(&self) -> Option<InUse> {
        User::of(self.device()).map(|user| InUse {
            disk: self.disk.clone(),
            user,
        })
    }
}

impl Running {
    /// Starts a device's threads, and replays its log.
    fn start(device: Arc<Device>) -> Result<Self, Refusal> {
        let id = device.id;
        let name = |thread: &str| CString::try_from_fmt(fmt!("{thread}/v6blk{id}"));
        let mut running = Self {
            _worker: device.threads.worker.clone().start(device.clone())?,
            _pool: device.pool.clone().open(device.clone())?,
            bdflush: Some(Thread::spawn(&name("bdflush")?, device.clone())?),
            installer: None,
            committer: None,
            device: device.clone(),
        };
        if device.log.is_some() {
            let committer = Arc::new(Committer(device.clone()), GFP_KERNEL)?;
            let installer = Arc::new(Installer(device.clone()), GFP_KERNEL)?;
            running.committer = Some(Thread::spawn(&name("commit")?, committer)?);
            running.installer = Some(Thread::spawn(&name("install")?, installer)?);
            device.name_store_in_log()?;
            device.recover_log(Recovery::Replay, None)?;
            device.open_log()?;
            device.cache.reset_stats();
        }
        Ok(running)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let (device, id) = (&*self.device, self.device.id);
        let saved = device.sync_with_retries();
        (self.installer, self.bdflush) = (None, None);
        let is_pending = device.close_log().is_err();
        let is_in_log = is_pending && device.cache.stat(Stat::LogUncommittedBytes) == 0;

        // Discards have counted as losses until now.
        device.cache.take_loss();
        let _ = device.submit_unlogged(Op::Abandon, false);
        let loss = device.cache.take_loss();
        if let Some(log) = device.log().filter(|_| is_pending) {
            pr_crit!(
                "v6blk{id}: the store is not whole without the log {}; use the two together, or run `v6blkctl recover`\n",
                format_args!("{}", log.condition.name())
            );
        }
        if is_in_log {
            // Nothing is lost.
        } else if saved.is_err() && loss.buffers > 0 {
            pr_crit!(
                "v6blk{id}: dropped {} bytes in {} buffers that could not be written\n",
                loss.bytes,
                loss.buffers
            );
        } else if saved.is_err() {
            pr_crit!(
                "v6blk{id}: the backing store could not be flushed; recent writes may be lost\n"
            );
        }
        while !device.cache.is_idle() {
            sleep_ms(1);
        }
    }
}
