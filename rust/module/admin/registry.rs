// SPDX-License-Identifier: GPL-2.0

//! The devices that exist: adding and removing them.
//!
//! No lock is held while a store is waited for, so a stalled one holds up nothing but its own device.
//! The waiting is done in the background, so the process that asked can be killed.

use core::iter::successors;

use kernel::{
    new_mutex,
    prelude::*,
    str::CString,
    sync::{atomic::Atomic, Arc, Mutex},
    types::ScopeGuard,
};

use super::{
    assembly::Member,
    hotplug::Claimant,
    lifecycle::{Frontend, InUse, Instance, User},
    logging::LogClaimant,
};
use crate::{
    cache::BlockSize,
    device::{shared_cache::SharedCache, Device},
    options::{CacheSize, Options, Removal, Text},
    refusal::{refuse, ErrnoText, Refusal},
    store::{log::LogStore, Backend, FileRegion, Store},
    sys::{
        block::{disk::DiskId, holder::Holder},
        task::background::{Background, Task},
    },
};

/// How many devices may lie on one another. News of the lowest disk goes up them by recursion.
const MAX_STACK: usize = 16;

/// What a device uses a file for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Store,
    Log,
}

/// A device's number and regions are taken before it is built, and until it has been torn down.
struct Entry {
    id: u8,
    store: Option<FileRegion>,
    log: Option<FileRegion>,
    /// `None` during both.
    instance: Option<Instance>,
}

impl Entry {
    fn region(&mut self, role: Role) -> &mut Option<FileRegion> {
        match role {
            Role::Store => &mut self.store,
            Role::Log => &mut self.log,
        }
    }
}

#[pin_data]
pub(crate) struct Registry {
    #[pin]
    entries: Mutex<KVec<Entry>>,
    #[pin]
    pub(crate) last_refusal: Mutex<Option<CString>>,
    /// Between the word that the power may go, and the word that it has not.
    pub(super) powering_down: Atomic<bool>,
    pub(super) background: Background,
    pub(super) frontend: &'static dyn Frontend,
}

impl Registry {
    pub(crate) fn new(frontend: &'static dyn Frontend) -> Result<Arc<Self>> {
        let background = Background::new(c"v6blk")?;
        let registry = pin_init!(Self {
            entries <- new_mutex!(KVec::new()),
            last_refusal <- new_mutex!(None),
            powering_down: Atomic::new(false),
            background,
            frontend,
        });
        Arc::pin_init(registry, GFP_KERNEL)
    }

    /// Keeps a refusal's line for the `error` file.
    pub(crate) fn record_refusal(&self, refusal: Refusal) -> Error {
        *self.last_refusal.lock() = refusal.line;
        refusal.error
    }

    /// Calls `each` on the devices, under the lock. It must not wait for a store.
    pub(crate) fn for_each(&self, mut each: impl FnMut(&Device)) {
        let entries = self.entries.lock();
        let all = entries.iter().filter_map(|entry| entry.instance.as_ref());
        all.for_each(|instance| each(instance.device()));
    }

    fn with_entry<R>(&self, id: u8, then: impl FnOnce(&mut Entry) -> Option<R>) -> Option<R> {
        let mut entries = self.entries.lock();
        then(entries.iter_mut().find(|entry| entry.id == id)?)
    }

    pub(crate) fn get(&self, id: u8) -> Option<InUse> {
        self.with_entry(id, |entry| entry.instance.as_ref()?.acquire())
    }

    /// Refuses to put device `id` on `backend` if that leads back to it, or makes too deep a stack.
    /// A device that is `logged` must be able to believe its store's flushes, which another log can defer.
    pub(crate) fn check_stack(
        &self,
        id: u8,
        backend: &Backend,
        logged: bool,
    ) -> Result<(), Refusal> {
        let entries = self.entries.lock();
        let all = || entries.iter().filter_map(|entry| entry.instance.as_ref());
        let device_of = |disk| all().find(|instance| Some(instance.disk.id()) == disk);
        // The number of the device that `disk` is, and of those below it.
        let downward = |disk: Option<DiskId>| {
            successors(device_of(disk), |upper| {
                device_of(upper.device().store.backend().disk())
            })
            .take(MAX_STACK)
            .map(|instance| instance.device().id)
        };
        let name = Text(backend.name());
        if downward(backend.disk()).any(|lower| lower == id) {
            return Err(refuse!(
                EINVAL,
                "backing={name}: is v6blk{id} itself, or lies on it"
            ));
        }
        let has_log = |&lower: &u8| {
            all().any(|instance| instance.device().id == lower && instance.device().log().is_some())
        };
        if let Some(lower) = downward(backend.disk()).find(has_log).filter(|_| logged) {
            return Err(refuse!(
                EINVAL,
                "backing={name}: lies on v6blk{lower}, which has a log already; a stack can have only one"
            ));
        }
        let above =
            all().filter_map(|top| downward(Some(top.disk.id())).position(|lower| lower == id));
        if above.max().unwrap_or(0) + downward(backend.disk()).count() >= MAX_STACK {
            return Err(refuse!(
                EINVAL,
                "backing={name}: would make a stack of more than {MAX_STACK} devices"
            ));
        }
        Ok(())
    }

