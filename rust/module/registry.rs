// SPDX-License-Identifier: GPL-2.0

//! The devices that exist: adding and removing them.

use kernel::{
    new_mutex,
    prelude::*,
    str::CString,
    sync::{Arc, Mutex},
};

use crate::{
    cache::BlockSize,
    device::Device,
    lifecycle::Live,
    options::{CacheSize, Options, Removal, Text},
    refusal::{refuse, Refusal},
    shared_cache::SharedCache,
    store::Store,
};

#[pin_data]
pub(crate) struct Registry {
    /// Keeps a number from being reused before its last disk has gone.
    #[pin]
    changing: Mutex<()>,
    /// Oldest first, so a device comes after any that it is stacked on.
    #[pin]
    devices: Mutex<KVec<Live>>,
    #[pin]
    pub(crate) last_refusal: Mutex<Option<CString>>,
}

impl Registry {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let registry = pin_init!(Self {
            changing <- new_mutex!(()),
            devices <- new_mutex!(KVec::new()),
            last_refusal <- new_mutex!(None),
        });
        Arc::pin_init(registry, GFP_KERNEL)
    }

    /// Keeps a refusal's line for the `error` file.
    pub(crate) fn remember(&self, refusal: Refusal) -> Error {
        *self.last_refusal.lock() = refusal.line;
        refusal.error
    }

    /// Calls `each` on the devices, newest first. None is removed meanwhile.
    pub(crate) fn for_each(&self, mut each: impl FnMut(&Device)) {
        self.devices
            .lock()
            .iter()
            .rev()
            .for_each(|live| each(live.device()));
    }

    fn find<R>(&self, id: u8, then: impl FnOnce(&Live) -> R) -> Option<R> {
        self.devices
            .lock()
            .iter()
            .find(|live| live.device().id == id)
            .map(then)
    }

    pub(crate) fn add(self: Arc<Self>, options: &Options<'_>) -> Result<(), Refusal> {
        let _changing = self.changing.lock();
        let id = self.choose_id(options.id)?;
        let store = Store::open(options)?;
        self.check_overlap(&store)?;
        let shared = self.cache_for(options, store.sector_size)?;
        self.devices.lock().reserve(1, GFP_KERNEL)?;

        let live = Live::new(self.clone(), id, options, store, shared)?;
        let device = live.device();
        pr_info!(
            "v6blk{id}: {} bytes on {}, {} buffers of {} bytes\n",
            device.store.size,
            format_args!("{}", Text(device.store.name())),
            device.shared.cache.nbuf(),
            device.shared.cache.block_size().bytes()
        );
        let pushed = self.devices.lock().push_within_capacity(live);
        pushed.map_err(|_| ENOMEM.into())
    }

    fn choose_id(&self, wanted: Option<u8>) -> Result<u8, Refusal> {
        let is_free = |&id: &u8| self.find(id, |_| ()).is_none();
        match wanted {
            Some(id) if is_free(&id) => Ok(id),
            Some(id) => Err(refuse!(EEXIST, "id={id}: v6blk{id} exists already")),
            None => (0..=u8::MAX)
                .find(is_free)
                .ok_or_else(|| refuse!(ENOSPC, "add: there are 256 devices, which is the limit")),
        }
    }

    /// Two caches of the same bytes would each miss the other's writes.
    fn check_overlap(&self, store: &Store) -> Result<(), Refusal> {
        let devices = self.devices.lock();
        match devices
            .iter()
            .find(|live| live.device().store.conflicts_with(store))
        {
            Some(live) => Err(refuse!(
                EBUSY,
                "backing={}: the region is in use by v6blk{}",
                Text(store.name()),
                live.device().id
            )),
            None => Ok(()),
        }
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
            ),
            CacheSize::Share(id) => {
                let shared = self.find(id, |live| live.device().shared.clone());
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

    pub(crate) fn remove(&self, Removal { id, force }: Removal) -> Result<(), Refusal> {
        // Whoever bars the disk is the only one who may remove it.
        let device = self
            .find(id, |live| {
                live.disk.try_bar().then(|| live.device().clone())
            })
            .ok_or_else(|| refuse!(ENODEV, "remove={id}: no such device"))?
            .ok_or_else(|| refuse!(EBUSY, "remove={id}: v6blk{id} is open or being removed"))?;
        // With no lock held, so that a slow store holds up no other device.
        if device.save().is_err() && !force {
            self.find(id, |live| live.disk.unbar());
            return Err(refuse!(
                EIO,
                "remove={id}: v6blk{id} has data that cannot be written; \"{id} force\" drops it"
            ));
        }
        drop(device);

        let _changing = self.changing.lock();
        let mut devices = self.devices.lock();
        let index = devices.iter().position(|live| live.device().id == id);
        let live = index.and_then(|index| devices.remove(index).ok());
        drop(devices);
        drop(live);
        Ok(())
    }

    /// For unloading, when no device is open.
    pub(crate) fn remove_all(&self) {
        let _changing = self.changing.lock();
        let newest = || self.devices.lock().pop();
        while newest().is_some() {}
    }
}
