// SPDX-License-Identifier: GPL-2.0

//! A device's worker, its `bdflush` and the two threads of its log, and how each is woken.

use kernel::{prelude::*, sync::Arc};

use super::Device;
use crate::{
    cache::{Daemons, Event, Op, Stat},
    sys::{
        system::ModulePin,
        task::{
            alarm::Alarm,
            kthread::Daemon,
            workqueue::{with_noio, Work, Worker},
        },
        user::events,
    },
};

#[pin_data]
pub(crate) struct Threads {
    id: u8,
    pub(crate) worker: Arc<Worker<Device>>,
    /// Rings when `bdflush` should run now.
    #[pin]
    alarm: Alarm,
    #[pin]
    committer: Alarm,
    #[pin]
    installer: Alarm,
    /// Held while the store fails: unloading cannot be refused once it has begun.
    module: ModulePin,
}

impl Threads {
    pub(crate) fn new(id: u8, name: &CStr) -> Result<Arc<Self>> {
        let worker = Worker::new(name)?;
        let threads = pin_init!(Self {
            id,
            worker,
            alarm <- Alarm::new(),
            committer <- Alarm::new(),
            installer <- Alarm::new(),
            module: ModulePin::new(),
        });
        Arc::pin_init(threads, GFP_KERNEL)
    }
}

impl Daemons for Arc<Threads> {
    fn wake_worker(&self) {
        self.worker.wake();
    }

    fn wake_bdflush(&self) {
        self.alarm.ring();
    }

    fn wake_committer(&self) {
        self.committer.ring();
    }

    fn wake_installer(&self) {
        self.installer.ring();
    }

    fn set_failing(&self, failing: bool) {
        self.module.set(failing);
    }

    #[inline(always)]
    fn trace(&self, event: Event) {
        events::trace(&self.id, event);
    }
}

impl Work for Device {
    fn work(&self) {
        self.cache.work(self);
    }
}

impl Daemon for Device {
    /// How long the last run said to sleep.
    type State = Option<u32>;

    fn step(&self, sleep_ms: &mut Option<u32>) {
        self.threads
            .alarm
            .sleep(sleep_ms.unwrap_or_else(|| self.cache.settings().interval_ms));
        *sleep_ms = Some(self.cache.bdflush());
        self.payers.expire(|| self.cache.stat(Stat::OldestDirtyMs));
    }
}

/// Writes transactions to the log.
pub(crate) struct Committer(pub(crate) Arc<Device>);

impl Daemon for Committer {
    type State = ();

    fn step(&self, (): &mut ()) {
        let device = &*self.0;
        match device.cache.begin_commit() {
            Ok(commit) => with_noio(|| device.write_log(commit)),
            Err(sleep_ms) => {
                device.pin_module_for_log(device.cache.is_log_failing());
                device.threads.committer.sleep(sleep_ms);
            }
        }
    }
}

impl Drop for Committer {
    fn drop(&mut self) {
        self.0.pin_module_for_log(false);
    }
}

/// Frees the log's space. It waits for the store, which the committer must never do.
pub(crate) struct Installer(pub(crate) Arc<Device>);

impl Daemon for Installer {
    type State = ();

    fn step(&self, (): &mut ()) {
        let device = &*self.0;
        match device.cache.next_install() {
            // The log remembers a failure, and tries again.
            Ok(install) => _ = device.install_trans(install, Op::Write, true),
            Err(sleep_ms) => device.threads.installer.sleep(sleep_ms),
        }
    }
}
