// SPDX-License-Identifier: GPL-2.0

//! Seeing each change past the page cache, and what follows when that fails.
//!
//! When the write-back of a page fails, Linux marks it clean and says so once. Later calls succeed
//! without the data, and so may a second write of it. A file server's page cache does the same. So:
//!
//! 1. A change is done, and its buffers clean, only when it has *settled*: it is past every page
//!    cache, and the filesystem has reported no error since before it began. An error does not say
//!    whose it is, so it puts in doubt every change that is under way.
//! 2. A success proves nothing about bytes in doubt. A change to them is made alone, on fresh pages,
//!    and is synced and read back from the disk.
//! 3. Where that would not show that the data is there, the file is *lost*, and every change and
//!    flush fails from then on.
//!
//! A change that is refused outright, as for lack of space, puts nothing in doubt.

use core::ops::Range;

use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    str::CString,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        CondVar, Mutex, MutexGuard,
    },
};

use super::{
    image::{Change, Image},
    ranges::Ranges,
};
use crate::{
    options::Text,
    refusal::{over_quota, unsupported, ErrnoText},
    sys::fs::file::{ErrorCursor, File, Filesystem},
};

const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

/// Whether waiting for a change's pages settles it, with no `fdatasync`. The filesystem must record
/// a page's error before it ends that page's write-back. Nothing obliges it to, and btrfs does not.
fn reports_errors_in_time(file: &File) -> bool {
    matches!(file.filesystem(), Filesystem::Ext4 | Filesystem::Xfs)
}

/// Whether reading back shows what a new mount would find. A server would answer from its own page
/// cache, and others keep in memory what they have failed to store, such as how much of a file is valid.
fn can_read_back(file: &File) -> bool {
    file.filesystem() != Filesystem::Other
}

/// Whether `error` means that the filesystem never accepted `len` bytes.
fn is_refusal(file: &File, error: Error, len: u64) -> bool {
    match error {
        // A server's write can include its sync, and pass on the error of a thin volume below it.
        ENOSPC if !can_read_back(file) => {
            // What a full filesystem says is free is only an estimate.
            file.space()
                .is_ok_and(|space| space.free < len.saturating_add(space.total / 64))
        }
        ENOSPC | EFBIG | ENOMEM | EPERM | EINVAL => true,
        _ => error == over_quota() || error == unsupported(),
    }
}

struct State {
    name: CString,
    pages: ErrorCursor,
    metadata: ErrorCursor,
    /// How many errors the filesystem has reported, and the last of them.
    errors: u64,
    last_error: Error,
    /// Some clean pages are not on the disk. ext4 loses whatever is written to those.
    stale: bool,
    doubts: Ranges,
    /// A change has been made since the last flush.
    unflushed: bool,
    lost: Option<Error>,
    /// What this machine's filesystem has in memory about the file may not be on its disk.
    needs_mount: bool,
    /// The threads that are making changes, and those that wait to make theirs alone.
    making: u32,
    proving: u32,
    /// How often `making` has come down to none.
    rounds: u64,
}

impl State {
    fn lose(&mut self, error: Error) {
        if self.lost.is_none() {
            pr_crit!(
                "{}; every flush will fail until the store is replaced or the device removed by force\n",
                format_args!("{}: its filesystem has dropped data, or may have: {}", Text(self.name.to_bytes()), ErrnoText(error))
            );
            self.lost = Some(error);
        }
    }

