// SPDX-License-Identifier: GPL-2.0

//! Direct writes to a file on ext4 or XFS, which need no `fsync` each.
//!
//! The file's write-back errors still matter. A filesystem may do a direct write through the page
//! cache after all, and then one write can be told of another's failure. So a write during which an
//! error is recorded fails, and the cache repeats it.
//!
//! An error that no failed write accounts for means that something else has been dropped, such as
//! the metadata that leads to our data. No flush can make up for that.

use kernel::{new_mutex, prelude::*, sync::Mutex};

use crate::sys::fs::file::{ErrorCursor, File};

struct Errors {
    cursor: ErrorCursor,
    /// How often the cursor has moved.
    seen: u64,
    /// How many of those times failed writes account for.
    explained: u64,
    /// The writes under way, any of which may yet account for the rest.
    writes: u32,
    lost: bool,
}

impl Errors {
    /// Catches up with the file, and returns `seen`.
    fn update(&mut self, file: &File) -> u64 {
        self.seen += u64::from(file.has_new_error(&mut self.cursor));
        if self.seen > self.explained && self.writes == 0 && !self.lost {
            pr_crit!("a backing file's page cache has dropped data; every flush will fail until the store is replaced or the device removed by force\n");
            self.lost = true;
        }
        self.seen
    }
}

#[pin_data]
pub(super) struct ErrorWatch {
    #[pin]
    errors: Mutex<Errors>,
}

impl ErrorWatch {
    pub(super) fn new(file: &File) -> Result<Pin<KBox<Self>>> {
        let mut cursor = ErrorCursor::default();
        // Earlier errors lost nothing of ours.
        file.has_new_error(&mut cursor);
        let errors = Errors {
            cursor,
            seen: 0,
            explained: 0,
            writes: 0,
            lost: false,
        };
        KBox::pin_init(pin_init!(Self { errors <- new_mutex!(errors) }), GFP_KERNEL)
    }

    /// Makes a change, which succeeds only if no error is recorded meanwhile.
    pub(super) fn observe(&self, file: &File, change: impl FnOnce() -> Result) -> Result {
        let mut errors = self.errors.lock();
        let (before, explained) = (errors.update(file), errors.explained);
        errors.writes += 1;
        drop(errors);

        let changed = change();
        let explains = changed.is_err() && self.errors.lock().update(file) > explained;
        if explains {
            // This uses up the report, which would otherwise fail the flush after a good retry.
            let _ = file.sync();
        }

        let mut errors = self.errors.lock();
        let after = errors.update(file);
        if explains {
            errors.explained = after;
        }
        errors.writes -= 1;
        changed.and(if after == before { Ok(()) } else { Err(EIO) })
    }

    pub(super) fn flush(&self, file: &File) -> Result {
        let synced = file.sync();
        let mut errors = self.errors.lock();
        let in_doubt = errors.update(file) > errors.explained || errors.lost;
        synced.and(if in_doubt { Err(EIO) } else { Ok(()) })
    }
}
