// SPDX-License-Identifier: GPL-2.0

//! Word of reboot, power-off, suspend and hibernation.

use kernel::{bindings, error::to_result, prelude::*, sync::Arc, types::Opaque};

use super::helpers::*;

/// What is about to happen, or has. Processes and devices are running at each of these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PowerEvent {
    /// Reboot, halt or power-off. It cannot be refused.
    Shutdown,
    /// Suspend. An error refuses it.
    Sleep,
    /// The same for hibernation, or the restoring of an image.
    Hibernate,
    /// The system runs on after either.
    Awake,
    /// The same, with memory perhaps set back to when an image was made.
    PostHibernation,
}

pub(crate) trait Listener: Send + Sync + 'static {
    fn notify(&self, power: PowerEvent) -> Result;
}

#[repr(C)]
struct Block<T> {
    raw: Opaque<bindings::notifier_block>,
    listener: Arc<T>,
}

/// Notifies a listener until this is dropped.
///
/// # Invariants
///
/// `block` is on the chain from which `unregister` takes it.
pub(crate) struct Notifier<T: Listener> {
    block: Pin<KBox<Block<T>>>,
    unregister: Chain,
}

type Chain = unsafe extern "C" fn(*mut bindings::notifier_block) -> c_int;
type Callback = unsafe extern "C" fn(*mut bindings::notifier_block, c_ulong, *mut c_void) -> c_int;

// SAFETY: Any thread may unregister a notifier, and `T` is `Sync`.
unsafe impl<T: Listener> Send for Notifier<T> {}
// SAFETY: It has no shared use.
unsafe impl<T: Listener> Sync for Notifier<T> {}

impl<T: Listener> Notifier<T> {
    pub(crate) fn for_shutdown(listener: Arc<T>) -> Result<Self> {
        Self::new(
            listener,
            Self::on_reboot,
            register_reboot_notifier,
            unregister_reboot_notifier,
        )
    }

    /// `None` if the kernel cannot sleep.
    pub(crate) fn for_sleep(listener: Arc<T>) -> Result<Option<Self>> {
        #[cfg(CONFIG_PM_SLEEP)]
        return Self::new(
            listener,
            Self::on_pm,
            bindings::register_pm_notifier,
            bindings::unregister_pm_notifier,
        )
        .map(Some);
        #[cfg(not(CONFIG_PM_SLEEP))]
        Ok(None)
    }

    fn new(
        listener: Arc<T>,
        callback: Callback,
        register: Chain,
        unregister: Chain,
    ) -> Result<Self> {
        let raw = Opaque::new(bindings::notifier_block {
            notifier_call: Some(callback),
            // As early as can be. md's reboot notifier has the same priority, so whichever module
            // was loaded first goes first. An array takes writes after its notifier all the same.
            priority: c_int::MAX,
            next: core::ptr::null_mut(),
        });
        let block = KBox::pin(Block { raw, listener }, GFP_KERNEL)?;
        // SAFETY: The block stays in place until it is unregistered.
        to_result(unsafe { register(block.raw.get()) })?;
        // INVARIANT: Just registered.
        Ok(Self { block, unregister })
    }

    /// # Safety
    ///
    /// The caller must be a callback, and `raw` its argument.
    unsafe fn tell(raw: *mut bindings::notifier_block, power: PowerEvent) -> Result {
        // SAFETY: `raw` begins a `Block`, and unregistering waits for the caller.
        unsafe { &*raw.cast::<Block<T>>() }.listener.notify(power)
    }

    /// # Safety
    ///
    /// Only as the callback of a `Block<T>`.
    unsafe extern "C" fn on_reboot(
        raw: *mut bindings::notifier_block,
        _: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: This is a callback. An error would only keep the notifiers after it from running.
        let _ = unsafe { Self::tell(raw, PowerEvent::Shutdown) };
        bindings::NOTIFY_OK as c_int
    }

    /// # Safety
    ///
    /// Only as the callback of a `Block<T>`.
    #[cfg(CONFIG_PM_SLEEP)]
    unsafe extern "C" fn on_pm(
        raw: *mut bindings::notifier_block,
        event: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        let power = match event as u32 {
            bindings::PM_SUSPEND_PREPARE => PowerEvent::Sleep,
            bindings::PM_HIBERNATION_PREPARE | bindings::PM_RESTORE_PREPARE => {
                PowerEvent::Hibernate
            }
            bindings::PM_POST_HIBERNATION => PowerEvent::PostHibernation,
            _ => PowerEvent::Awake,
        };
        // SAFETY: This is a callback.
        match unsafe { Self::tell(raw, power) } {
            // As `notifier_from_errno` encodes it.
            Err(error) if matches!(power, PowerEvent::Sleep | PowerEvent::Hibernate) => {
                bindings::NOTIFY_STOP_MASK as c_int
                    | (bindings::NOTIFY_OK as c_int - error.to_errno())
            }
            _ => bindings::NOTIFY_OK as c_int,
        }
    }
}

impl<T: Listener> Drop for Notifier<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. Both chains block, so this waits for a running call.
        unsafe { (self.unregister)(self.block.raw.get()) };
    }
}
