// SPDX-License-Identifier: GPL-2.0

//! Backing stores: a region of RAM, of a file or of a block device. A log's medium is here too.

mod backend;
mod bounce;
mod disk;
mod file;
mod length;
pub(crate) mod log;
mod open;
mod presence;
mod replace;

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::{prelude::*, sync::Arc};

pub(crate) use self::{backend::Backend, presence::Presence};
use self::{
    backend::Medium,
    length::Unflushed,
    presence::{Departure, PresenceCell},
};
use crate::{
    cache::{Op, SECTOR_SIZE},
    options::Direct,
    sys::{
        block::{
            holder::{BdevId, Holder},
            io::Io,
            limits::QueueLimits,
            throttle::Throttle,
        },
        task::replaceable::{Borrowed, Replaceable},
    },
};

const SECTOR: u64 = SECTOR_SIZE as u64;

pub(crate) struct Store {
    /// Replaced only while no request is at the store, and none can start.
    backend: Replaceable<Backend>,
    /// The region, in bytes. Its end is within the medium and below 2^63.
    pub(crate) offset: u64,
    size: AtomicU64,
    pub(crate) sector_size: u32,
    pub(crate) readonly: bool,
    presence: PresenceCell,
    unflushed: Unflushed,
    /// What a replacement is opened with.
    direct: Direct,
    holder: Arc<Holder>,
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
    pub(crate) fn backend(&self) -> Borrowed<'_, Backend> {
        self.backend.get()
    }

    #[inline]
    pub(crate) fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    pub(crate) fn queue_limits(&self) -> QueueLimits {
        self.backend().queue_limits(self.offset, self.sector_size)
    }

    pub(crate) fn is_volatile(&self) -> bool {
        matches!(self.backend().medium, Medium::Ram(_))
    }

    pub(crate) fn is_file(&self) -> bool {
        matches!(self.backend().medium, Medium::File(_))
    }

    #[inline]
    pub(crate) fn is_present(&self) -> bool {
        self.presence.is(Presence::Present)
    }

    pub(crate) fn is(&self, bdev: BdevId) -> bool {
        matches!(&self.backend().medium, Medium::Disk(disk) if disk.bdev.id() == bdev)
    }

    /// `None` unless the medium is `bdev`.
    pub(crate) fn departure_of(&self, bdev: BdevId) -> Option<Departure<'_>> {
        let departure = self.presence.departure();
        self.is(bdev).then_some(departure)
    }

    /// Has the next flush cover what others have written to it.
    pub(crate) fn doubt(&self) {
        if let Medium::File(file) = &self.backend().medium {
            file.doubt();
        }
    }

    /// Whether [`Store::start`] can do without sleeping.
    pub(crate) fn takes_eager(&self) -> bool {
        self.backend
            .try_get()
            .is_some_and(|backend| backend.takes_eager())
    }

    /// As [`Backend::throttle`]. This never sleeps.
    pub(crate) fn throttle(&self, op: Op) -> Option<Throttle> {
        self.backend.try_get()?.throttle(op)
    }

    /// What it covers of `backend`, if that is a file. Disks are claimed whole instead.
    pub(crate) fn region_in(&self, backend: &Backend) -> Option<FileRegion> {
        self.region_of_size(backend, self.size())
    }

    pub(crate) fn region_of_size(&self, backend: &Backend, size: u64) -> Option<FileRegion> {
        let Medium::File(file) = &backend.medium else {
            return None;
        };
        Some(FileRegion {
            file: file.file().identity(),
            start: self.offset,
            end: self.offset + size,
            readonly: self.readonly,
        })
    }

    /// Where a request begins in the medium, in bytes. Nothing outside the region is ever touched,
    /// nor a medium that is gone.
    fn position(&self, io: &Io) -> Result<u64> {
        let extent = io.desc().extent;
        if self.presence.is(Presence::Gone) {
            return Err(ENXIO);
        }
        let inside = extent.start <= extent.end && extent.end <= self.size() / SECTOR;
        inside
            .then(|| self.offset + extent.start * SECTOR)
            .ok_or(EIO)
    }

    /// Starts a request. Unless that is eager, it may wait for memory or room in a disk's queue.
    pub(crate) fn start(&self, io: Io) {
        match (self.backend.try_get(), self.position(&io)) {
            (Some(backend), Ok(_))
                if io.desc().op.is_none() && !self.unflushed.is_within(&backend) =>
            {
                io.end(Err(EIO))
            }
            (Some(backend), Ok(at)) => backend.start(io, at),
            (_, position) => io.end(position.and(Err(EIO))),
        }
    }

    /// Carries out a request, and waits for it.
    pub(crate) fn execute(&self, io: &mut Io) -> Result {
        self.backend().execute(io, self.position(io)?)
    }
}
