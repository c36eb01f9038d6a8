// SPDX-License-Identifier: GPL-2.0

//! A file as the store.
//!
//! The page cache cannot be trusted with the only copy of anything: when its write-back fails it
//! marks the pages clean, reports that once, and later `fsync`s succeed without the data. So a
//! buffered write is not done until its pages are on the disk, and an error reaches the cache while
//! the buffer is still dirty.

use kernel::{new_mutex, prelude::*, sync::Mutex};

use crate::{
    cache::Op,
    refusal::unsupported,
    sys::{
        file::{Fallocate, File},
        io::{Client, Io},
    },
};

#[pin_data]
pub(super) struct FileStore {
    pub(super) file: File,
    pub(super) direct: bool,
    /// Held around whatever consumes the page cache's error reports, so that each goes to the
    /// request that caused it. True once `fsync` has had one that no write accounts for: something,
    /// such as the metadata that leads to our data, has been dropped for good.
    #[pin]
    lost: Mutex<bool>,
}

impl FileStore {
    pub(super) fn new(file: File, direct: bool) -> Result<Pin<KBox<Self>>> {
        KBox::pin_init(
            pin_init!(Self { file, direct, lost <- new_mutex!(false) }),
            GFP_KERNEL,
        )
    }

    /// Each write takes a thread, and memory for the filesystem. When memory is short, dozens of
    /// them spin in reclaim and none finishes. Buffered writes take turns anyway.
    pub(super) fn write_depth(&self) -> u32 {
        if self.direct {
            8
        } else {
            2
        }
    }

    pub(super) fn execute<T: Client>(&self, io: &mut Io<T>, at: u64) -> Result {
        let len = io.job().extent.bytes();
        match io.job().op {
            None => self.flush(),
            Some(Op::Read) => self.file.transfer(io, at),
            Some(Op::Write) => self.change(at, len, || self.file.transfer(io, at)),
            Some(Op::Discard) => self.change(at, len, || {
                self.file.fallocate(Fallocate::PunchHole, at, len)
            }),
            Some(Op::Zero) => self.change(at, len, || self.zero(at, len, io.keeps_space())),
            Some(Op::Drop | Op::Abandon) => Err(unsupported()),
        }
    }

    /// Makes a change to a range, and sees it through the page cache.
    fn change(&self, at: u64, len: u64, change: impl FnOnce() -> Result) -> Result {
        // Someone has truncated the file, and a write would make it grow.
        if at.saturating_add(len) > self.file.size() {
            return Err(ENOSPC);
        }
        if self.direct {
            return change();
        }
        let _reports = self.lost.lock();
        let changed = change();
        // Even after a failure, which may have left dirty pages or a report behind.
        changed.and(self.file.write_and_wait(at, len))
    }

    fn zero(&self, mut at: u64, len: u64, keep_space: bool) -> Result {
        let how = if keep_space {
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
            at += self.file.write_zeroes(at, end - at)?;
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        let mut lost = self.lost.lock();
        let reported = self.file.errors_reported();
        let synced = self.file.sync();
        if synced.is_err() && self.file.errors_reported() != reported && !*lost {
            pr_crit!("a backing file's page cache has dropped data; every flush will fail until the device is removed by force\n");
            *lost = true;
        }
        synced.and(if *lost { Err(EIO) } else { Ok(()) })
    }
}
