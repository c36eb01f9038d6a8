// SPDX-License-Identifier: GPL-2.0

//! A binary file in sysfs, of any length, that root reads from start to end.

use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

use super::sysfs::{Parent, Permission};

/// Tells open files apart. One that has been closed may lend its value to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Opener(usize);

pub(crate) trait Stream: Send + Sync + 'static {
    /// Fills the start of `buffer` from byte `position`, and returns the length. 0 is the end.
    fn read(&self, opener: Opener, position: u64, buffer: &mut [u8]) -> Result<usize>;
}

/// A file that exists until this is dropped.
///
/// # Invariants
///
/// It owns a reference to `parent`. The `private` of `attribute` points to `_stream`.
pub(crate) struct StreamFile<T: Stream> {
    parent: *mut bindings::kobject,
    attribute: KBox<bindings::bin_attribute>,
    _stream: Arc<T>,
}

// SAFETY: Any thread may remove a file, and `T` is `Sync`.
unsafe impl<T: Stream> Send for StreamFile<T> {}
// SAFETY: It has no shared use.
unsafe impl<T: Stream> Sync for StreamFile<T> {}

impl<T: Stream> StreamFile<T> {
    pub(crate) fn new(parent: Parent<'_>, name: &'static CStr, stream: Arc<T>) -> Result<Self> {
        let mut attribute = KBox::new(bindings::bin_attribute::default(), GFP_KERNEL)?;
        attribute.attr.name = name.as_char_ptr();
        attribute.attr.mode = Permission::RootRead as u16;
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        {
            attribute.attr.key = kernel::static_lock_class!().as_ptr();
        }
        attribute.private = Arc::as_ptr(&stream).cast_mut().cast();
        attribute.read = Some(Self::read);
        // SAFETY: The parent is valid, and the attribute stays in its box for as long as the file.
        to_result(unsafe { bindings::sysfs_create_bin_file(parent.raw(), &*attribute) })?;
        // INVARIANT: Just established.
        Ok(Self {
            // SAFETY: The parent is valid.
            parent: unsafe { bindings::kobject_get(parent.raw()) },
            attribute,
            _stream: stream,
        })
    }

    /// # Safety
    ///
    /// Only as the `read` of this type's attribute.
    unsafe extern "C" fn read(
        file: *mut bindings::file,
        _: *mut bindings::kobject,
        attribute: *const bindings::bin_attribute,
        buffer: *mut c_char,
        position: bindings::loff_t,
        len: usize,
    ) -> isize {
        // SAFETY: By the type's invariants, as `drop` waits for this call. sysfs lends it `len`
        // bytes, which are initialised first.
        let (stream, buffer) = unsafe {
            buffer.write_bytes(0, len);
            (
                &*(*attribute).private.cast::<T>(),
                core::slice::from_raw_parts_mut(buffer, len),
            )
        };
        match stream.read(Opener(file.addr()), position as u64, buffer) {
            Ok(filled) => filled.min(len) as isize,
            Err(error) => error.to_errno() as isize,
        }
    }
}

impl<T: Stream> Drop for StreamFile<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. Removing the file waits for every `read`.
        unsafe {
            bindings::sysfs_remove_bin_file(self.parent, &*self.attribute);
            bindings::kobject_put(self.parent);
        }
    }
}