    /// Starts `work` on a device, in the background.
    pub(crate) fn spawn(
        &self,
        id: u8,
        work: impl FnOnce(&InUse) -> Result + Send + 'static,
    ) -> Result<Task> {
        let device = self.get(id).ok_or(ENODEV)?;
        self.background.spawn(move || work(&device))
    }

    /// The same, and waits for it unless the caller is killed.
    pub(crate) fn run(
        &self,
        id: u8,
        work: impl FnOnce(&InUse) -> Result + Send + 'static,
    ) -> Result {
        self.spawn(id, work)?.wait()
    }

    /// The same for a device that may not be listed yet, as when udev acts on its arrival.
    pub(crate) fn run_as_user(
        &self,
        device: &Arc<Device>,
        work: impl FnOnce(&Device) -> Result + Send + 'static,
    ) -> Result {
        let device = User::of(device).ok_or(ENODEV)?;
        self.background.spawn(move || work(&device))?.wait()
    }

    pub(crate) fn add(self: Arc<Self>, options: &Options<'_>) -> Result<(), Refusal> {
        let id = self.reserve_id(options.id)?;
        let reserved = ScopeGuard::new(|| self.release_id(id));
        let claimant = Claimant {
            registry: self.clone(),
            id,
        };
        let holder = Holder(KBox::new(claimant, GFP_KERNEL)?);
        let store = Store::open(options, Arc::new(holder, GFP_KERNEL)?)?;
        self.check_stack(id, &store.backend(), options.log.is_some())?;
        self.reserve_region(
            id,
            Role::Store,
            store.region_in(&store.backend()),
            store.backend().name(),
        )?;
        let log = options.log.map(|path| self.clone().open_log(id, path));
        let log = log.transpose()?;
        let shared = self.cache_for(options, store.sector_size)?;
        let device = Member::join(id, options, &store, shared)?.into_device(store, log)?;
        let instance = Instance::new(self.clone(), device)?;
        reserved.dismiss();

        instance.device().log_creation();
        let unscanned = instance.acquire();
        self.with_entry(id, |entry| entry.instance.replace(instance));

        self.join_power_down(id);
        let scan = |device: &InUse| {
            if device.partscan {
                device.disk.scan_partitions();
            }
            Ok(())
        };
        // The device stays, whatever becomes of the caller.
        if self.run(id, scan) == Err(ENOMEM) {
            unscanned.as_ref().map(scan);
        }
        Ok(())
    }

    fn open_log(self: Arc<Self>, id: u8, path: &[u8]) -> Result<LogStore, Refusal> {
        let registry = self.clone();
        let holder = Holder(KBox::new(LogClaimant { registry, id }, GFP_KERNEL)?);
        let log = LogStore::open(path, Arc::new(holder, GFP_KERNEL)?)?;
        let is_below = |instance: &&Instance| Some(instance.disk.id()) == log.disk();
        let entries = self.entries.lock();
        let mut all = entries.iter().filter_map(|entry| entry.instance.as_ref());
        if let Some(below) = all.find(is_below) {
            let (name, below) = (Text(path), below.device().id);
            return Err(refuse!(
                EINVAL,
                "log={name}: lies on v6blk{below}; a log must be on a disk that is not cached"
            ));
        }
        drop(entries);
        self.reserve_region(id, Role::Log, log.region(), path)?;
        Ok(log)
    }

    fn reserve_id(&self, wanted: Option<u8>) -> Result<u8, Refusal> {
        let mut entries = self.entries.lock();
        let is_free = |&id: &u8| entries.iter().all(|entry| entry.id != id);
        let id = match wanted {
            Some(id) if is_free(&id) => id,
            Some(id) => return Err(refuse!(EEXIST, "id={id}: v6blk{id} exists already")),
            None => (0..=u8::MAX)
                .find(is_free)
                .ok_or_else(|| refuse!(ENOSPC, "add: there are 256 devices, which is the limit"))?,
        };
        let entry = Entry {
            id,
            store: None,
            log: None,
            instance: None,
        };
        entries.push(entry, GFP_KERNEL)?;
        Ok(id)
    }

