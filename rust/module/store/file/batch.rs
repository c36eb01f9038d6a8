// SPDX-License-Identifier: GPL-2.0

//! Changes to a buffered file, made together by one thread.
//!
//! Each must be seen through the page cache, by an `fdatasync` unless a [`Writeout`] will do, and
//! they take turns at that cache anyway. So only the first gets a thread. Those that arrive
//! meanwhile wait, and then one of them leads the rest.

use core::{iter::once, mem::replace};

use kernel::{
    new_mutex, new_spinlock,
    prelude::*,
    sync::{Mutex, SpinLock},
};

use super::{
    fsync::{may_have_lost_pages, sync_repeated},
    writeout::Writeout,
};
use crate::sys::{block::io::Io, fs::file::File};

/// The most changes in a batch.
pub(super) const BATCH: usize = 32;

/// Requests, and the byte at which each begins.
type Followers = [Option<(Io, u64)>; BATCH - 1];
const NOBODY: Followers = [const { None }; BATCH - 1];

struct Queue {
    followers: Followers,
    /// The changes that have a thread. Nothing waits unless there is one.
    leaders: u32,
}

#[pin_data]
pub(super) struct Batcher {
    #[pin]
    queue: SpinLock<Queue>,
    /// Held from a batch's first change to its last sync, so that no other uses up its report.
    #[pin]
    turn: Mutex<Option<Writeout>>,
}

impl Batcher {
    pub(super) fn new(writeout: Option<Writeout>) -> Result<Pin<KBox<Self>>> {
        let batcher = pin_init!(Self {
            queue <- new_spinlock!(Queue { followers: NOBODY, leaders: 0 }),
            turn <- new_mutex!(writeout),
        });
        KBox::pin_init(batcher, GFP_KERNEL)
    }

    /// Has a change made. If it is deferred, its thread must call [`Batcher::lead`].
    pub(super) fn add(&self, io: Io, at: u64) {
        let mut queue = self.queue.lock();
        let led = queue.leaders > 0;
        let room = queue.followers.iter_mut().find(|place| place.is_none());
        match room.filter(|_| led) {
            Some(place) => *place = Some((io, at)),
            None => {
                queue.leaders += 1;
                io.defer();
            }
        }
    }

    /// Makes the change of `leader` and of all that wait. It ends those, and returns the leader's
    /// result.
    pub(super) fn lead(
        &self,
        file: &File,
        leader: (&mut Io, u64),
        change: impl Fn(&mut Io, u64) -> Result,
    ) -> Result {
        let mut turn = self.turn.lock();
        let mut followers = replace(&mut self.queue.lock().followers, NOBODY);
        let mut results = [Ok(()); BATCH];
        let (leader, start) = leader;
        let mut each = |step: &dyn Fn(&mut Io, u64) -> Result| {
            let others = followers.iter_mut().flatten().map(|(io, at)| (io, *at));
            let batch = Iterator::chain(once((&mut *leader, start)), others);
            for ((io, at), result) in batch.zip(&mut results) {
                *result = result.and_then(|()| step(io, at));
            }
            results.into_iter().any(may_have_lost_pages)
        };
        let failed = each(&change);
        let settled = match &mut *turn {
            Some(writeout) => writeout.settle(file),
            None => file.sync(),
        };
        if settled.is_err() || failed {
            each(&|io, at| sync_repeated(file, at, io.desc().extent.bytes(), change(io, at)));
        }
        drop(turn);

        let [result, rest @ ..] = results;
        for ((io, _), result) in followers.into_iter().flatten().zip(rest) {
            io.end(result);
        }
        let mut queue = self.queue.lock();
        match queue.followers.iter_mut().find_map(Option::take) {
            Some((next, _)) => next.defer(),
            None => queue.leaders -= 1,
        }
        result
    }

    /// Makes durable the changes that have ended. Those that were synced already are.
    pub(super) fn flush(&self, file: &File) -> Result {
        match &mut *self.turn.lock() {
            Some(writeout) => writeout.flush(file),
            None => Ok(()),
        }
    }
}
