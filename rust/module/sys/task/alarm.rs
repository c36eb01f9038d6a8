// SPDX-License-Identifier: GPL-2.0

//! A sleep that can be cut short from any context.

use kernel::{bindings, prelude::*, time::msecs_to_jiffies, types::Opaque};

#[pin_data]
pub(crate) struct Alarm {
    #[pin]
    rung: Opaque<bindings::completion>,
}

// SAFETY: A completion has its own lock and belongs to no thread.
unsafe impl Send for Alarm {}
// SAFETY: As above.
unsafe impl Sync for Alarm {}

impl Alarm {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is valid for writing and stays in place.
            rung <- Opaque::ffi_init(|slot| unsafe { bindings::init_completion(slot) }),
        })
    }

    /// Ends the sleep, or the next one. Safe from interrupt context.
    pub(crate) fn ring(&self) {
        // SAFETY: It is initialised.
        unsafe { bindings::complete(self.rung.get()) };
    }

    /// Sleeps until the time is up, it rings or the thread is stopped. The sleep is interruptible,
    /// so it does not count towards the load average.
    pub(crate) fn sleep(&self, ms: u32) {
        let rung = self.rung.get();
        // SAFETY: It is initialised.
        unsafe {
            bindings::wait_for_completion_interruptible_timeout(rung, msecs_to_jiffies(ms));
            while bindings::try_wait_for_completion(rung) {}
        }
    }
}
