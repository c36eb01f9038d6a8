// SPDX-License-Identifier: GPL-2.0

//! The disk or file that holds a log.

use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    str::CString,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

use super::{
    open::{c_string, open_for, Access, Opened},
    FileRegion, SECTOR,
};
use crate::{
    cache::{Medium, Outcome, LOG_BLOCK, MAX_TRANSACTION},
    options::{Direct, Name, Text},
    refusal::{outcome_of, over_quota, refuse, ErrnoText, Refusal},
    sys::{
        block::{bdev::BlockDevice, disk::DiskId, holder::Holder},
        fs::file::{File, Filesystem},
        mm::segments::{SegmentTable, Segments},
        system::is_killed,
    },
};

/// What can be known of a log's medium while someone is waiting for it.
pub(crate) struct Condition {
    /// That of a file is absolute.
    pub(crate) path: CString,
    pub(crate) is_in_ram: bool,
    /// Nothing more is sent to it. A drive may by now have another medium in it.
    gone: Atomic<bool>,
    /// Its last write has failed.
    failing: Atomic<bool>,
}

impl Condition {
    pub(crate) fn name(&self) -> Text<'_> {
        Text(self.path.to_bytes())
    }

    pub(crate) fn mark_gone(&self) {
        self.gone.store(true, Relaxed);
    }

    pub(crate) fn is_gone(&self) -> bool {
        self.gone.load(Relaxed)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_gone() || self.failing.load(Relaxed)
    }

    /// Logs the first of a series of failures, and their end.
    fn note_write(&self, result: Result) {
        let name = self.name();
        match (self.failing.xchg(result.is_err(), Relaxed), result) {
            (false, Err(error)) => pr_err!(
                "{}; flushes fail until it can be, or until log is set to \"none force\"\n",
                format_args!("the log {name} cannot be written: {}", ErrnoText(error))
            ),
            (true, Ok(())) => pr_info!("the log {} is written again\n", format_args!("{name}")),
            _ => (),
        }
    }
}

enum Kind {
    Disk(Arc<BlockDevice>),
    /// With the error after which its filesystem is no longer believed: it may have marked clean what it
    /// did not write, so that a second try succeeds without the data.
    File(File, Option<Error>),
}

pub(crate) struct LogStore {
    kind: Kind,
    bytes: u64,
    table: SegmentTable,
    pub(crate) condition: Arc<Condition>,
}

impl LogStore {
    pub(crate) fn open(path: &[u8], holder: Arc<Holder>) -> Result<Self, Refusal> {
        let access = Access {
            offset: 0,
            sector_size: Some(LOG_BLOCK as u32),
            direct: Direct::Auto,
            readonly: false,
        };
        let (name, mut path) = (Text(path), c_string(path)?);
        let (bytes, kind) = match open_for(Name::Log, &path, access, holder)? {
            Opened::Disk(disk) if disk.alignment() > LOG_BLOCK as u32 => {
                return Err(refuse!(
                    EINVAL,
                    "log={name}: has sectors of more than {LOG_BLOCK} bytes"
                ))
            }
            Opened::Disk(disk) => (disk.bytes(), Kind::Disk(Arc::new(disk, GFP_KERNEL)?)),
            Opened::File(file, _) => {
                if let Ok(absolute) = file.path(&mut KVec::from_elem(0, PAGE_SIZE - 1, GFP_KERNEL)?)
                {
                    path = CString::try_from(absolute)?;
                }
                let failed = |error| refuse!(error, "log={name}: {}", ErrnoText(error));
                (file.stat_size().map_err(failed)?, Kind::File(file, None))
            }
        };
        let condition = Condition {
            path,
            is_in_ram: matches!(&kind, Kind::File(file, _) if file.is_in_memory()),
            gone: Atomic::new(false),
            failing: Atomic::new(false),
        };
        Ok(Self {
            kind,
            bytes,
            table: SegmentTable::new(MAX_TRANSACTION as usize)?,
            condition: Arc::new(condition, GFP_KERNEL)?,
        })
    }

    pub(crate) fn bdev(&self) -> Option<Arc<BlockDevice>> {
        match &self.kind {
            Kind::Disk(bdev) => Some(bdev.clone()),
            Kind::File(..) => None,
        }
    }

    /// The disk that it is, or is part of, or that its filesystem names.
    pub(crate) fn disk(&self) -> Option<DiskId> {
        match &self.kind {
            Kind::Disk(bdev) => Some(bdev.disk()),
            Kind::File(file, _) => file.disk(),
        }
    }

    /// All of its file, if it is one. A disk is claimed instead.
    pub(crate) fn region(&self) -> Option<FileRegion> {
        let Kind::File(file, _) = &self.kind else {
            return None;
        };
        Some(FileRegion {
            file: file.identity(),
            start: 0,
            end: u64::MAX,
            readonly: false,
        })
    }

    /// Fails unless recovery could still find all that has been written.
    fn check(&self) -> Result {
        match &self.kind {
            _ if self.condition.is_gone() => Err(ENXIO),
            Kind::Disk(bdev) if bdev.bytes() < self.bytes => Err(ENXIO),
            Kind::File(_, Some(error)) => Err(*error),
            Kind::File(file, _) if file.is_deleted() => Err(ENOENT),
            Kind::File(file, _) if file.size() < self.bytes => Err(EFBIG),
            _ => Ok(()),
        }
    }

    fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result {
        // Recovery reads all of a log, which can take long.
        if is_killed() {
            return Err(EINTR);
        }
        self.check()?;
        let mut segments = Segments::sink(self.table.vecs(), bytes)?;
        match &self.kind {
            Kind::Disk(bdev) => bdev.transfer_segments(&mut segments, offset / SECTOR),
            Kind::File(file, _) => file.transfer_segments(&mut segments, offset),
        }
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.check_for_good()?;
        let mut segments = Segments::source(self.table.vecs(), bytes)?;
        match &mut self.kind {
            Kind::Disk(bdev) => bdev.write_durably(&mut segments, offset / SECTOR)?,
            Kind::File(file, lost) => match file.transfer_segments(&mut segments, offset) {
                Err(error) if is_refusal(file, error) => return Err(error),
                written => *lost = written.and_then(|()| file.sync()).err(),
            },
        }
        self.check_for_good()
    }

    /// A file that was cut short stays lost, even if it is made longer again.
    fn check_for_good(&mut self) -> Result {
        let checked = self.check();
        if let Kind::File(_, lost) = &mut self.kind {
            *lost = checked.err();
        }
        checked
    }
}

/// Whether a write's error means that nothing was accepted, so that it can be tried again.
fn is_refusal(file: &File, error: Error) -> bool {
    [ENOSPC, ENOMEM, over_quota()].contains(&error) && file.filesystem() != Filesystem::Other
}

impl Medium for LogStore {
    fn size(&self) -> u64 {
        self.bytes
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome {
        outcome_of(self.read_at(offset, bytes))
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
        let written = self.write_at(offset, bytes);
        self.condition.note_write(written);
        outcome_of(written)
    }

    fn flush(&mut self) -> Outcome {
        outcome_of(match &self.kind {
            Kind::Disk(bdev) => bdev.flush(),
            Kind::File(file, _) => file.sync(),
        })
    }
}
