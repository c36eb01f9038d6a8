// SPDX-License-Identifier: GPL-2.0

//! Writes that end only after an `fdatasync`, which those that arrive together share.
//!
//! It is the one call that every filesystem passes on to wherever the data is: overlayfs to the
//! upper file, and NFS, 9p and FUSE to the server. It does not say whose page it lost, and says so
//! only once. So after any failure, each write that was waiting is repeated by itself.

use core::ops::Range;

use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        CondVar, Mutex,
    },
};

use crate::{refusal::unsupported, sys::file::File};

#[derive(Default)]
struct Counts {
    /// The shared `fdatasync`s that have ended.
    syncs: u64,
    /// The calls that have failed. NFS also uses up a report of lost pages to fail a write.
    failures: u64,
}

impl Counts {
    fn note(&mut self, result: Result) -> Result {
        self.failures += u64::from(result.is_err());
        result
    }
}

/// One of several changes that are made together.
#[derive(Clone)]
pub(in crate::store) struct Change {
    pub(super) range: Range<u64>,
    /// It is made only while this is `Ok`.
    pub(in crate::store) result: Result,
}

impl Change {
    pub(in crate::store) const NONE: Self = Self {
        range: 0..0,
        result: Err(EIO),
    };

    pub(in crate::store) fn new(position: Result<u64>, len: u64) -> Self {
        let start = position.unwrap_or(0);
        Self {
            range: start..start.saturating_add(len),
            result: position.map(drop),
        }
    }
}

#[pin_data]
pub(super) struct GroupFsync {
    /// Direct writes dirty no page here, so they need not take turns.
    direct: bool,
    /// The writes that have arrived and have yet to be made. The last of them syncs for all.
    pending: Atomic<u32>,
    /// Held around every call that can use up a report.
    #[pin]
    counts: Mutex<Counts>,
    #[pin]
    synced: CondVar,
}

impl GroupFsync {
    pub(super) fn new(direct: bool) -> Result<Pin<KBox<Self>>> {
        let group = pin_init!(Self {
            direct,
            pending: Atomic::new(0),
            counts <- new_mutex!(Counts::default()),
            synced <- new_condvar!(),
        });
        KBox::pin_init(group, GFP_KERNEL)
    }

    /// Makes a change to `range` durable. A group cannot grow for ever, because the store is given
    /// only so many writes at once.
    pub(super) fn commit(
        &self,
        file: &File,
        range: Range<u64>,
        mut change: impl FnMut() -> Result,
    ) -> Result {
        self.pending.fetch_add(1, Relaxed);
        let mut counts = self.counts.lock();
        let failures = counts.failures;
        let changed;
        if self.direct {
            drop(counts);
            changed = change();
            counts = self.counts.lock();
        } else {
            changed = change();
        }
        // A filesystem that lacks an operation has done nothing, and lost nothing.
        if changed != Err(unsupported()) {
            let _ = counts.note(changed);
        }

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
        // Even after a failure, which may have left dirty pages behind.
        counts.note(change().and(file.sync_range(range)))
    }

    /// The same for changes that one thread has. `make` is given the index and start of one.
    pub(super) fn commit_all(
        &self,
        file: &File,
        changes: &mut [Change],
        mut make: impl FnMut(usize, u64) -> Result,
    ) {
        let mut counts = self.counts.lock();
        let failures = counts.failures;
        for (index, change) in still_good(changes) {
            change.result = counts.note(make(index, change.range.start));
        }
        let _ = counts.note(file.sync());
        if counts.failures != failures {
            for (index, change) in still_good(changes) {
                let made = make(index, change.range.start);
                change.result = counts.note(made.and(file.sync_range(change.range.clone())));
            }
        }
    }
}

fn still_good(changes: &mut [Change]) -> impl Iterator<Item = (usize, &mut Change)> {
    let all = changes.iter_mut().enumerate();
    all.filter(|(_, change)| change.result.is_ok())
}
