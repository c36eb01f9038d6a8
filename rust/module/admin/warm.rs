// SPDX-License-Identifier: GPL-2.0

//! Bringing blocks into the cache, as the file `warm` asks.

use kernel::prelude::*;

use crate::{
    device::Device,
    options::{Verb, WarmLine},
    sys::system::sleep_ms,
};

/// Returns when it is done. Any signal ends it, and so does the device's removal.
pub(crate) fn warm(device: &Device, line: WarmLine<'_>) -> Result {
    let cache = &device.cache;
    if line.verb == Verb::Promote {
        return line.runs().try_for_each(|run| {
            cache.promote(run);
            interruption(device)
        });
    }
    read(device, line).inspect_err(|_| cache.stop_warming())
}

fn read(device: &Device, line: WarmLine<'_>) -> Result {
    let mut runs = line.runs().peekable();
    loop {
        while runs.next_if(|run| device.cache.warm(run.clone())).is_some() {}
        if !device.cache.is_warming() && runs.peek().is_none() {
            return Ok(());
        }
        interruption(device)?;
        sleep_ms(1);
    }
}

fn interruption(device: &Device) -> Result {
    if device.users.is_closed() {
        Err(ENODEV)
    } else if current!().signal_pending() {
        Err(ERESTARTSYS)
    } else {
        Ok(())
    }
}
