// SPDX-License-Identifier: GPL-2.0

//! Changes to a buffered file, made together by one thread.
//!
//! They take turns at the page cache anyway, and can share the wait for the disk. So only the first
//! gets a thread. Those that arrive meanwhile wait, and then one of them leads the rest.

use core::{array::from_fn, iter::once, mem::replace};

use kernel::{new_spinlock, prelude::*, sync::SpinLock};

use super::image::Change;
use crate::sys::block::io::Io;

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

pub(super) struct Batcher(Pin<KBox<SpinLock<Queue>>>);

impl Batcher {
    pub(super) fn new() -> Result<Self> {
        let queue = new_spinlock!(Queue {
            followers: NOBODY,
            leaders: 0
        });
        KBox::pin_init(queue, GFP_KERNEL).map(Self)
    }

    /// Has a change made. If it is deferred, its thread must call [`Batcher::lead`].
    pub(super) fn add(&self, io: Io, at: u64) {
        let mut queue = self.0.lock();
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

    /// Has `commit` make the change of `leader` and of all that wait. It ends those, and returns the
    /// leader's result.
    pub(super) fn lead(
        &self,
        leader: Change<'_>,
        commit: impl FnOnce(&mut [Option<Change<'_>>]),
    ) -> Result {
        let mut followers = replace(&mut self.0.lock().followers, NOBODY);
        let [result, rest @ ..] = {
            let others = followers
                .iter_mut()
                .flatten()
                .map(|(io, at)| Change::new(io, *at));
            let mut changes = Iterator::chain(once(leader), others);
            let mut batch: [_; BATCH] = from_fn(|_| changes.next());
            commit(&mut batch);
            batch.map(|change| change.map_or(Err(EIO), |change| change.result))
        };
        for ((io, _), result) in followers.into_iter().flatten().zip(rest) {
            io.end(result);
        }
        let mut queue = self.0.lock();
        match queue.followers.iter_mut().find_map(Option::take) {
            Some((next, _)) => next.defer(),
            None => queue.leaders -= 1,
        }
        result
    }
}
