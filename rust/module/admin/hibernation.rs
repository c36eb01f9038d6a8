// SPDX-License-Identifier: GPL-2.0

//! Keeping clean buffers out of a hibernation image, and writing the image with one flush.
//!
//! The kernel writes the image a page at a time and sends no flush. Until the snapshot, each write
//! is followed by a flush, as `power` says. After it, a write ends when the store has it, and one
//! flush follows them all. The power cannot go before that flush: the kernel first either runs the
//! reboot notifiers or prepares every device for sleep.
//!
//! On a plain disk the pages merge in the writer's plug. So meanwhile the worker alone starts I/O,
//! and is woken when that plug ends.

use kernel::{prelude::*, sync::atomic::Relaxed};

use super::{power::sync, registry::Registry};
use crate::sys::pm_device::PmOps;

impl Registry {
    /// An image needs as much free memory as it is long, both to be made and to be restored.
    pub(super) fn empty_caches(&self) {
        for device in (0..=u8::MAX).filter_map(|id| self.get(id)) {
            device.shared.elastic.hibernate();
        }
    }

    pub(super) fn restore_caches(&self) {
        for device in (0..=u8::MAX).filter_map(|id| self.get(id)) {
            if device.shared.elastic.resume().is_err() {
                let id = device.id;
                pr_warn!("v6blk{id}: the cache stays smaller until there is memory for it\n");
            }
        }
    }

    /// Returns whether it was on for any device.
    pub(super) fn set_writing_image(&self, on: bool) -> bool {
        let mut was_on = false;
        self.for_each(|device| {
            device.threads.worker.set_batching(on);
            device.cache.configure(|settings| {
                was_on |= core::mem::replace(&mut settings.writing_image, on);
            });
        });
        was_on
    }
}

impl PmOps for Registry {
    fn thaw(&self) {
        // Xen thaws devices after a checkpoint too, and then no image follows.
        self.set_writing_image(self.powering_down.load(Relaxed));
    }

    fn prepare(&self) -> Result {
        if !self.set_writing_image(false) {
            return Ok(());
        }
        self.on_all(false, |device| sync(device, "the image is not safe"))
            .map_err(|_| {
                // The flush is still owed: if a hybrid sleep is refused, the kernel tries hibernation.
                self.set_writing_image(true);
                // With this error it gives hibernation up. With others it powers off all the same.
                EBUSY
            })
    }
}
