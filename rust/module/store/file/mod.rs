// SPDX-License-Identifier: GPL-2.0

//! A file as the store.
//!
//! The page cache cannot be trusted with the only copy of anything: when its write-back fails it
//! marks the pages clean, reports that once, and later `fsync`s succeed without the data. The same
//! goes for a file server's. So a write is not done, and its buffer stays dirty, until no page cache
//! can drop it any more. There are two ways to know that, one in each submodule.

mod fsync;
mod watch;

use kernel::prelude::*;

pub(super) use self::fsync::Change;
use self::{fsync::GroupFsync, watch::ErrorWatch};
use super::{batch::BATCH, bounce::Bounce};
use crate::{
    cache::Op,
    refusal::unsupported,
    sys::{
        file::{Fallocate, File},
        io::{Io, IoOwner},
        segments::Segments,
    },
};

/// How a write is known to be past every page cache.
enum Assurance {
    /// On any filesystem.
    Fsync(Pin<KBox<GroupFsync>>),
    /// For direct I/O on ext4 and XFS.
    Watch(Pin<KBox<ErrorWatch>>),
}

pub(super) struct FileStore {
    pub(super) file: File,
    pub(super) direct: bool,
    assurance: Assurance,
    /// `None` if any alignment will do.
    bounce: Option<Pin<KBox<Bounce>>>,
}

impl FileStore {
    /// `alignment` is what its direct I/O needs, if it was opened for that.
    pub(super) fn new(file: File, alignment: Option<u32>) -> Result<Self> {
        let direct = alignment.is_some();
        let bounce = alignment
            .filter(|&bytes| bytes > 1)
            .map(Bounce::new)
            .transpose()?;
        let assurance = if direct && ErrorWatch::is_sound_for(&file) {
            Assurance::Watch(ErrorWatch::new(&file)?)
        } else {
            Assurance::Fsync(GroupFsync::new(direct)?)
        };
        Ok(Self {
            file,
            direct,
            assurance,
            bounce,
        })
    }

    /// Each direct write takes a thread, and memory for the filesystem. When memory is short, dozens
    /// of them spin in reclaim and none finishes. Buffered writes share one.
    pub(super) fn write_depth(&self) -> u32 {
        if self.direct {
            8
        } else {
            BATCH as u32
        }
    }

    pub(super) fn execute<T: IoOwner>(&self, io: &mut Io<T>, at: u64) -> Result {
        let len = io.desc().extent.bytes();
        match io.desc().op {
            None => self.flush(),
            Some(Op::Read) => self.transfer(io, at),
            Some(Op::Write) => self.change(at, len, || self.transfer(io, at)),
            Some(Op::Discard) => self.change(at, len, || {
                self.file.fallocate(Fallocate::PunchHole, at, len)
            }),
            Some(Op::Zero) => self.change(at, len, || self.zero(at, len, io.no_unmap())),
            Some(Op::Drop | Op::Abandon) => Err(unsupported()),
        }
    }

    pub(super) fn transfer<T: IoOwner>(&self, io: &mut Io<T>, at: u64) -> Result {
        match self.bounce.as_ref().filter(|bounce| bounce.is_needed(io)) {
            Some(bounce) => bounce.transfer(io, at, |segments, at| {
                self.file.transfer_segments(segments, at)
            }),
            None => self.file.transfer(io, at),
        }
    }

    /// Makes a change to a range, perhaps twice, and sees it past the page cache.
    fn change(&self, at: u64, len: u64, change: impl FnMut() -> Result) -> Result {
        let end = at.saturating_add(len);
        self.check_reaches(end)?;
        match &self.assurance {
            Assurance::Fsync(group) => group.commit(&self.file, at..end, change),
            Assurance::Watch(watch) => watch.observe(&self.file, change),
        }
    }

    /// The same for a batch of buffered writes.
    pub(super) fn change_all(
        &self,
        changes: &mut [Change],
        make: impl FnMut(usize, u64) -> Result,
    ) {
        for change in changes.iter_mut() {
            change.result = change.result.and(self.check_reaches(change.range.end));
        }
        match &self.assurance {
            Assurance::Fsync(group) => group.commit_all(&self.file, changes, make),
            Assurance::Watch(_) => changes.fill(Change::NONE),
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

    fn flush(&self) -> Result {
        match &self.assurance {
            // Each change was durable when it ended.
            Assurance::Fsync(_) => Ok(()),
            Assurance::Watch(watch) => watch.flush(&self.file),
        }
    }
}
