// SPDX-License-Identifier: GPL-2.0

//! A direct read that waits outside the filesystem, which has by then released the file's lock.

use kernel::{bindings, prelude::*, types::Opaque};

use crate::sys::{helpers::*, system::wait_patiently};

#[repr(C)]
struct Read {
    kiocb: bindings::kiocb,
    done: bindings::completion,
    result: isize,
}

/// # Safety
///
/// Only as the `ki_complete` of a [`Read`].
unsafe extern "C" fn complete(kiocb: *mut bindings::kiocb, result: c_long) {
    let read = kiocb.cast::<Read>();
    // SAFETY: The kiocb begins a `Read`, which stays until its completion.
    unsafe {
        (*read).result = result;
        bindings::complete(&raw mut (*read).done);
    }
}

/// Does what `vfs_iter_read` does without flags.
///
/// # Safety
///
/// As for that function.
pub(super) unsafe extern "C" fn read_async(
    file: *mut bindings::file,
    iter: *mut bindings::iov_iter,
    position: *mut bindings::loff_t,
    _: bindings::rwf_t,
) -> isize {
    let read = Opaque::<Read>::zeroed();
    let read = read.get();
    // SAFETY: The arguments are valid. `read` is initialised first, and stays in place until the
    // filesystem has done with it.
    unsafe {
        let kiocb = &raw mut (*read).kiocb;
        bindings::init_completion(&raw mut (*read).done);
        v6blk_init_sync_kiocb(kiocb, file);
        (*kiocb).ki_pos = *position;
        (*kiocb).ki_complete = Some(complete);
        let mut result = bindings::vfs_iocb_iter_read(file, kiocb, iter);
        if result == -(bindings::EIOCBQUEUED as isize) {
            wait_patiently(&raw mut (*read).done);
            result = (*read).result;
        }
        *position = (*position).saturating_add(result.max(0) as i64);
        result
    }
}
