// SPDX-License-Identifier: GPL-2.0

//! v6blk: block devices with the Unix V6 buffer cache in their request path.
//!
//! The algorithm is in `cache`, which knows nothing of the kernel, and the kernel's raw interfaces
//! are wrapped in `sys`. The driver's layers, each using only those before it, are `sys`, `store`,
//! `device`, `admin` and `sysfs`. A call upward goes through a trait that the lower layer declares.
//!
//! # Lock order
//!
//! 1. `SharedCache::resizing`, a mutex.
//! 2. `Registry::entries`, a mutex, which is never held while a store is waited for.
//! 3. A store's own mutex, a log's, or `Registry::last_refusal`.
//! 4. `Elastic::state`, a mutex that reclaim takes, so nothing is allocated under it.
//! 5. The cache's spinlocks, in their own order, or the log's.
//! 6. The alarms of `Threads`, or `Payers`, spinlocks.

#![deny(
    unsafe_code,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

// These two are crates on the host, with attributes and exports that mean nothing to a module.
#[allow(dead_code, unreachable_pub, unused_attributes, unused_imports)]
#[path = "../cache/src/lib.rs"]
mod cache;
#[allow(dead_code, unreachable_pub, unused_attributes, unused_imports)]
#[path = "../options/src/lib.rs"]
mod options;

mod admin;
mod device;
mod refusal;
mod store;
#[allow(unsafe_code)]
mod sys;
mod sysfs;

use kernel::{prelude::*, sync::Arc};

use crate::{
    admin::registry::Registry,
    options::Options,
    refusal::Refusal,
    sys::{
        block::holder::wait_for_holders, notifier::Notifier, pm_device::PmDevice,
        user::sysfs::Directory,
    },
    sysfs::{attributes::Sysfs, control::Control},
};

module! {
    type: V6blk,
    name: "v6blk",
    description: "Block devices behind a Unix V6 buffer cache",
    license: "GPL",
}

/// Fields are dropped in order: no device can be added once they are being removed, and none is
/// left to miss a reboot.
struct V6blk {
    _control: Directory<Control>,
    _devices: Devices,
    _shutdown: Notifier<Registry>,
    _sleep: Option<Notifier<Registry>>,
    _pm_device: PmDevice<Registry>,
}

/// Removes every device when dropped.
struct Devices(Arc<Registry>);

impl Drop for Devices {
    fn drop(&mut self) {
        self.0.clone().remove_all();
        wait_for_holders();
    }
}

impl kernel::Module for V6blk {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let options =
            Options::from_parameters(sys::user::parameters::given()).map_err(Refusal::from)?;
        let registry = Registry::new(&Sysfs)?;
        let shutdown = Notifier::for_shutdown(registry.clone())?;
        let sleep = Notifier::for_sleep(registry.clone())?;
        let pm_device = PmDevice::register(c"v6blk", registry.clone())?;
        let devices = Devices(registry.clone());
        let control = Control::directory(registry.clone())?;
        // Last, because a device that is open could not be taken back.
        if options.wanted {
            let first = Options {
                id: Some(0),
                ..options
            };
            registry
                .add(&first)
                .map_err(|refusal| match refusal.error {
                    // From a module, insmod and modprobe take that to mean "Unknown symbol".
                    ENOENT => ENODEV,
                    error => error,
                })?;
        }
        Ok(Self {
            _control: control,
            _devices: devices,
            _shutdown: shutdown,
            _sleep: sleep,
            _pm_device: pm_device,
        })
    }
}
