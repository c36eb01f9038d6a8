// SPDX-License-Identifier: GPL-2.0

//! Changes to a running device that take more than a new setting.

use kernel::{prelude::*, sync::Arc};

use super::registry::Registry;
use crate::{
    cache::{Daemons, Health, Mode, Op},
    device::{shared_cache::SharedCache, Device},
    refusal::{refuse, ErrnoText, Refusal},
};

impl Registry {
    /// Calls `each` on every device that uses `shared`.
    pub(crate) fn for_each_sharer(&self, shared: &Arc<SharedCache>, mut each: impl FnMut(&Device)) {
        self.for_each(|device| {
            if Arc::ptr_eq(&device.shared, shared) {
                each(device);
            }
        });
    }

    /// The mode changes before the drain, so that no delayed write can slip in behind it.
    pub(crate) fn set_mode(&self, device: &Arc<Device>, mode: Mode) -> Result<(), Refusal> {
        let cache = &device.cache;
        let mut before = mode;
        cache.configure(|settings| before = core::mem::replace(&mut settings.mode, mode));
        if before != Mode::WriteBack || mode == before {
            return Ok(());
        }
        self.write_back(device, "mode", Op::Write)
            .inspect_err(|_| cache.configure(|settings| settings.mode = before))
    }

    pub(crate) fn resize(&self, device: &Device, nbuf: u32) -> Result<(), Refusal> {
        let shared = &device.shared;
        let before = shared.cache.nbuf();
        shared.resize(nbuf, || {
            let mut failing = false;
            self.for_each_sharer(shared, |device| {
                failing |= device.cache.health() == Health::Failing
            });
            failing
        })?;
        self.for_each_sharer(shared, |device| {
            // The curve is relative to the size. With no memory for a new one, none beats a wrong one.
            if nbuf != before
                && device.cache.curve().is_some()
                && device.cache.set_advising(true).is_err()
            {
                let _ = device.cache.set_advising(false);
            }
            device.threads.wake_bdflush();
        });
        Ok(())
    }

    /// Runs a flush or a drop that was asked for through `file`.
    pub(crate) fn write_back(
        &self,
        device: &Arc<Device>,
        file: &str,
        op: Op,
    ) -> Result<(), Refusal> {
        let id = device.id;
        let result = self.run_as_user(device, move |device| device.submit_and_wait(op));
        result.map_err(|error| match error {
            EIO => refuse!(
                EIO,
                "{file}: v6blk{id} has data that cannot be written to its backing store"
            ),
            _ => refuse!(error, "{file}: {}", ErrnoText(error)),
        })
    }
}
