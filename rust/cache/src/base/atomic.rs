// SPDX-License-Identifier: GPL-2.0

//! The atomics, for which two tools substitute their own. `loom` explores those that are used
//! outside the lock, and the feature `count-writes` counts the writes to all.

#[cfg(loom)]
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

#[cfg(not(loom))]
pub(crate) use self::locked::{AtomicU32, AtomicU64};
#[cfg(not(loom))]
pub(crate) use core::sync::atomic::AtomicBool;

/// Those that are only used under the lock.
#[cfg(not(feature = "count-writes"))]
pub(crate) use core::sync::atomic as locked;

#[cfg(feature = "count-writes")]
pub(crate) mod locked {
    use core::sync::atomic::{self as real, Ordering};

    static WRITES: real::AtomicU64 = real::AtomicU64::new(0);

    /// How many writes there have been to the atomics that CPUs share.
    pub fn shared_writes() -> u64 {
        WRITES.load(Ordering::Relaxed)
    }

    macro_rules! counted {
        ($($name:ident($int:ty))*) => {$(
            #[derive(Default)]
            pub(crate) struct $name(real::$name);

            #[allow(dead_code)] // Not every width needs every operation.
            impl $name {
                pub(crate) fn new(value: $int) -> Self {
                    Self(real::$name::new(value))
                }

                pub(crate) fn load(&self, order: Ordering) -> $int {
                    self.0.load(order)
                }
            }

            /// Every other operation writes.
            impl core::ops::Deref for $name {
                type Target = real::$name;

                fn deref(&self) -> &real::$name {
                    WRITES.fetch_add(1, Ordering::Relaxed);
                    &self.0
                }
            }
        )*};
    }

    counted!(AtomicU8(u8) AtomicU32(u32) AtomicU64(u64));
}