    fn release_id(&self, id: u8) {
        self.entries.lock().retain(|entry| entry.id != id);
    }

    /// Two caches of the same bytes would each miss the other's writes.
    pub(crate) fn reserve_region(
        &self,
        id: u8,
        role: Role,
        region: Option<FileRegion>,
        name: &[u8],
    ) -> Result<(), Refusal> {
        let mut entries = self.entries.lock();
        for entry in entries.iter_mut() {
            for (theirs, as_what) in [(Role::Store, ""), (Role::Log, " as its log")] {
                let both = Option::zip(region, *entry.region(theirs));
                if (entry.id, theirs) != (id, role)
                    && both.is_some_and(|(ours, theirs)| ours.conflicts_with(theirs))
                {
                    let (name, other) = (Text(name), entry.id);
                    let option = if role == Role::Log { "log" } else { "backing" };
                    return Err(refuse!(
                        EBUSY,
                        "{option}={name}: the region is in use by v6blk{other}{as_what}"
                    ));
                }
            }
        }
        let own = entries.iter_mut().find(|entry| entry.id == id);
        *own.ok_or(ENODEV)?.region(role) = region;
        Ok(())
    }

    fn cache_for(
        &self,
        options: &Options<'_>,
        sector_size: u32,
    ) -> Result<Arc<SharedCache>, Refusal> {
        let check = |block_size: BlockSize| match block_size.bytes() {
            bytes if bytes < sector_size => Err(refuse!(
                EINVAL,
                "block_size={bytes}: must be at least the sector_size, which is {sector_size}"
            )),
            _ => Ok(block_size),
        };
        match options.cache {
            CacheSize::Buffers(nbuf) => SharedCache::new(
                check(options.block_size.unwrap_or(BlockSize::DEFAULT))?,
                nbuf,
                options.cache_min,
            ),
            CacheSize::Share(id) => {
                let shared = self.get(id).map(|device| device.shared.clone());
                let shared =
                    shared.ok_or_else(|| refuse!(ENODEV, "share=v6blk{id}: no such device"))?;
                let theirs = check(shared.cache.block_size())?;
                match options.block_size.filter(|&ours| ours != theirs) {
                    Some(ours) => Err(refuse!(
                        EINVAL,
                        "block_size={}: contradicts share=v6blk{id}, whose block_size is {}",
                        ours.bytes(),
                        theirs.bytes()
                    )),
                    None => Ok(shared),
                }
            }
        }
    }

    pub(crate) fn remove(self: Arc<Self>, Removal { id, force }: Removal) -> Result<(), Refusal> {
        // Whoever blocks opens is the only one who may remove it.
        let blocked = self.with_entry(id, |entry| {
            Some(
                entry
                    .instance
                    .as_ref()
                    .is_some_and(|instance| instance.disk.try_block_opens()),
            )
        });
        if !blocked.ok_or_else(|| refuse!(ENODEV, "remove={id}: no such device"))? {
            return Err(refuse!(
                EBUSY,
                "remove={id}: v6blk{id} is open, or being added or removed"
            ));
        }
        let refusal = match self.run(id, |device| device.sync()) {
            Err(error) if error != EIO => refuse!(error, "remove={id}: {}", ErrnoText(error)),
            Err(_) if !force => refuse!(
                EIO,
                "remove={id}: v6blk{id} has data that cannot be written; \"{id} force\" drops it"
            ),
            _ => {
                if let Some((task, _device)) = self.tear_down(id) {
                    // It is too late to refuse, whatever becomes of the caller.
                    let _ = task.wait();
                }
                return Ok(());
            }
        };
        self.get(id).inspect(|device| device.disk.allow_opens());
        Err(refusal)
    }

    /// Starts to tear a device down, or does it all if there is no memory for a task.
    ///
    /// The caller should drop the device after the task has ended. That closes the store before
    /// the system call returns, where a kernel thread would close it some time later.
    fn tear_down(self: Arc<Self>, id: u8) -> Option<(Task, Arc<Device>)> {
        let instance = self.with_entry(id, |entry| entry.instance.take())?;
        let (device, registry) = (instance.device().clone(), self.clone());
        let task = self.background.spawn(move || {
            drop(instance);
            registry.release_id(id);
            Ok(())
        });
        Some((task.inspect_err(|_| self.release_id(id)).ok()?, device))
    }

    /// For unloading, when no device is open and so none is stacked on another.
    pub(crate) fn remove_all(self: Arc<Self>) {
        let mut leaving = KVec::new();
        for removal in (0..=u8::MAX).filter_map(|id| self.clone().tear_down(id)) {
            // Without memory, that store is closed a little late.
            let _ = leaving.push(removal, GFP_KERNEL);
        }
        self.background.flush();
    }
}
