// SPDX-License-Identifier: GPL-2.0

//! Whether the kernel is using a file. A file cannot be claimed as a disk can, so sysfs is asked.

use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use anyhow::{bail, Result};

use super::{shown, Owner};
use crate::{device::Device, identity::is_same};

/// The files of a disk in sysfs that name what it has open, and the command that ends that.
const USES: [(&str, &str); 3] = [
    ("cache/backing", "v6blkctl remove"),
    ("cache/log", "v6blkctl remove"),
    ("loop/backing_file", "losetup --detach"),
];

fn path_in(attribute: &Path) -> Option<PathBuf> {
    let mut bytes = fs::read(attribute).ok()?;
    bytes.pop();
    Some(OsString::from_vec(bytes).into())
}

/// Fails if a v6blk device or a loop device has the file open.
pub fn refuse_if_open(file: &Path) -> Result<()> {
    for disk in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        for (attribute, remedy) in USES {
            let open = path_in(&disk.path().join(attribute));
            if open.is_some_and(|open| open.is_absolute() && is_same(&open, file)) {
                let node = shown(&Path::new("/dev").join(disk.file_name()));
                bail!(
                    "{} is in use by {node}\n  `{remedy} {node}` releases it.",
                    shown(file)
                );
            }
        }
    }
    Ok(())
}

/// Fails if a device on the log's own store has a log whose path tells nothing, because it was
/// relative or the file has been renamed. That log may be this one.
pub fn refuse_if_logging(log: &Path, owner: &Owner) -> Result<()> {
    let may_have_it = |device: &Device| {
        let is_untraceable =
            |path: PathBuf| path != Path::new("none") && !(path.is_absolute() && path.exists());
        let is_owner = |store: PathBuf| store == owner.path || is_same(&store, &owner.path);
        path_in(&device.file("log")).is_some_and(is_untraceable)
            && path_in(&device.file("backing")).is_some_and(is_owner)
            && device.number("offset").ok() == Some(owner.region.offset)
    };
    let mut devices = Device::all().unwrap_or_default().into_iter();
    match devices.find(may_have_it).filter(|_| log.is_file()) {
        Some(device) => bail!(
            "{} seems to be in use by {device}, which has its store\n  `v6blkctl remove {device}` releases it.",
            shown(log)
        ),
        None => Ok(()),
    }
}
