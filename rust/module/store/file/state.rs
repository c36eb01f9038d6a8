// SPDX-License-Identifier: GPL-2.0

//! What the errors of a filesystem say about a file: which bytes are in doubt, and whether it is lost.

use core::ops::Range;

use kernel::{prelude::*, str::CString};

use super::{image::Change, ranges::Ranges};
use crate::{
    options::Text,
    refusal::{over_quota, unsupported, ErrnoText},
    sys::fs::file::{ErrorCursor, File, Filesystem},
};

pub(super) const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

/// Whether waiting for a change's pages settles it, with no `fdatasync`. The filesystem must record
/// a page's error before it ends that page's write-back. Nothing obliges it to, and btrfs does not.
pub(super) fn reports_errors_in_time(file: &File) -> bool {
    matches!(file.filesystem(), Filesystem::Ext4 | Filesystem::Xfs)
}

/// Whether reading back shows what a new mount would find. A server would answer from its own page
/// cache, and others keep in memory what they have failed to store, such as how much of a file is valid.
pub(super) fn can_read_back(file: &File) -> bool {
    file.filesystem() != Filesystem::Other
}

/// Whether there is no space for `len` bytes. What a full filesystem says is free is an estimate.
fn is_full(file: &File, len: u64) -> bool {
    file.space()
        .is_ok_and(|space| space.free < len.saturating_add(space.total / 64))
}

pub(super) struct State {
    name: CString,
    pub(super) pages: ErrorCursor,
    metadata: ErrorCursor,
    /// How many errors the filesystem has reported, and the last of them.
    pub(super) errors: u64,
    last_error: Error,
    /// Some clean pages are not on the disk. ext4 loses whatever is written to those.
    pub(super) stale: bool,
    pub(super) doubts: Ranges,
    /// A change has been made since the last flush.
    pub(super) unflushed: bool,
    /// A change was refused for lack of space, and none has been seen since.
    full: bool,
    pub(super) lost: Option<Error>,
    /// What this machine's filesystem has in memory about the file may not be on its disk.
    pub(super) needs_mount: bool,
    /// The threads that are making changes, and those that wait to make theirs alone.
    pub(super) making: u32,
    pub(super) proving: u32,
    /// How often `making` has come down to none.
    pub(super) rounds: u64,
}

impl State {
    pub(super) fn new(file: &File, name: &CStr) -> Result<Self> {
        // Earlier errors lost nothing of ours, but their pages may still be there.
        let [mut pages, mut metadata] = [ErrorCursor::default(); 2];
        let stale = file.check_pages(&mut pages).is_err();
        let _ = file.check_metadata(&mut metadata);
        if stale {
            // This takes their report, if nobody else has.
            let _ = file.sync();
        }
        Ok(Self {
            name: CString::try_from(name)?,
            pages,
            metadata,
            errors: 0,
            last_error: EIO,
            stale,
            doubts: Ranges::default(),
            unflushed: false,
            full: false,
            lost: None,
            needs_mount: false,
            making: 0,
            proving: 0,
            rounds: 0,
        })
    }

    pub(super) fn lose(&mut self, error: Error) {
        if self.lost.is_none() {
            pr_crit!(
                "{}; every flush will fail until the store is replaced or the device removed by force\n",
                format_args!("{}: its filesystem has dropped data, or may have: {}", Text(self.name.to_bytes()), ErrnoText(error))
            );
            self.lost = Some(error);
        }
    }

    pub(super) fn note(&mut self, file: &File, result: Result) {
        if let Err(error) = result {
            (self.errors, self.last_error) = (self.errors.wrapping_add(1), error);
            if !can_read_back(file) && self.lost.is_none() {
                self.needs_mount = file.disk().is_some();
                self.lose(error);
                pr_crit!("replace it with a copy: the same file can lose the data again, unseen, until the filesystem that stores it, on a server if there is one, has been mounted afresh\n");
            }
        }
    }

    /// Takes in the errors that the filesystem has recorded. Returns that of a page, if any.
    pub(super) fn catch_up(&mut self, file: &File) -> Result {
        // It may be what leads to data that has settled long ago.
        if let Err(error) = file.check_metadata(&mut self.metadata) {
            self.needs_mount = true;
            self.lose(error);
        }
        let pages = file.check_pages(&mut self.pages);
        self.stale |= pages.is_err();
        self.note(file, pages);
        pages
    }

    /// The same between changes, when an error needs another explanation than those under way.
    pub(super) fn look(&mut self, file: &File) {
        let expected = match reports_errors_in_time(file) {
            _ if self.making > 0 || !self.unflushed => true,
            // Ours have settled, so the page is someone else's. A direct file should have none.
            true => !file.is_direct(),
            // It may be the last word on a change that has failed already.
            false => self.doubts.overlaps(&WHOLE_FILE),
        };
        match self.catch_up(file) {
            Err(error) if !expected => self.lose(error),
            _ => (),
        }
    }

    /// Asked before changes are made, because space can be freed between a refusal and its report.
    pub(super) fn is_still_full(&mut self, file: &File) -> bool {
        self.full = self.full && is_full(file, 0);
        self.full
    }

    /// Whether `error` means that the filesystem never accepted `len` bytes.
    fn is_refusal(&mut self, file: &File, error: Error, len: u64, was_full: bool) -> bool {
        match error {
            // A server's write can include its sync, and pass on the error of a thin volume below it.
            ENOSPC if !can_read_back(file) => {
                self.full = was_full || is_full(file, len);
                self.full
            }
            ENOSPC | EFBIG | ENOMEM | EPERM | EINVAL => true,
            _ => error == over_quota() || error == unsupported(),
        }
    }

    /// Takes in how a change went, which may have begun when the filesystem `was_full`.
    pub(super) fn note_change(&mut self, file: &File, change: &Change<'_>, was_full: bool) {
        self.unflushed = true;
        let bytes = change.bytes();
        if change
            .result
            .is_err_and(|error| !self.is_refusal(file, error, bytes.end - bytes.start, was_full))
        {
            self.note(file, change.result);
        }
        // ext4 may have given a hole a block whose zeroes were in the lost page alone. The sectors
        // beside the change would then hold whatever was on the disk.
        let partial = change.wrote && !file.is_whole_blocks(bytes);
        if self.stale && partial && file.filesystem() == Filesystem::Ext4 {
            self.lose(self.last_error);
        }
    }

    pub(super) fn check(&self) -> Result {
        self.lost.map_or(Ok(()), Err)
    }
}
