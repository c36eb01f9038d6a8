// SPDX-License-Identifier: GPL-2.0

//! What is behind a store: RAM, a file or a block device, open and whole.

use kernel::{page::PAGE_SIZE, prelude::*, str::CString, sync::Mutex};

use super::{disk::DiskStore, file::FileStore, open::c_string, SECTOR};
use crate::{
    cache::{Op, Settings},
    refusal::unsupported,
    sys::{
        block::{
            disk::{Disk, DiskId, Driver},
            io::Io,
            limits::QueueLimits,
            throttle::Throttle,
        },
        fs::file::identity_of,
        mm::sparse::SparsePages,
    },
};

/// How many reads a file is given at once. Each takes a thread.
const FILE_READS: u32 = 64;

pub(super) enum Medium {
    Ram(Pin<KBox<Mutex<SparsePages>>>),
    File(FileStore),
    Disk(DiskStore),
}

pub(crate) struct Backend {
    pub(super) medium: Medium,
    /// `None` for RAM.
    pub(super) path: Option<CString>,
    /// What its I/O must be aligned to.
    pub(super) alignment: u32,
}

impl Backend {
    /// What it was called when it was opened.
    pub(crate) fn name(&self) -> &[u8] {
        self.path.as_ref().map_or(b"ram", |path| path.to_bytes())
    }

    /// Gives `show` the value of `backing`. A file may have moved, and another taken its name.
    pub(crate) fn with_present_name(&self, show: impl FnOnce(&[u8]) -> Result) -> Result {
        let Medium::File(file) = &self.medium else {
            return show(self.name());
        };
        // As much as a sysfs file can hold. Only the first name is known of what lies deeper.
        let mut buffer = KVec::from_elem(0, PAGE_SIZE - 1, GFP_KERNEL)?;
        show(
            file.file()
                .path(&mut buffer)
                .map_or(self.name(), CStr::to_bytes),
        )
    }

    /// Whether `path` leads to a regular file that is not this.
    pub(crate) fn differs_from_file(&self, path: &[u8]) -> bool {
        let theirs = c_string(path).ok().and_then(|path| identity_of(&path));
        let is_ours = |identity| matches!(&self.medium, Medium::File(file) if file.file().identity() == identity);
        theirs.is_some_and(|identity| !is_ours(identity))
    }

    /// The disk that it is, or is part of, or that its filesystem names.
    pub(crate) fn disk(&self) -> Option<DiskId> {
        match &self.medium {
            Medium::Ram(_) => None,
            Medium::File(file) => file.file().disk(),
            Medium::Disk(disk) => Some(disk.bdev.disk()),
        }
    }

    /// Shows in sysfs that `disk` is built on it, if it is a block device.
    pub(crate) fn link(&self, disk: &Disk<impl Driver>) -> Result {
        match &self.medium {
            Medium::Disk(store) => store.bdev.link(disk),
            Medium::Ram(_) | Medium::File(_) => Ok(()),
        }
    }

    pub(crate) fn unlink(&self, disk: &Disk<impl Driver>) {
        if let Medium::Disk(store) = &self.medium {
            store.bdev.unlink(disk);
        }
    }

    /// Whether its I/O passes the page cache by.
    pub(crate) fn is_direct(&self) -> bool {
        match &self.medium {
            Medium::Ram(_) => false,
            Medium::File(file) => file.file().is_direct(),
            Medium::Disk(_) => true,
        }
    }

    pub(super) fn needs_stable_writes(&self) -> bool {
        matches!(&self.medium, Medium::Disk(disk) if disk.bdev.needs_stable_writes())
    }

    /// Whether [`Backend::start`] can do without sleeping.
    pub(super) fn takes_eager(&self) -> bool {
        match &self.medium {
            Medium::Ram(_) => false,
            Medium::File(_) => true,
            Medium::Disk(disk) => disk.bdev.has_nowait(),
        }
    }

    /// Whom it may hold back. `None` if such a request cannot be charged.
    pub(super) fn throttle(&self, op: Op) -> Option<Throttle> {
        match &self.medium {
            Medium::Disk(disk) => Some(disk.bdev.throttle()),
            Medium::File(file) if op == Op::Read => Some(file.file().throttle()),
            // A filesystem cannot be told to charge a write without holding it back, and then every
            // flush would wait for it.
            Medium::File(_) | Medium::Ram(_) => None,
        }
    }

    /// Tells the cache what it can take.
    pub(crate) fn describe(&self, settings: &mut Settings) {
        // For a disk that lacks FUA, the block layer makes the flush that it would for anyone.
        settings.store_fua = matches!(self.medium, Medium::Disk(_));
        settings.store_syncs =
            matches!(&self.medium, Medium::File(file) if file.syncs_each_write());
        (settings.read_depth, settings.write_depth) = match &self.medium {
            Medium::Ram(_) => (u32::MAX, u32::MAX),
            Medium::File(file) => (FILE_READS, file.write_depth()),
            // Writes leave room, or the worker could sleep for it with a read to start.
            Medium::Disk(disk) => {
                let depth = disk.bdev.queue_depth();
                (depth, depth - depth.div_ceil(8))
            }
        };
    }

    /// The limits of a device that begins at its byte `offset`: for a disk those of dm-linear, and
    /// otherwise those of a loop device.
    pub(super) fn queue_limits(&self, offset: u64, sector_size: u32) -> QueueLimits {
        let mut limits = QueueLimits::new(sector_size);
        match &self.medium {
            Medium::Ram(_) => limits.allow_discards_and_zeroes(PAGE_SIZE as u32),
            Medium::Disk(disk) => disk.bdev.stack_limits(&mut limits, offset / SECTOR),
            Medium::File(file) => {
                if file.file().has_fallocate() {
                    limits.allow_discards_and_zeroes(file.file().hole_size());
                }
                if file.file().is_on_rotating_disk() {
                    limits.set_rotational();
                }
            }
        }
        limits
    }

    /// Starts a request at byte `at`.
    pub(super) fn start(&self, mut io: Io, at: u64) {
        match &self.medium {
            Medium::Ram(_) => {
                let result = self.execute(&mut io, at);
                io.end(result);
            }
            Medium::File(file) => file.start(io, at),
            Medium::Disk(disk) => disk.start(io, at),
        }
    }

    /// Carries out a request at byte `at`, and waits for it.
    pub(super) fn execute(&self, io: &mut Io, at: u64) -> Result {
        let desc = io.desc();
        match (&self.medium, desc.op) {
            (Medium::File(file), _) => file.execute(io, at),
            (Medium::Disk(disk), _) => disk.execute(io, at),
            (Medium::Ram(_), None) => Ok(()),
            (Medium::Ram(ram), Some(Op::Read | Op::Write)) => ram.lock().transfer(io, at as usize),
            (Medium::Ram(ram), Some(Op::Discard | Op::Zero)) => {
                let end = at + desc.extent.bytes();
                ram.lock().zero(at as usize, end as usize, !io.no_unmap());
                Ok(())
            }
            (Medium::Ram(_), Some(Op::Drop | Op::Abandon)) => Err(unsupported()),
        }
    }
}
