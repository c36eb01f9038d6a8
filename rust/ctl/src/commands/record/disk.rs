// SPDX-License-Identifier: GPL-2.0

//! The device that is recorded. The tracepoints know only whole disks, so a partition is a range
//! of one.

use std::{
    fs,
    ops::Range,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use rustix::fs::{major, minor};

use super::event::{Action, Event};
use crate::sysfs;

/// How far the kernel shifts the major number in a `dev_t` of its own.
const MINOR_BITS: u32 = 20;

pub struct Disk {
    pub number: u64,
    pub has_write_cache: bool,
    /// Its directory in sysfs.
    directory: PathBuf,
    /// The whole disk's number, as the tracepoints have it.
    whole: u32,
    /// The sectors of the whole disk that a partition has.
    partition: Option<Range<u64>>,
}

fn directory_of(number: u64) -> Result<PathBuf> {
    let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
    fs::canonicalize(&link).with_context(|| format!("cannot find {link}"))
}

impl Disk {
    pub fn find(path: &Path) -> Result<Self> {
        let name = path.display();
        let node = fs::metadata(path).with_context(|| format!("cannot find {name}"))?;
        ensure!(
            node.file_type().is_block_device(),
            "{name} is not a block device\n  `df {name}` names the device that a file is on."
        );
        let directory = directory_of(node.rdev()).with_context(|| name.to_string())?;
        let number = |file| anyhow::Ok(sysfs::read(&directory.join(file))?.parse::<u64>()?);
        let (whole, partition) = if directory.join("partition").exists() {
            let start = number("start")?;
            (directory.join(".."), Some(start..start + number("size")?))
        } else {
            (directory.clone(), None)
        };
        let numbers = sysfs::read(&whole.join("dev"))?;
        let (major, minor) = numbers.split_once(':').context("the disk has no number")?;
        Ok(Self {
            number: node.rdev(),
            has_write_cache: sysfs::read(&whole.join("queue/write_cache"))? == "write back",
            directory,
            whole: (major.parse::<u32>()? << MINOR_BITS) | minor.parse::<u32>()?,
            partition,
        })
    }

    pub fn is_partition(&self) -> bool {
        self.partition.is_some()
    }

    /// Whether the device with that number is this one, or a partition of it.
    pub fn holds(&self, number: u64) -> bool {
        directory_of(number).is_ok_and(|other| other.starts_with(&self.directory))
    }

    /// Has the kernel leave out the events that are surely another device's.
    pub fn filter(&self) -> String {
        let disk = format!("dev == {}", self.whole);
        match &self.partition {
            None => disk,
            Some(Range { start, end }) => {
                format!("{disk} && (nr_sector == 0 || (sector >= {start} && sector < {end}))")
            }
        }
    }

    /// The event with its sectors counted from this device's start, unless it is another's.
    pub fn own<'a>(&self, event: Event<'a>) -> Option<Event<'a>> {
        let Range { start, end } = self.partition.clone().unwrap_or(0..u64::MAX - 1);
        let is_queued = event.action == Action::Queued;
        // A driver may use a bio up, which then completes with no sectors, at its end.
        if (start..=end).contains(&event.sector) && (event.sectors > 0 || !is_queued) {
            return Some(Event {
                sector: event.sector - start,
                sectors: event.sectors.min(end - event.sector),
                ..event
            });
        }
        // A flush has no place, whatever its sector says, and so belongs to every partition.
        let is_flush = event.sectors == 0 && event.flags.starts_with('F');
        is_flush.then_some(Event { sector: 0, ..event })
    }
}