    fn note(&mut self, file: &File, result: Result) {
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
    fn catch_up(&mut self, file: &File) -> Result {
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
    fn look(&mut self, file: &File) {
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

    /// Takes in how a change went.
    fn note_change(&mut self, file: &File, change: &Change<'_>) {
        self.unflushed = true;
        let bytes = change.bytes();
        if change
            .result
            .is_err_and(|error| !is_refusal(file, error, bytes.end - bytes.start))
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

    fn check(&self) -> Result {
        self.lost.map_or(Ok(()), Err)
    }
}

#[pin_data]
pub(super) struct Committer {
    #[pin]
    state: Mutex<State>,
    /// Signals that `making` or `proving` has come down to none.
    #[pin]
    quiet: CondVar,
    /// A change has been done that only an `fdatasync` can make durable.
    unsynced: Atomic<bool>,
    /// The last error of a page that an `fdatasync` has returned. Held around each, after `state`.
    #[pin]
    reported: Mutex<ErrorCursor>,
}

impl Committer {
    pub(super) fn new(file: &File, name: &CStr) -> Result<Pin<KBox<Self>>> {
        // Earlier errors lost nothing of ours, but their pages may still be there.
        let [mut pages, mut metadata] = [ErrorCursor::default(); 2];
        let stale = file.check_pages(&mut pages).is_err();
        let _ = file.check_metadata(&mut metadata);
        if stale {
            // This takes their report, if nobody else has.
            let _ = file.sync();
        }
        let state = State {
            name: CString::try_from(name)?,
            pages,
            metadata,
            errors: 0,
            last_error: EIO,
            stale,
            doubts: Ranges::default(),
            unflushed: false,
            lost: None,
            needs_mount: false,
            making: 0,
            proving: 0,
            rounds: 0,
        };
        let committer = pin_init!(Self {
            state <- new_mutex!(state),
            quiet <- new_condvar!(),
            unsynced: Atomic::new(false),
            reported <- new_mutex!(pages),
        });
        KBox::pin_init(committer, GFP_KERNEL)
    }

    /// Makes changes, and leaves a success only in those that have settled.
    pub(super) fn commit(&self, image: &Image, batch: &mut [Option<Change<'_>>]) {
        let mut state = self.state.lock();
        while state.proving > 0 {
            self.quiet.wait(&mut state);
        }
        state.look(&image.file);
        let in_doubt = |change: &Change<'_>| state.doubts.overlaps(&change.bytes());
        let mut suspect = state.stale || batch.iter().flatten().any(in_doubt);
        // A lost file is still written, since the data may have no other chance.
        if !suspect || state.lost.is_some() {
            let errors = state.errors;
            state = self.make_and_settle(state, image, batch);
            suspect = state.errors != errors;
        }
        if suspect && state.lost.is_none() {
            state.proving += 1;
            while state.making > 0 {
                self.quiet.wait(&mut state);
            }
            for change in batch.iter_mut().flatten() {
                change.result = self.prove(&mut state, image, change);
            }
            state.proving -= 1;
            self.quiet.notify_all();
        }
        for change in batch.iter_mut().flatten() {
            change.result = state.check().and(change.result);
        }
    }

    /// Other threads do the same meanwhile. Where an `fdatasync` is needed, the last makes one for
    /// all. That cannot be put off for ever, because the store is given only so many changes at once.
    fn make_and_settle<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        image: &Image,
        batch: &mut [Option<Change<'_>>],
    ) -> MutexGuard<'a, State> {
        let (file, needs_sync) = (&image.file, !reports_errors_in_time(&image.file));
        state.making += 1;
        drop(state);

        batch
            .iter_mut()
            .flatten()
            .for_each(|change| image.make(change));
        // A direct change can leave dirty pages too, where it covers part of a block.
        let all = batch.iter().flatten().map(Change::bytes);
        let hull = all.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        let written = hull
            .filter(|_| !needs_sync)
            .map_or(Ok(()), |hull| file.write_and_wait(hull));

        let mut state = self.state.lock();
        let (errors, round) = (state.errors, state.rounds);
        state.note(file, written);
        if needs_sync && state.making == 1 {
            self.sync_for_change(&mut state, file).ok();
        }
        state.catch_up(file).ok();
        batch
            .iter()
            .flatten()
            .for_each(|change| state.note_change(file, change));
        if !needs_sync
            && state.errors == errors
            && batch.iter().flatten().any(|change| change.result.is_ok())
        {
            self.unsynced.store(true, Relaxed);
        }
        state.making -= 1;
        if state.making == 0 {
            state.rounds = round.wrapping_add(1);
            self.quiet.notify_all();
        }
        while needs_sync && state.rounds == round {
            self.quiet.wait(&mut state);
        }
        state
    }

    /// Makes a change while no other is under way. Its bytes stay in doubt unless it is read back.
    fn prove(&self, state: &mut State, image: &Image, change: &mut Change<'_>) -> Result {
        let (file, bytes) = (&image.file, change.bytes());
        state.check()?;
        let noted = state.doubts.set(bytes.clone(), true);
        noted.inspect_err(|&error| state.lose(error))?;
        if state.stale {
            file.write_and_wait(WHOLE_FILE).ok();
            state.catch_up(file).ok();
            file.drop_pages(WHOLE_FILE)?;
            state.stale = false;
        }
        image.make(change);
        // A sync of a disk that still fails could cost the filesystem its journal.
        let made = change.result.and(file.write_and_wait(bytes.clone()));
        let synced = made.and_then(|()| self.sync_for_change(state, file));
        let recorded = state.catch_up(file);
        state.note_change(file, change);
        synced.and(recorded)?;
        image.read_back(change)?;
        // Without memory they only stay in doubt.
        state.doubts.set(bytes, false).ok();
        Ok(())
    }

    fn sync_for_change(&self, state: &mut State, file: &File) -> Result {
        let (synced, kept) = self.sync(file, false);
        state.note(file, synced);
        kept.inspect_err(|&error| state.lose(error)).and(synced)
    }

    /// An `fdatasync`, perhaps only `if_needed` for changes that are done. Returns its result, and
    /// whether those are still known to be there.
    fn sync(&self, file: &File, if_needed: bool) -> (Result, Result) {
        let mut reported = self.reported.lock();
        let needed = self.unsynced.xchg(false, Full);
        if if_needed && !needed {
            return (Ok(()), Ok(()));
        }
        let mut synced = Ok(());
        // The error of a page is for the changes that were under way then. It ends the call early,
        // so the call is made again.
        for _ in 0..2 {
            synced = file.sync();
            if synced.is_ok() || !can_read_back(file) || file.check_pages(&mut reported).is_ok() {
                return (synced, if needed { synced } else { Ok(()) });
            }
        }
        if needed {
            self.unsynced.store(true, Relaxed);
        }
        (synced, Ok(()))
    }

    /// Whether the file would lose data again if it took its own place. A server's cannot be told.
    pub(super) fn needs_mount(&self) -> bool {
        self.state.lock().needs_mount
    }

    /// Makes durable the changes that are done.
    pub(super) fn flush(&self, file: &File) -> Result {
        let (synced, kept) = self.sync(file, true);
        let mut state = self.state.lock();
        kept.inspect_err(|&error| state.lose(error))?;
        state.look(file);
        state.unflushed &= synced.is_err() || self.unsynced.load(Relaxed);
        state.check().and(synced)
    }
}
