// SPDX-License-Identifier: GPL-2.0

//! Reading and changing the file, with no regard to what its page cache may yet drop.

use core::ops::Range;

use kernel::prelude::*;

use crate::{
    cache::Op,
    refusal::unsupported,
    store::bounce::Bounce,
    sys::{
        block::io::Io,
        fs::file::{Fallocate, File},
        mm::{memory::Memory, segments::Segments},
    },
};

/// A write, a zeroing or a discard, and how its last attempt went.
pub(super) struct Change<'a> {
    io: &'a mut Io,
    at: u64,
    /// Data was written for it, so the filesystem may have allocated blocks.
    pub(super) wrote: bool,
    pub(super) result: Result,
}

impl<'a> Change<'a> {
    pub(super) fn new(io: &'a mut Io, at: u64) -> Self {
        Self {
            io,
            at,
            wrote: false,
            result: Err(EIO),
        }
    }

    pub(super) fn bytes(&self) -> Range<u64> {
        self.at..self.at.saturating_add(self.io.desc().extent.bytes())
    }

    pub(super) fn is_write(&self) -> bool {
        self.io.desc().op == Some(Op::Write)
    }
}

pub(super) struct Image {
    pub(super) file: File,
    /// `None` if any alignment will do.
    bounce: Option<Pin<KBox<Bounce>>>,
}

impl Image {
    /// `alignment` is what its direct I/O needs, if it was opened for that.
    pub(super) fn new(file: File, alignment: Option<u32>) -> Result<Self> {
        let bounce = alignment.filter(|&bytes| bytes > 1).map(Bounce::new);
        Ok(Self {
            file,
            bounce: bounce.transpose()?,
        })
    }

    pub(super) fn transfer(&self, io: &mut Io, at: u64) -> Result {
        match self.bounce.as_ref().filter(|bounce| bounce.is_needed(io)) {
            Some(bounce) => bounce.transfer(io, at, |segments, at| {
                self.file.transfer_segments(segments, at)
            }),
            None => self.file.transfer(io, at),
        }
    }

    /// Makes a change, which may so far be in a page cache only.
    pub(super) fn make(&self, change: &mut Change<'_>) {
        let bytes = change.bytes();
        change.wrote = change.is_write();
        change.result = match change.io.desc().op {
            // Someone has truncated the file, and a write would make it grow.
            _ if bytes.end > self.file.size() => Err(EFBIG),
            Some(Op::Write) => self.transfer(change.io, bytes.start),
            Some(Op::Zero) if change.io.no_unmap() => {
                match self.file.fallocate(Fallocate::ZeroRange, bytes.clone()) {
                    Err(error) if error == unsupported() => {
                        change.wrote = true;
                        self.write_zeroes(bytes)
                    }
                    result => result,
                }
            }
            Some(Op::Zero | Op::Discard) => self.file.fallocate(Fallocate::PunchHole, bytes),
            _ => Err(unsupported()),
        };
    }

    fn write_zeroes(&self, bytes: Range<u64>) -> Result {
        let end = bytes.end;
        bytes.step_by(Segments::MAX_BYTES).try_for_each(|at| {
            let len = (end - at).min(Segments::MAX_BYTES as u64);
            self.file
                .transfer_segments(&mut Segments::zeroes(len as usize)?, at)
        })
    }

    /// Fails unless the disk below the file has what a change put there.
    pub(super) fn read_back(&self, change: &mut Change<'_>) -> Result {
        if change.io.desc().op == Some(Op::Discard) {
            return Ok(());
        }
        self.file.drop_pages(change.bytes())?;
        let (wanted, found) = (
            Memory::new(Segments::MAX_BYTES)?,
            Memory::new(Segments::MAX_BYTES)?,
        );
        // A zeroing has no data to copy over this.
        wanted.clear();
        change.io.bounce(&wanted, |part, offset| {
            let mut segments = Segments::of(&found, part.len(), false)?;
            self.file
                .transfer_segments(&mut segments, change.at + offset)?;
            found
                .starts_like(&wanted, part.len())
                .then_some(())
                .ok_or(EIO)
        })
    }
}
