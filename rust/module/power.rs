// SPDX-License-Identifier: GPL-2.0

//! Writing everything before the power goes.

use kernel::prelude::*;

use crate::{
    cache::Op,
    device::Device,
    registry::Registry,
    sys::notifier::{Listener, Power},
};

/// Processes still run after the flush, so from before it every write is made durable.
fn set_powering_down(device: &Device, on: bool) {
    let on = on && !device.store.is_volatile();
    device
        .cache
        .configure(|settings| settings.powering_down = on);
}

impl Listener for Registry {
    fn notify(&self, power: Power) -> Result {
        let going_down = matches!(power, Power::Shutdown | Power::Sleep);
        let mut result = Ok(());
        self.for_each(|device| {
            set_powering_down(device, going_down);
            if going_down && device.save_at_last().is_err() {
                let then = if power == Power::Sleep {
                    "the system stays awake"
                } else {
                    "it is lost"
                };
                pr_crit!(
                    "v6blk{}: dirty data cannot be written, so {then}\n",
                    device.id
                );
                result = Err(EIO);
            }
            // The image may have been written through this device after the cache was saved in it.
            if power == Power::Thawed && !device.store.is_volatile() {
                let _ = device.call(Op::Drop);
            }
        });
        // A listener that refuses is not told that the system runs on.
        if power == Power::Sleep && result.is_err() {
            self.for_each(|device| set_powering_down(device, false));
        }
        result
    }
}
