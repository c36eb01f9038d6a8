// SPDX-License-Identifier: GPL-2.0

//! Whether a block device is a store, and so should be hidden from udev's users.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::conf::Line;

pub fn is_held(node: &Path) -> bool {
    let holders = Path::new("/sys/class/block")
        .join(node.file_name().unwrap_or_default())
        .join("holders");
    let mut holders = fs::read_dir(holders).into_iter().flatten().flatten();
    holders.any(|holder| holder.file_name().as_encoded_bytes().starts_with(b"v6blk"))
}

/// Whether a line is going to claim it. `links` are relative to /dev.
///
/// A line that finds its store by what is on it would never find one that is hidden.
pub fn is_named(lines: &[Line], node: &Path, links: &[PathBuf]) -> bool {
    let by_content =
        |link: &&PathBuf| link.starts_with("disk/by-uuid") || link.starts_with("disk/by-label");
    let names = links
        .iter()
        .filter(|link| !by_content(link))
        .map(|link| Path::new("/dev").join(link));
    let mut names = names.chain([node.into()]);
    names.any(|name| {
        lines
            .iter()
            .any(|line| line.backing.as_ref() == Some(&name))
    })
}
