// SPDX-License-Identifier: GPL-2.0

//! Putting a device together from its parts.
//!
//! Large values pass through the stack here. The two steps are never inlined, so that the frame of
//! one is gone before the next allocates, which can mean reclaim.

use kernel::{
    new_mutex,
    prelude::*,
    str::CString,
    sync::{atomic::Atomic, Arc},
};

use crate::{
    cache::{self, Settings, MAX_DEVICES, SECTOR_SIZE},
    device::{
        log::Log, payers::Payers, platform::Kernel, shared_cache::SharedCache, threads::Threads,
        Device,
    },
    options::Options,
    refusal::{refuse, Refusal},
    store::{log::LogStore, Store},
    sys::{block::io::IoPool, task::gate::Gate},
};

/// A device's place in a cache.
pub(super) struct Member {
    id: u8,
    partscan: bool,
    cache: cache::Device<Kernel>,
    shared: Arc<SharedCache>,
    threads: Arc<Threads>,
}

impl Member {
    #[inline(never)]
    pub(super) fn join(
        id: u8,
        options: &Options<'_>,
        store: &Store,
        shared: Arc<SharedCache>,
    ) -> Result<Self, Refusal> {
        let threads = Threads::new(id, &CString::try_from_fmt(fmt!("v6blk{id}"))?)?;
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
        Ok(Self {
            id,
            partscan: options.partscan,
            cache,
            shared,
            threads,
        })
    }

    #[inline(never)]
    pub(super) fn into_device(
        mut self,
        store: Store,
        log: Option<LogStore>,
    ) -> Result<Arc<Device>, Refusal> {
        let (id, buffers) = (self.id, &self.shared.cache);
        let cache_bytes = u64::from(buffers.nbuf()) * u64::from(buffers.block_size().bytes());
        let log = log.map(|log| Log::new(log, cache_bytes)).transpose()?;
        if let Some(log) = &log {
            self.cache.add_log(log.geometry)?;
        }
        let device = Device {
            id,
            partscan: self.partscan,
            cache: self.cache,
            shared: self.shared,
            store,
            log,
            payers: Payers::new()?,
            pool: IoPool::new(&CString::try_from_fmt(fmt!("v6blk{id}-io"))?)?,
            threads: self.threads,
            users: Gate::new_open(),
            reshaping: Atomic::new(false),
            below_md: Atomic::new(false),
            frozen: KBox::pin_init(new_mutex!(KVec::new()), GFP_KERNEL)?,
        };
        Ok(Arc::new(device, GFP_KERNEL)?)
    }
}
