// SPDX-License-Identifier: GPL-2.0

//! Removing the devices that are left when all is unmounted that can be.
//!
//! One on a file keeps that file's filesystem mounted and writable, and that may be on another.

use std::{
    fs,
    path::Path,
    process::{Command, ExitCode},
};

use anyhow::Result;

use crate::{
    device::Device,
    mounts::{self, Mount},
    sysfs, text,
};

/// Unmounts a device's filesystems, unless the system runs from one. Returns whether it tried.
fn unmount(device: Device) -> bool {
    let mut mounts = mounts::present();
    // The initramfs mounts the root by one of udev's links, and leaves that name here.
    let node = |mount: &Mount| fs::canonicalize(&mount.source).unwrap_or(mount.source.clone());
    mounts.retain(|mount| {
        mount.source.starts_with("/dev") && Device::under(&node(mount)) == Some(device)
    });
    let is_system = mounts.iter().any(|mount| {
        ["/", "/usr"]
            .iter()
            .any(|path| mount.target == Path::new(path))
    });
    for mount in mounts.iter().rev().filter(|_| !is_system) {
        // The removal shows whether it worked.
        Command::new("umount")
            .arg("--quiet")
            .arg(&mount.target)
            .status()
            .ok();
    }
    !is_system
}

pub fn remove_all() -> Result<ExitCode> {
    if sysfs::require_module().is_err() {
        return Ok(ExitCode::SUCCESS);
    }
    let mut left = Device::all()?;
    left.sort_by_cached_key(|device| std::cmp::Reverse(device.sequence().ok()));
    loop {
        let before = left.len();
        left.retain(|&device| !unmount(device) || device.remove(false).is_err());
        if left.len() == before {
            // The module flushes these once more, before the power goes.
            return Ok(text::report_all(
                left.iter().map(|device| device.flush(false)),
            ));
        }
    }
}
