// SPDX-License-Identifier: GPL-2.0

//! Directories of sysfs files.

use core::{fmt::Write, marker::PhantomData, ptr::NonNull};

use kernel::{
    bindings,
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    sync::{Arc, LockClassKey},
};

use crate::sys::helpers::*;

/// What is behind a directory's files.
pub(crate) trait SysfsOps: Send + Sync + 'static {
    /// Tells the files apart.
    type File: Copy + Send + Sync;

    /// Files whose `store` removes other files need a lock class apart from those.
    #[cfg_attr(not(CONFIG_DEBUG_LOCK_ALLOC), expect(dead_code))]
    fn lock_class() -> Pin<&'static LockClassKey>;
    fn show(&self, file: Self::File, page: &mut Page<'_>) -> Result;
    fn store(&self, file: Self::File, text: &[u8]) -> Result;
}

/// Who may do what with a file.
#[derive(Clone, Copy)]
pub(crate) enum Permission {
    Read = 0o444,
    ReadWrite = 0o644,
    Write = 0o200,
    RootRead = 0o400,
}

/// The text of a file. A newline is added to it.
pub(crate) struct Page<'a>(&'a mut [u8]);

impl Page<'_> {
    pub(crate) fn put(&mut self, bytes: &[u8]) -> Result {
        let (head, rest) = core::mem::take(&mut self.0)
            .split_at_mut_checked(bytes.len())
            .ok_or(EFBIG)?;
        head.copy_from_slice(bytes);
        self.0 = rest;
        Ok(())
    }

    pub(crate) fn number(&mut self, number: impl Into<u64>) -> Result {
        Ok(write!(self, "{}", number.into())?)
    }
}

impl Write for Page<'_> {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        self.put(text.as_bytes()).map_err(|_| core::fmt::Error)
    }
}

/// A directory in which another can be made.
///
/// # Invariants
///
/// The kobject is valid for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Parent<'a>(*mut bindings::kobject, PhantomData<&'a ()>);

impl Parent<'_> {
    /// # Safety
    ///
    /// `kobject` must be valid for the lifetime.
    pub(in crate::sys) unsafe fn new(kobject: *mut bindings::kobject) -> Self {
        Self(kobject, PhantomData)
    }

    pub(super) fn raw(self) -> *mut bindings::kobject {
        self.0
    }

    /// `/sys/kernel`.
    pub(crate) fn kernel() -> Self {
        // SAFETY: It is set once, before any module loads, and never freed.
        unsafe { Self::new(bindings::kernel_kobj) }
    }
}

#[repr(C)]
struct Attribute<T: SysfsOps> {
    raw: bindings::kobj_attribute,
    files: *const T,
    file: T::File,
}

/// A directory that exists until this is dropped.
///
/// # Invariants
///
/// It owns a reference to `kobject`, whose files are among `attributes`. Those never move, and
/// point to `_files`.
pub(crate) struct Directory<T: SysfsOps> {
    kobject: NonNull<bindings::kobject>,
    attributes: KVec<Attribute<T>>,
    _files: Arc<T>,
}

// SAFETY: Any thread may remove a directory, and `T` is `Sync`.
unsafe impl<T: SysfsOps> Send for Directory<T> {}
// SAFETY: Shared use only reads `kobject`.
unsafe impl<T: SysfsOps> Sync for Directory<T> {}

impl<T: SysfsOps> Directory<T> {
    pub(crate) fn new(
        parent: Parent<'_>,
        name: &CStr,
        files: Arc<T>,
        list: impl Iterator<Item = (&'static CStr, Permission, T::File)>,
    ) -> Result<Self> {
        let mut attributes = KVec::new();
        for (name, permission, file) in list {
            let mut raw = bindings::kobj_attribute::default();
            // SAFETY: `raw` is valid for writing.
            unsafe { v6blk_init_attribute(&mut raw, Self::show, Self::store) };
            raw.attr.name = name.as_char_ptr();
            raw.attr.mode = permission as u16;
            #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
            {
                raw.attr.key = T::lock_class().as_ptr();
            }
            attributes.push(
                Attribute {
                    raw,
                    files: Arc::as_ptr(&files),
                    file,
                },
                GFP_KERNEL,
            )?;
        }
        // SAFETY: The name is copied, and the parent is valid.
        let kobject = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent.0) };
        // INVARIANT: The vector is not changed again.
        let directory = Self {
            kobject: NonNull::new(kobject).ok_or(ENOMEM)?,
            attributes,
            _files: files,
        };
        for attribute in &directory.attributes {
            let attribute = core::ptr::from_ref(attribute).cast();
            // SAFETY: An `Attribute` begins with a `struct attribute`, and outlives its file.
            to_result(unsafe {
                bindings::sysfs_create_file_ns(kobject, attribute, core::ptr::null())
            })?;
        }
        Ok(directory)
    }

    pub(crate) fn as_parent(&self) -> Parent<'_> {
        // SAFETY: By the type's invariants.
        unsafe { Parent::new(self.kobject.as_ptr()) }
    }

    /// # Safety
    ///
    /// The caller must be `show` or `store`, and `raw` its argument.
    unsafe fn behind<'a>(raw: *mut bindings::kobj_attribute) -> (&'a T, T::File) {
        // SAFETY: `raw` begins an `Attribute`, and `drop` waits for the caller.
        unsafe {
            let attribute = &*raw.cast::<Attribute<T>>();
            (&*attribute.files, attribute.file)
        }
    }

    /// # Safety
    ///
    /// Only as the `show` of an `Attribute<T>`.
    unsafe extern "C" fn show(
        _: *mut bindings::kobject,
        raw: *mut bindings::kobj_attribute,
        buffer: *mut c_char,
    ) -> isize {
        // sysfs takes a full page for an overrun.
        const ROOM: usize = PAGE_SIZE - 1;
        // SAFETY: This is `show`, and sysfs lends it a page that it has zeroed.
        let ((files, file), buffer) = unsafe {
            (
                Self::behind(raw),
                core::slice::from_raw_parts_mut(buffer, ROOM),
            )
        };
        let mut page = Page(buffer);
        match files.show(file, &mut page).and_then(|()| page.put(b"\n")) {
            Ok(()) => (ROOM - page.0.len()) as isize,
            Err(error) => error.to_errno() as isize,
        }
    }

    /// # Safety
    ///
    /// Only as the `store` of an `Attribute<T>`.
    unsafe extern "C" fn store(
        _: *mut bindings::kobject,
        raw: *mut bindings::kobj_attribute,
        text: *const c_char,
        len: usize,
    ) -> isize {
        // SAFETY: This is `store`, and sysfs lends it `len` bytes.
        let ((files, file), text) =
            unsafe { (Self::behind(raw), core::slice::from_raw_parts(text, len)) };
        match files.store(file, text) {
            Ok(()) => len as isize,
            Err(error) => error.to_errno() as isize,
        }
    }
}

impl<T: SysfsOps> Drop for Directory<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants. Deleting it waits for every `show` and `store`.
        unsafe {
            bindings::kobject_del(self.kobject.as_ptr());
            bindings::kobject_put(self.kobject.as_ptr());
        }
    }
}
