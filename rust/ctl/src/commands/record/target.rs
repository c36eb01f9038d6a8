// SPDX-License-Identifier: GPL-2.0

//! The device that is recorded. The tracepoints know only whole disks, so a partition is a range
//! of one.

use std::{
    fs,
    ops::Range,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
};

use anyhow::{ensure, Context, Result};

use super::event::{Action, Event};
use crate::{disk::Disk, sysfs};

/// How far the kernel shifts the major number in a `dev_t` of its own.
const MINOR_BITS: u32 = 20;

pub struct Target {
    disk: Disk,
    pub number: u64,
    pub has_write_cache: bool,
    /// The whole disk's number, as the tracepoints have it.
    whole: u32,
    /// The sectors of the whole disk that a partition has.
    partition: Option<Range<u64>>,
}

impl Target {
    pub fn find(path: &Path) -> Result<Self> {
        let name = path.display();
        let node = fs::metadata(path).with_context(|| format!("cannot find {name}"))?;
        ensure!(
            node.file_type().is_block_device(),
            "{name} is not a block device\n  `df {name}` names the device that a file is on."
        );
        let disk = Disk::numbered(node.rdev());
        let disk = disk.with_context(|| format!("cannot find {name} in /sys/dev/block"))?;
        let of_whole = |file| sysfs::read(&disk.whole().directory().join(file));
        let numbers = of_whole("dev")?;
        let (major, minor) = numbers.split_once(':').context("the disk has no number")?;
        // Only a partition has a start.
        let place = disk.number("start").zip(disk.number("size"));
        Ok(Self {
            number: node.rdev(),
            has_write_cache: of_whole("queue/write_cache")? == "write back",
            whole: (major.parse::<u32>()? << MINOR_BITS) | minor.parse::<u32>()?,
            partition: place.map(|(start, size)| start..start + size),
            disk,
        })
    }

    pub fn is_partition(&self) -> bool {
        self.partition.is_some()
    }

    /// Whether the device with that number is this one, or keeps its data here.
    pub fn holds(&self, number: u64) -> bool {
        Disk::numbered(number).is_some_and(|other| other.lies_on(&self.disk))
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
