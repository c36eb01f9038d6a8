// SPDX-License-Identifier: GPL-2.0

//! Writing everything before the power goes.
//!
//! All devices are written at once, so that a stalled store costs no other its data. A stack puts
//! itself in order, whatever lies between its devices: from before the first flush, every device
//! ends a write only when it is durable. So what an upper device writes late still goes all the way.

use kernel::{prelude::*, sync::atomic::Relaxed};

use super::{lifecycle::InUse, logging::follow_power, registry::Registry};
use crate::{
    cache::Op,
    options::Text,
    sys::{
        notifier::{Listener, PowerEvent},
        system::{is_killed, now_ms},
        task::background::Task,
    },
};

/// When the log first names the stores that are being waited for, and how often after that.
const FIRST_NOTICE_MS: u64 = 2000;
const NOTICE_INTERVAL_MS: u64 = 10_000;
const POLL_MS: u32 = 100;

impl Listener for Registry {
    fn notify(&self, power: PowerEvent) -> Result {
        self.set_writing_image(false);
        self.set_powering_down(matches!(
            power,
            PowerEvent::Shutdown | PowerEvent::Sleep | PowerEvent::Hibernate
        ));
        let result = match power {
            PowerEvent::Shutdown => self.on_all(false, |device| sync(device, "it is lost")),
            PowerEvent::Sleep | PowerEvent::Hibernate => self
                .on_all(true, |device| sync(device, "the system stays awake"))
                // A listener that refuses is not told that the system runs on.
                .inspect_err(|_| _ = self.notify(PowerEvent::Awake)),
            // The image may have been written through a device after the cache was saved in it.
            PowerEvent::PostHibernation => {
                self.on_all(true, |device| device.submit_unheard(Op::Drop))
            }
            PowerEvent::Awake => Ok(()),
        };
        match power {
            PowerEvent::Hibernate if result.is_ok() => self.empty_caches(),
            PowerEvent::PostHibernation | PowerEvent::Awake => {
                self.restore_caches();
                self.reopen_logs();
            }
            _ => (),
        }
        result
    }
}

pub(super) fn sync(device: &InUse, otherwise: &str) -> Result {
    let id = device.id;
    let synced = device
        .sync_with_retries()
        .and_then(|()| follow_power(device));
    synced.inspect_err(|_| match device.is_logged() && device.commit().is_ok() {
        true => pr_crit!(
            "v6blk{id}: the log cannot be emptied, and the store is not whole without it\n"
        ),
        false => pr_crit!("v6blk{id}: dirty data cannot be written, so {otherwise}\n"),
    })
}

impl Registry {
    /// Nobody waits for that: a log's disk may need the rest of the system to be awake.
    fn reopen_logs(&self) {
        for id in 0..=u8::MAX {
            if self.get(id).is_some_and(|device| device.log().is_some()) {
                let _ = self.spawn(id, follow_power);
            }
        }
    }

    /// Does for a device that has just been added what it may have missed.
    pub(super) fn join_power_down(&self, id: u8) {
        if self.powering_down.load(Relaxed) {
            self.apply_powering_down();
            let _ = self.spawn(id, follow_power).and_then(|task| task.join());
        }
    }

    /// Processes still run after the flush, so from before it every write is made durable.
    fn set_powering_down(&self, on: bool) {
        self.powering_down.store(on, Relaxed);
        self.apply_powering_down();
    }

    fn apply_powering_down(&self) {
        self.for_each(|device| {
            let on = self.powering_down.load(Relaxed) && !device.store.is_volatile();
            device
                .cache
                .configure(|settings| settings.powering_down = on);
        });
    }

    /// Does `work` on every device whose store outlasts the power, and fails if any of it does.
    pub(super) fn on_all(&self, killable: bool, work: fn(&InUse) -> Result) -> Result {
        let (mut tasks, mut result) = (KVec::new(), Ok(()));
        let devices = (0..=u8::MAX).filter_map(|id| self.get(id));
        for device in devices.filter(|device| !device.store.is_volatile()) {
            let started = tasks.reserve(1, GFP_KERNEL).is_ok()
                && (self.spawn(device.id, work))
                    .is_ok_and(|task| tasks.push_within_capacity((device.id, task)).is_ok());
            if !started {
                result = result.and(work(&device));
            }
        }
        result.and(self.wait_for_all(&tasks, killable))
    }

    fn wait_for_all(&self, tasks: &[(u8, Task)], killable: bool) -> Result {
        let (mut result, mut notice_ms) = (Ok(()), now_ms() + FIRST_NOTICE_MS);
        for (_, task) in tasks {
            let outcome = loop {
                match task.wait_timeout(POLL_MS) {
                    Some(outcome) => break outcome,
                    None if killable && is_killed() => return Err(EINTR),
                    None if now_ms() < notice_ms => (),
                    None => {
                        self.log_unfinished(tasks);
                        notice_ms = now_ms() + NOTICE_INTERVAL_MS;
                    }
                }
            };
            result = result.and(outcome);
        }
        result
    }

    fn log_unfinished(&self, tasks: &[(u8, Task)]) {
        let unfinished = tasks
            .iter()
            .filter(|(_, task)| task.wait_timeout(0).is_none());
        for device in unfinished.filter_map(|&(id, _)| self.get(id)) {
            pr_warn!(
                "v6blk{}: still waiting for {}\n",
                device.id,
                format_args!("{}", Text(device.store.backend().name()))
            );
        }
    }
}
