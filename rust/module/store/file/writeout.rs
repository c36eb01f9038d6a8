// SPDX-License-Identifier: GPL-2.0

//! Buffered writes to a file on ext4 or XFS, which need no `fsync` each.
//!
//! Waiting for their pages to be written is enough to learn of a failure while the cache still has
//! the data. That costs no flush of the disk, and no commit of the journal, which would need memory
//! just when write-back is meant to free some.
//!
//! A page that the file loses later is someone else's. Metadata may be ours.

use kernel::prelude::*;

use crate::sys::fs::file::{ErrorCursor, File};

pub(super) struct Writeout {
    pages: ErrorCursor,
    metadata: ErrorCursor,
    lost: bool,
}

impl Writeout {
    pub(super) fn new(file: &File) -> Self {
        let mut metadata = ErrorCursor::default();
        // Earlier errors lost nothing of ours.
        file.has_new_metadata_error(&mut metadata);
        Self {
            pages: ErrorCursor::default(),
            metadata,
            lost: false,
        }
    }

    /// Sees every change so far to the disk. After a failure, any of them may have been dropped.
    pub(super) fn settle(&mut self, file: &File) -> Result {
        let written = file.write_and_wait();
        // Whoever else waits for the file can take the error that this would have returned.
        let recorded = self.take_report(file);
        written.and(if recorded { Err(EIO) } else { Ok(()) })
    }

    /// Whether a page has been lost since the last call. The next `fdatasync` will not say so again.
    fn take_report(&mut self, file: &File) -> bool {
        let recorded = file.has_new_error(&mut self.pages);
        if recorded {
            let _ = file.sync();
        }
        recorded
    }

    pub(super) fn flush(&mut self, file: &File) -> Result {
        // It is about no change that has succeeded.
        self.take_report(file);
        let synced = file.sync();
        if file.has_new_metadata_error(&mut self.metadata) && !self.lost {
            pr_crit!("a backing file's filesystem has dropped metadata; every flush will fail until the store is replaced or the device removed by force\n");
            self.lost = true;
        }
        synced.and(if self.lost { Err(EIO) } else { Ok(()) })
    }
}
