// SPDX-License-Identifier: GPL-2.0

//! Keeping clean buffers out of a hibernation image.

use kernel::prelude::*;

use super::registry::Registry;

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
}
