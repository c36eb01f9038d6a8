// SPDX-License-Identifier: GPL-2.0

//! Any block device, and its place among the others, as sysfs tells it.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use rustix::fs::{major, minor};

use crate::{device::Device, mounts};

/// A disk or a partition, known by its directory in sysfs.
#[derive(Clone, Debug, PartialEq)]
pub struct Disk(PathBuf);

impl Disk {
    /// `None` unless `node` is a block device, or a link to one.
    pub fn at(node: &Path) -> Option<Self> {
        let found = fs::metadata(node).ok()?;
        Self::numbered(found.file_type().is_block_device().then(|| found.rdev())?)
    }

    /// The one with this device number.
    pub fn numbered(number: u64) -> Option<Self> {
        Self::linked(format!("/sys/dev/block/{}:{}", major(number), minor(number)).as_ref())
    }

    /// The one whose filesystem holds a file.
    pub fn holding(file: &Path) -> Option<Self> {
        let file = file.canonicalize().ok()?;
        let mut mounts = mounts::present().into_iter();
        Self::at(
            &mounts
                .rfind(|mount| file.starts_with(&mount.target))?
                .source,
        )
    }

    fn linked(link: &Path) -> Option<Self> {
        link.canonicalize().ok().map(Self)
    }

    pub fn directory(&self) -> &Path {
        &self.0
    }

    pub fn number(&self, attribute: &str) -> Option<u64> {
        let text = fs::read_to_string(self.0.join(attribute)).ok()?;
        text.trim().parse().ok()
    }

    /// The disk that it is a partition of.
    pub fn parent(&self) -> Option<Self> {
        self.number("partition")?;
        self.0.parent().map(|parent| Self(parent.into()))
    }

    /// Itself, or the disk that it is a partition of.
    pub fn whole(&self) -> Self {
        self.parent().unwrap_or_else(|| self.clone())
    }

    /// A number that tells it from any other disk or medium that has had its name since boot.
    pub fn sequence(&self) -> Option<u64> {
        self.whole().number("diskseq")
    }

    /// The v6blk device that has claimed it, as a store or as a log.
    pub fn holder(&self) -> Option<Device> {
        self.linked_in("holders")
            .find_map(|holder| Device::named(holder.0.file_name()?.to_str()?))
    }

    /// Whether it is `other`, or keeps its data there through partitions and stacked devices.
    pub fn lies_on(&self, other: &Self) -> bool {
        let mut below = self.parent().into_iter().chain(self.linked_in("slaves"));
        self == other || below.any(|lower| lower.lies_on(other))
    }

    fn linked_in(&self, directory: &str) -> impl Iterator<Item = Self> {
        let links = fs::read_dir(self.0.join(directory)).into_iter().flatten();
        links.filter_map(|link| Self::linked(&link.ok()?.path()))
    }
}
