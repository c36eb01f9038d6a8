// SPDX-License-Identifier: GPL-2.0

//! Backing stores: a region of RAM, of a file or of a block device.

mod backend;
mod bounce;
mod disk;
mod file;
mod open;
mod presence;

use kernel::prelude::*;

pub(crate) use self::{backend::Backend, presence::Presence};
use self::{
    backend::Medium,
    presence::{Departure, PresenceCell},
};
use crate::{
    cache::SECTOR_SIZE,
    sys::{
        bdev::BdevId,
        io::{Client, Io},
    },
};

const SECTOR: u64 = SECTOR_SIZE as u64;

pub(crate) struct Store {
    backend: Backend,
    /// The region, in bytes. Its end is within the medium and below 2^63.
    pub(crate) offset: u64,
    pub(crate) size: u64,
    pub(crate) sector_size: u32,
    pub(crate) readonly: bool,
    presence: PresenceCell,
}

/// The bytes of a file that a store covers.
#[derive(Clone, Copy)]
pub(crate) struct FileRegion {
    file: usize,
    start: u64,
    end: u64,
    readonly: bool,
}

impl FileRegion {
    /// Whether one of the two could write what the other caches.
    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        self.file == other.file
            && !(self.readonly && other.readonly)
            && self.start < other.end
            && other.start < self.end
    }
}

impl Store {
    pub(crate) fn backend(&self) -> &Backend {
        &self.backend
    }

    pub(crate) fn is_volatile(&self) -> bool {
        matches!(self.backend().medium, Medium::Ram(_))
    }

    #[inline]
    pub(crate) fn is_present(&self) -> bool {
        self.presence.is(Presence::Present)
    }

    /// `None` unless the medium is `bdev`.
    pub(crate) fn departure_of(&self, bdev: BdevId) -> Option<Departure<'_>> {
        let departure = self.presence.departure();
        matches!(&self.backend().medium, Medium::Disk(disk) if disk.bdev.id() == bdev)
            .then_some(departure)
    }

    /// Whether [`Store::start`] can do without sleeping.
    pub(crate) fn takes_eager_reads(&self) -> bool {
        self.backend.takes_eager_reads()
    }

    /// `None` unless it is a file. Disks are claimed whole instead.
    pub(crate) fn file_region(&self) -> Option<FileRegion> {
        let Medium::File(file) = &self.backend().medium else {
            return None;
        };
        Some(FileRegion {
            file: file.file.identity(),
            start: self.offset,
            end: self.offset + self.size,
            readonly: self.readonly,
        })
    }

    /// Where a request begins in the medium, in bytes. Nothing outside the region is ever touched,
    /// nor a medium that is gone.
    fn position<T: Client>(&self, io: &Io<T>) -> Result<u64> {
        let extent = io.job().extent;
        let inside = extent.start <= extent.end && extent.end <= self.size / SECTOR;
        (inside && !self.presence.is(Presence::Gone))
            .then(|| self.offset + extent.start * SECTOR)
            .ok_or(EIO)
    }

    /// Starts a request. Unless that is eager, it may wait for memory or room in a disk's queue.
    pub(crate) fn start<T: Client>(&self, io: Io<T>) {
        match self.position(&io) {
            Ok(at) => self.backend.start(io, at),
            Err(error) => io.end(Err(error)),
        }
    }

    /// Carries out a request, and waits for it.
    pub(crate) fn execute<T: Client>(&self, io: &mut Io<T>) -> Result {
        self.backend.execute(io, self.position(io)?)
    }
}
