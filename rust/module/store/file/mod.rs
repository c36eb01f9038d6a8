// SPDX-License-Identifier: GPL-2.0

//! A file as the store.
//!
//! The page cache cannot be trusted with the only copy of anything: when its write-back fails it
//! marks the pages clean, reports that once, and later `fsync`s succeed without the data. The same
//! goes for a file server's. So a write is not done, and its buffer stays dirty, until no page cache
//! can drop it any more. Each submodule is a way to know that.

mod batch;
mod fsync;
mod watch;
mod writeout;

use kernel::prelude::*;

use self::{
    batch::{Batcher, BATCH},
    fsync::GroupFsync,
    watch::ErrorWatch,
    writeout::Writeout,
};
use super::bounce::Bounce;
use crate::{
    cache::Op,
    refusal::unsupported,
    sys::{
        block::io::Io,
        fs::file::{Fallocate, File, Filesystem},
        mm::segments::Segments,
    },
};

/// How a write is known to be past every page cache.
enum Assurance {
    /// For buffered I/O.
    Batch(Pin<KBox<Batcher>>),
    /// For direct I/O on any filesystem.
    Fsync(Pin<KBox<GroupFsync>>),
    /// For direct I/O on ext4 and XFS.
    Watch(Pin<KBox<ErrorWatch>>),
}

/// Whether its filesystem records a page's error before it ends that page's write-back. Nothing
/// obliges one to. btrfs does it the other way round, so a wait for a page, or a direct write that it
/// makes through the page cache, can return before there is any sign of its failure.
fn reports_errors_in_time(file: &File) -> bool {
    matches!(file.filesystem(), Filesystem::Ext4 | Filesystem::Xfs)
}

pub(super) struct FileStore {
    pub(super) file: File,
    assurance: Assurance,
    /// `None` if any alignment will do.
    bounce: Option<Pin<KBox<Bounce>>>,
}

impl FileStore {
    /// `alignment` is what its direct I/O needs, if it was opened for that.
    pub(super) fn new(file: File, alignment: Option<u32>) -> Result<Self> {
        let bounce = alignment
            .filter(|&bytes| bytes > 1)
            .map(Bounce::new)
            .transpose()?;
        let in_time = reports_errors_in_time(&file);
        let assurance = match alignment {
            None => Assurance::Batch(Batcher::new(in_time.then(|| Writeout::new(&file)))?),
            Some(_) if in_time => Assurance::Watch(ErrorWatch::new(&file)?),
            Some(_) => Assurance::Fsync(GroupFsync::new()?),
        };
        Ok(Self {
            file,
            assurance,
            bounce,
        })
    }

    pub(super) fn is_direct(&self) -> bool {
        !matches!(self.assurance, Assurance::Batch(_))
    }

    /// Each direct write takes a thread, and memory for the filesystem. When memory is short, dozens
    /// of them spin in reclaim and none finishes. Buffered writes share one.
    pub(super) fn write_depth(&self) -> u32 {
        if self.is_direct() {
            8
        } else {
            BATCH as u32
        }
    }

    pub(super) fn start(&self, io: Io, at: u64) {
        match (&self.assurance, io.desc().op) {
            (_, None | Some(Op::Read)) => io.defer(),
            (Assurance::Batch(batcher), _) => batcher.add(io, at),
            _ => io.defer(),
        }
    }

    /// Does what [`FileStore::start`] has deferred.
    pub(super) fn execute(&self, io: &mut Io, at: u64) -> Result {
        let (file, len) = (&self.file, io.desc().extent.bytes());
        match (&self.assurance, io.desc().op) {
            (_, Some(Op::Read)) => self.transfer(io, at),
            (Assurance::Watch(watch), None) => watch.flush(file),
            (Assurance::Batch(batcher), None) => batcher.flush(file),
            // Each change was durable when it ended.
            (Assurance::Fsync(_), None) => Ok(()),
            (Assurance::Watch(watch), _) => watch.observe(file, || self.change(io, at)),
            (Assurance::Fsync(group), _) => group.commit(file, (at, len), || self.change(io, at)),
            (Assurance::Batch(batcher), _) => {
                batcher.lead(file, (io, at), |io, at| self.change(io, at))
            }
        }
    }

    fn transfer(&self, io: &mut Io, at: u64) -> Result {
        match self.bounce.as_ref().filter(|bounce| bounce.is_needed(io)) {
            Some(bounce) => bounce.transfer(io, at, |segments, at| {
                self.file.transfer_segments(segments, at)
            }),
            None => self.file.transfer(io, at),
        }
    }

    /// Makes a write, discard or zeroing, which may so far be in a page cache only.
    fn change(&self, io: &mut Io, at: u64) -> Result {
        let len = io.desc().extent.bytes();
        self.check_reaches(at.saturating_add(len))?;
        match io.desc().op {
            Some(Op::Write) => self.transfer(io, at),
            Some(Op::Discard) => self.file.fallocate(Fallocate::PunchHole, at, len),
            Some(Op::Zero) => self.zero(at, len, io.no_unmap()),
            _ => Err(unsupported()),
        }
    }

    /// Someone may have truncated the file, and a write would make it grow.
    fn check_reaches(&self, end: u64) -> Result {
        (end <= self.file.size()).then_some(()).ok_or(ENOSPC)
    }

    fn zero(&self, mut at: u64, len: u64, no_unmap: bool) -> Result {
        let how = if no_unmap {
            Fallocate::ZeroRange
        } else {
            Fallocate::PunchHole
        };
        match self.file.fallocate(how, at, len) {
            Err(error) if error == unsupported() => (),
            result => return result,
        }
        let end = at.saturating_add(len);
        while at < end {
            let len = (end - at).min(Segments::MAX_BYTES as u64);
            self.file
                .transfer_segments(&mut Segments::zeroes(len as usize)?, at)?;
            at += len;
        }
        Ok(())
    }
}
