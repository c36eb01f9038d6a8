// SPDX-License-Identifier: GPL-2.0

//! Telling whether two paths lead to the same data.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
};

#[derive(PartialEq)]
enum Identity {
    Disk(u64),
    File { filesystem: u64, inode: u64 },
}

fn identity(path: &Path) -> Option<Identity> {
    let found = fs::metadata(path).ok()?;
    Some(match found.file_type().is_block_device() {
        true => Identity::Disk(found.rdev()),
        false => Identity::File {
            filesystem: found.dev(),
            inode: found.ino(),
        },
    })
}

/// Whether both exist, and are one file or one block device.
pub fn is_same(one: &Path, other: &Path) -> bool {
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
