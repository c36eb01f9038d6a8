// SPDX-License-Identifier: GPL-2.0

//! A file or a block device that nobody else is using.

use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{anyhow, ensure, Result};
use rustix::{
    fs::{flock, FlockOperation, OFlags},
    io::Errno as OsErrno,
};
use v6blk_cache::{Errno, Medium, Outcome};

use super::{shown, users};

pub struct Volume {
    file: File,
    bytes: u64,
}

impl Volume {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let name = shown(path);
        let failed = |error: io::Error| {
            match error.kind() {
            io::ErrorKind::ResourceBusy => anyhow!(
                "{name} is in use\n  Unmount it, or remove the device that has it: see `lsblk {name}`."
            ),
            _ => anyhow!("cannot open {name}: {error}"),
        }
        };
        let kind = fs::metadata(path).map_err(failed)?.file_type();
        ensure!(
            kind.is_file() || kind.is_block_device(),
            "{name} must be a regular file or a block device"
        );
        // Elsewhere a disk can be neither claimed nor measured in this way.
        ensure!(
            kind.is_file() || cfg!(target_os = "linux"),
            "{name} is a disk, which can be recovered only on Linux\n  Copy it to an image file, or attach it to a Linux machine."
        );
        let mut options = File::options();
        if kind.is_block_device() {
            options.custom_flags(OFlags::EXCL.bits() as i32);
        }
        let mut file = options
            .read(true)
            .write(writable)
            .open(path)
            .map_err(failed)?;
        if kind.is_file() {
            users::refuse_if_open(path)?;
            ensure!(
                flock(&file, FlockOperation::NonBlockingLockExclusive) != Err(OsErrno::WOULDBLOCK),
                "{name} is in use: another program has locked it"
            );
        }
        // The module writes around the page cache, so what that has of a disk may be stale.
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(&file, 0, 0, rustix::fs::Advice::DontNeed).ok();
        let bytes = file.seek(SeekFrom::End(0)).map_err(failed)?;
        Ok(Self { file, bytes })
    }

    /// Writes without waiting for the disk. It never makes a file longer.
    pub fn write_later(&self, offset: u64, bytes: &[u8]) -> Outcome {
        let end = offset.checked_add(bytes.len() as u64);
        end.filter(|&end| end <= self.bytes).ok_or(Errno::IO)?;
        outcome(self.file.write_all_at(bytes, offset))
    }

    /// Frees a range, which then reads as zeroes. Returns whether the file or disk can do that.
    #[cfg(target_os = "linux")]
    pub fn punch(&self, offset: u64, len: u64) -> Result<bool, Errno> {
        use rustix::fs::{fallocate, FallocateFlags};

        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(&self.file, mode, offset, len) {
            // A disk calls a range invalid that is not whole sectors of its own.
            Err(OsErrno::OPNOTSUPP | OsErrno::NOSYS | OsErrno::INVAL) => Ok(false),
            punched => outcome(punched.map_err(Into::into)).map(|()| true),
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn punch(&self, _: u64, _: u64) -> Result<bool, Errno> {
        Ok(false)
    }
}

fn outcome(result: io::Result<()>) -> Outcome {
    result.map_err(|error| {
        let errno = error.raw_os_error();
        errno.map_or(Errno::IO, |errno| Errno(-errno as i16))
    })
}

impl Medium for Volume {
    fn size(&self) -> u64 {
        self.bytes
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome {
        outcome(self.file.read_exact_at(bytes, offset))
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
        self.write_later(offset, bytes).and_then(|()| self.flush())
    }

    /// On macOS the standard library makes this `F_FULLFSYNC`, since `fsync` there leaves the data
    /// in the disk's cache.
    fn flush(&mut self) -> Outcome {
        outcome(self.file.sync_data())
    }
}
