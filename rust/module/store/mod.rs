// SPDX-License-Identifier: GPL-2.0

//! Backing stores: a region of RAM, of a file or of a block device.

mod file;
mod open;
mod presence;

use kernel::{page::PAGE_SIZE, prelude::*, str::CString, sync::Mutex};

pub(crate) use self::presence::Presence;
use self::{
    file::FileStore,
    presence::{Departure, PresenceCell},
};
use crate::{
    cache::{Op, SECTOR_SIZE},
    hotplug::Claimant,
    refusal::unsupported,
    sys::{
        bdev::{BdevId, BlockDevice},
        io::{Client, Io},
        sparse::Sparse,
    },
};

const SECTOR: u64 = SECTOR_SIZE as u64;

enum Medium {
    Ram(Pin<KBox<Mutex<Sparse>>>),
    File(FileStore),
    Disk(BlockDevice<Claimant>),
}

pub(crate) struct Store {
    medium: Medium,
    /// `None` for RAM.
    path: Option<CString>,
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
    /// The value of `backing`.
    pub(crate) fn name(&self) -> &[u8] {
        self.path.as_ref().map_or(b"ram", |path| path.to_bytes())
    }

    pub(crate) fn is_volatile(&self) -> bool {
        matches!(self.medium, Medium::Ram(_))
    }

    #[inline]
    pub(crate) fn is_present(&self) -> bool {
        self.presence.is(Presence::Present)
    }

    /// `None` unless the medium is `bdev`.
    pub(crate) fn departure_of(&self, bdev: BdevId) -> Option<Departure<'_>> {
        let departure = self.presence.departure();
        matches!(&self.medium, Medium::Disk(disk) if disk.id() == bdev).then_some(departure)
    }

    /// Whether its I/O passes the page cache by.
    pub(crate) fn is_direct(&self) -> bool {
        match &self.medium {
            Medium::Ram(_) => false,
            Medium::File(file) => file.direct,
            Medium::Disk(_) => true,
        }
    }

    /// Buffers never change under I/O, but the pages of a write that goes around the cache could.
    pub(crate) fn needs_stable_writes(&self) -> bool {
        matches!(&self.medium, Medium::Disk(disk) if disk.needs_stable_writes())
    }

    /// Whether [`Store::start`] can do without sleeping.
    pub(crate) fn takes_eager_reads(&self) -> bool {
        match &self.medium {
            Medium::Ram(_) => false,
            Medium::File(_) => true,
            Medium::Disk(disk) => disk.has_nowait(),
        }
    }

    /// How many writes it is given at once.
    pub(crate) fn write_depth(&self) -> u32 {
        match &self.medium {
            Medium::File(file) => file.write_depth(),
            Medium::Ram(_) | Medium::Disk(_) => u32::MAX,
        }
    }

    /// In bytes; 0 if it cannot discard.
    pub(crate) fn discard_granularity(&self) -> u32 {
        match &self.medium {
            Medium::Disk(disk) => disk.discard_granularity(),
            Medium::File(file) if !file.file.has_fallocate() => 0,
            Medium::File(_) | Medium::Ram(_) => PAGE_SIZE as u32,
        }
    }

    /// `None` unless it is a file. Disks are claimed whole instead.
    pub(crate) fn file_region(&self) -> Option<FileRegion> {
        let Medium::File(file) = &self.medium else {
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
    pub(crate) fn start<T: Client>(&self, mut io: Io<T>) {
        match (&self.medium, io.job().op, self.position(&io)) {
            (_, _, Err(error)) => io.end(Err(error)),
            (Medium::Ram(_), ..) => {
                let result = self.execute(&mut io);
                io.end(result);
            }
            (Medium::Disk(disk), None, _) => disk.submit(io, 0),
            (Medium::Disk(disk), Some(Op::Read | Op::Write), Ok(at)) => {
                disk.submit(io, at / SECTOR)
            }
            (Medium::Disk(_) | Medium::File(_), ..) => io.defer(),
        }
    }

    /// Carries out a request, and waits for it.
    pub(crate) fn execute<T: Client>(&self, io: &mut Io<T>) -> Result {
        let (at, job) = (self.position(io)?, io.job());
        let (bytes, sectors) = (job.extent.bytes(), job.extent.sectors());
        match (&self.medium, job.op) {
            (Medium::File(file), _) => file.execute(io, at),
            (Medium::Ram(_), None) => Ok(()),
            (Medium::Ram(ram), Some(Op::Read | Op::Write)) => ram.lock().transfer(io, at as usize),
            (Medium::Ram(ram), Some(Op::Discard | Op::Zero)) => {
                ram.lock()
                    .zero(at as usize, (at + bytes) as usize, !io.keeps_space());
                Ok(())
            }
            (Medium::Disk(disk), Some(Op::Discard)) => disk.discard(at / SECTOR, sectors),
            (Medium::Disk(disk), Some(Op::Zero)) => {
                disk.zero(at / SECTOR, sectors, io.keeps_space())
            }
            _ => Err(unsupported()),
        }
    }
}
