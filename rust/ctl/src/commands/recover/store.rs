// SPDX-License-Identifier: GPL-2.0

//! What a log is replayed to.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use v6blk_cache::{Change, Errno, Medium, Op, Outcome, Region, Target, SECTOR_SIZE};

use super::{volume::Volume, Owner};
use crate::identity::is_same;

/// How many zeroes are written at once, where a range cannot be freed.
const ZEROES: u64 = 1 << 20;

/// All of a volume from a log's offset on.
pub struct Store {
    volume: Volume,
    path: PathBuf,
    offset: u64,
}

impl Store {
    pub fn new(volume: Volume, path: &Path, owner: &Owner) -> io::Result<Self> {
        // A disk has many names, and the log knows only one.
        let path = match is_same(path, &owner.path) {
            true => owner.path.clone(),
            false => path.canonicalize()?,
        };
        Ok(Self {
            volume,
            path,
            offset: owner.region.offset,
        })
    }

    fn place(&self, sector: u64) -> u64 {
        self.offset + sector * SECTOR_SIZE as u64
    }

    fn write_zeroes(&self, start: u64, len: u64) -> Outcome {
        let zeroes = vec![0; len.min(ZEROES) as usize];
        (0..len).step_by(ZEROES as usize).try_for_each(|done| {
            let piece = &zeroes[..(len - done).min(ZEROES) as usize];
            self.volume.write_later(start + done, piece)
        })
    }
}

impl Target for Store {
    fn name(&self) -> &[u8] {
        self.path.as_os_str().as_bytes()
    }

    fn region(&self) -> Region {
        Region {
            offset: self.offset,
            bytes: self.volume.size().saturating_sub(self.offset),
        }
    }

    fn differs_from_file(&self, path: &[u8]) -> bool {
        let path = Path::new(OsStr::from_bytes(path));
        path.is_file() && !is_same(path, &self.path)
    }

    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
        self.volume.read(self.place(sector), block)
    }

    fn apply(&mut self, Change { op, extent, data }: Change<'_>) -> Outcome {
        let (start, len) = (self.place(extent.start), extent.bytes());
        if op == Op::Write {
            self.volume.write_later(start, data)
        } else if self.volume.punch(start, len) == Ok(true) || op == Op::Discard {
            Ok(())
        } else {
            self.write_zeroes(start, len)
        }
    }

    fn flush(&mut self) -> Outcome {
        self.volume.flush()
    }
}

/// A store of no bytes, against which a log can be counted.
pub struct NoStore;

impl Target for NoStore {
    fn name(&self) -> &[u8] {
        b""
    }

    fn region(&self) -> Region {
        Region::default()
    }

    fn differs_from_file(&self, _: &[u8]) -> bool {
        true
    }

    fn read(&mut self, _: u64, _: &mut [u8]) -> Outcome {
        Err(Errno::IO)
    }

    fn apply(&mut self, _: Change<'_>) -> Outcome {
        Err(Errno::IO)
    }

    fn flush(&mut self) -> Outcome {
        Err(Errno::IO)
    }
}
