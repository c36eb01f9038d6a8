// SPDX-License-Identifier: GPL-2.0

//! Building a device and tearing it down. Each step is a guard, so a failure undoes those before.

use core::ops::Deref;

use kernel::{
    new_mutex,
    prelude::*,
    str::CString,
    sync::{atomic::Atomic, Arc},
};

use super::registry::Registry;
use crate::{
    cache::{self, Op, Settings, MAX_DEVICES, SECTOR_SIZE},
    device::{payers::Payers, shared_cache::SharedCache, threads::Threads, Device},
    options::Options,
    refusal::{refuse, Refusal},
    store::Store,
    sys::{
        block::{
            disk::{Disk, DiskSpec},
            io::{IoPool, IoPoolGuard},
        },
        system::sleep_ms,
        task::{gate::Gate, kthread::Thread, workqueue::WorkerGuard},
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

impl Deref for InUse {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.user
    }
}

/// The links in sysfs between a disk and whichever store it has.
struct StoreLink(Arc<Disk<Device>>, Arc<Device>);

impl StoreLink {
    fn new(disk: Arc<Disk<Device>>, device: Arc<Device>) -> Result<Self> {
        device.store.backend().link(&disk)?;
        Ok(Self(disk, device))
    }
}

impl Drop for StoreLink {
    fn drop(&mut self) {
        self.1.store.backend().unlink(&self.0);
    }
}

/// A device whose threads run. Dropping it writes everything back.
struct Running {
    device: Arc<Device>,
    bdflush: Option<Thread<Device>>,
    _pool: IoPoolGuard,
    _worker: WorkerGuard<Device>,
}

impl Instance {
    pub(crate) fn new(
        registry: Arc<Registry>,
        id: u8,
        options: &Options<'_>,
        store: Store,
        shared: Arc<SharedCache>,
    ) -> Result<Self, Refusal> {
        let name = CString::try_from_fmt(fmt!("v6blk{id}"))?;
        let spec = DiskSpec {
            name: &name,
            bytes: store.size(),
            readonly: store.readonly,
            needs_memory: store.is_file(),
            limits: store.queue_limits(),
        };
        let threads = Threads::new(id, &name)?;
        let pool = IoPool::new(&CString::try_from_fmt(fmt!("v6blk{id}-io"))?)?;
        let sectors = store.size() / SECTOR_SIZE as u64;
        let mut settings = Settings {
            sector_size: store.sector_size,
            ..options.settings
        };
        store.backend().describe(&mut settings);
        let cache =
            cache::Device::attach(shared.cache.clone(), sectors, settings, threads.clone())?
                .ok_or_else(|| {
                    refuse!(
                        ENOSPC,
                        "share: that cache has {MAX_DEVICES} devices, which is the limit"
                    )
                })?;
        cache.set_advising(options.advise)?;
        let device = Arc::new(
            Device {
                id,
                cache,
                shared,
                store,
                payers: Payers::new()?,
                pool,
                threads,
                users: Gate::new_open(),
                reshaping: Atomic::new(false),
                below_md: Atomic::new(false),
                frozen: KBox::pin_init(new_mutex!(KVec::new()), GFP_KERNEL)?,
            },
            GFP_KERNEL,
        )?;

        let bdflush = CString::try_from_fmt(fmt!("bdflush/v6blk{id}"))?;
        let running = Running {
            _worker: device.threads.worker.clone().start(device.clone())?,
            _pool: device.pool.clone().open(device.clone())?,
            bdflush: Some(Thread::spawn(&bdflush, device.clone())?),
            device: device.clone(),
        };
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

impl Drop for Running {
    fn drop(&mut self) {
        let (device, id) = (&*self.device, self.device.id);
        let saved = device.sync_with_retries();
        self.bdflush = None;

        // Discards have counted as losses until now.
        device.cache.take_loss();
        let _ = device.submit_and_wait(Op::Abandon);
        let loss = device.cache.take_loss();
        if saved.is_err() && loss.buffers > 0 {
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
