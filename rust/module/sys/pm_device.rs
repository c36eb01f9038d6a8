// SPDX-License-Identifier: GPL-2.0

//! Word of the steps within hibernation, which the kernel gives to devices and to no notifier.

use core::ptr::NonNull;

use kernel::{
    bindings,
    error::{from_err_ptr, from_result},
    prelude::*,
    sync::Arc,
    types::Opaque,
};

use super::helpers::*;

/// Processes are frozen at each of these.
pub(crate) trait PmOps: Send + Sync + 'static {
    /// Devices are about to be suspended, and none has been yet. An error refuses that.
    fn prepare(&self) -> Result;
    /// The snapshot has been made, or has failed. Some devices may still be suspended.
    fn thaw(&self);
}

#[repr(C)]
struct Domain<T> {
    raw: Opaque<bindings::dev_pm_domain>,
    owner: Arc<T>,
}

/// A device in `/sys/devices` that stands for no hardware, and calls a `T` until this is dropped.
///
/// # Invariants
///
/// `device` is a registered root device, whose power domain is `_domain`.
pub(crate) struct PmDevice<T: PmOps> {
    device: NonNull<bindings::device>,
    _domain: Pin<KBox<Domain<T>>>,
}

// SAFETY: Any thread may unregister a device, and `T` is `Sync`.
unsafe impl<T: PmOps> Send for PmDevice<T> {}
// SAFETY: It has no shared use.
unsafe impl<T: PmOps> Sync for PmDevice<T> {}

impl<T: PmOps> PmDevice<T> {
    pub(crate) fn register(name: &CStr, owner: Arc<T>) -> Result<Self> {
        let mut raw = bindings::dev_pm_domain::default();
        raw.ops.prepare = Some(Self::prepare);
        raw.ops.thaw = Some(Self::thaw);
        let raw = Opaque::new(raw);
        let domain = KBox::pin(Domain { raw, owner }, GFP_KERNEL)?;
        // SAFETY: The name is copied, and the module outlives the device.
        let device = from_err_ptr(unsafe {
            bindings::__root_device_register(name.as_char_ptr(), &raw mut __this_module)
        })?;
        let device = NonNull::new(device).ok_or(ENOMEM)?;
        // SAFETY: The device has no driver, and the domain stays in place until it has gone.
        unsafe { v6blk_dev_pm_domain_set(device.as_ptr(), domain.raw.get()) };
        // INVARIANT: Just established.
        Ok(Self {
            device,
            _domain: domain,
        })
    }

    /// # Safety
    ///
    /// The caller must be a callback of a `Domain<T>`, and `device` its argument.
    unsafe fn owner<'a>(device: *mut bindings::device) -> &'a T {
        // SAFETY: `pm_domain` begins a `Domain`. Only the module's exit or a failed load drops that,
        // and no process is within either while processes are frozen.
        unsafe { &(*(*device).pm_domain.cast::<Domain<T>>()).owner }
    }

    /// # Safety
    ///
    /// Only as a callback of a `Domain<T>`.
    unsafe extern "C" fn prepare(device: *mut bindings::device) -> c_int {
        // SAFETY: This is such a callback.
        from_result(|| unsafe { Self::owner(device) }.prepare().map(|()| 0))
    }

    /// # Safety
    ///
    /// As for `prepare`.
    unsafe extern "C" fn thaw(device: *mut bindings::device) -> c_int {
        // SAFETY: This is such a callback.
        unsafe { Self::owner(device) }.thaw();
        0
    }
}

impl<T: PmOps> Drop for PmDevice<T> {
    fn drop(&mut self) {
        let device = self.device.as_ptr();
        // SAFETY: By the type's invariants. The device may outlive this, so it forgets the domain.
        unsafe {
            v6blk_dev_pm_domain_set(device, core::ptr::null_mut());
            bindings::root_device_unregister(device);
        }
    }
}
