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

use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed, Release},
        CondVar, Mutex, MutexGuard,
    },
};

use super::{
    image::{Change, Image},
    state::{can_read_back, reports_errors_in_time, State, WHOLE_FILE},
};
use crate::sys::fs::file::{ErrorCursor, File};

#[pin_data]
pub(super) struct Committer {
    #[pin]
    state: Mutex<State>,
    /// Signals that `making` or `proving` has come down to none.
    #[pin]
    quiet: CondVar,
    /// A change has been done that only an `fdatasync` can make durable. It is set with
    /// `Release`, so that whichever sync clears it also covers the change.
    unsynced: Atomic<bool>,
    /// The last error of a page that an `fdatasync` has returned. Held around each, after `state`.
    #[pin]
    reported: Mutex<ErrorCursor>,
}

impl Committer {
    pub(super) fn new(file: &File, name: &CStr) -> Result<Pin<KBox<Self>>> {
        let state = State::new(file, name)?;
        let reported = state.pages;
        let committer = pin_init!(Self {
            state <- new_mutex!(state),
            quiet <- new_condvar!(),
            unsynced: Atomic::new(false),
            reported <- new_mutex!(reported),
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
        let was_full = state.is_still_full(file);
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
            .for_each(|change| state.note_change(file, change, was_full));
        if !needs_sync
            && state.errors == errors
            && batch.iter().flatten().any(|change| change.result.is_ok())
        {
            self.unsynced.store(true, Release);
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
        let was_full = state.is_still_full(file);
        image.make(change);
        // A sync of a disk that still fails could cost the filesystem its journal.
        let made = change.result.and(file.write_and_wait(bytes.clone()));
        let synced = made.and_then(|()| self.sync_for_change(state, file));
        let recorded = state.catch_up(file);
        state.note_change(file, change, was_full);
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
            self.unsynced.store(true, Release);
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

    /// Has the next flush sync the file, even if nothing has been written through it.
    pub(super) fn doubt(&self) {
        self.unsynced.store(true, Release);
    }
}
