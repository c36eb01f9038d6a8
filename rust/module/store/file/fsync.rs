// SPDX-License-Identifier: GPL-2.0

//! Direct writes that end only after an `fdatasync`, which those that arrive together share.
//!
//! It is the one call that every filesystem passes on to wherever the data is: overlayfs to the
//! upper file, and NFS, 9p and FUSE to the server. It does not say whose page it lost, and says so
//! only once. So after any failure, each write that was waiting is repeated by itself.

use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        CondVar, Mutex,
    },
};

use crate::{refusal::unsupported, sys::fs::file::File};

#[derive(Default)]
struct Counts {
    /// The shared `fdatasync`s that have ended.
    syncs: u64,
    /// The calls that have failed. NFS also uses up a report of lost pages to fail a write.
    failures: u64,
}

/// A filesystem that lacks an operation has done nothing, and lost nothing.
pub(super) fn may_have_lost_pages(result: Result) -> bool {
    result.is_err_and(|error| error != unsupported())
}

/// Syncs a change that has been made again. It does so even after a failure, which may have left
/// dirty pages behind.
pub(super) fn sync_repeated(file: &File, at: u64, len: u64, repeated: Result) -> Result {
    repeated.and(file.sync_range(at..at.saturating_add(len)))
}

impl Counts {
    fn note(&mut self, result: Result) -> Result {
        self.failures += u64::from(may_have_lost_pages(result));
        result
    }
}

#[pin_data]
pub(super) struct GroupFsync {
    /// The writes that have arrived and have yet to be made. The last of them syncs for all.
    pending: Atomic<u32>,
    /// Held around every sync.
    #[pin]
    counts: Mutex<Counts>,
    #[pin]
    synced: CondVar,
}

impl GroupFsync {
    pub(super) fn new() -> Result<Pin<KBox<Self>>> {
        let group = pin_init!(Self {
            pending: Atomic::new(0),
            counts <- new_mutex!(Counts::default()),
            synced <- new_condvar!(),
        });
        KBox::pin_init(group, GFP_KERNEL)
    }

    /// Makes a change to `len` bytes durable. A group cannot grow for ever, because the store is
    /// given only so many writes at once.
    pub(super) fn commit(
        &self,
        file: &File,
        (at, len): (u64, u64),
        mut change: impl FnMut() -> Result,
    ) -> Result {
        self.pending.fetch_add(1, Relaxed);
        let failures = self.counts.lock().failures;
        let changed = change();
        let mut counts = self.counts.lock();
        let _ = counts.note(changed);

        let syncs = counts.syncs;
        if self.pending.fetch_sub(1, Relaxed) == 1 {
            let _ = counts.note(file.sync());
            counts.syncs += 1;
            self.synced.notify_all();
        }
        while counts.syncs == syncs {
            self.synced.wait(&mut counts);
        }
        if changed.is_err() || counts.failures == failures {
            return changed;
        }
        counts.note(sync_repeated(file, at, len, change()))
    }
}
