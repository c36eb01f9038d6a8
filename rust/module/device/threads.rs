// SPDX-License-Identifier: GPL-2.0

//! A device's worker and its `bdflush` thread, and how each is woken.

use kernel::{prelude::*, sync::Arc};

use super::Device;
use crate::{
    cache::{Daemons, Event, Stat},
    sys::{
        system::ModulePin,
        task::{
            alarm::Alarm,
            kthread::Daemon,
            workqueue::{Work, Worker},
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
