// SPDX-License-Identifier: GPL-2.0

//! Buffered writes to a file, made together by one thread.
//!
//! Each must be followed by an `fdatasync`, which costs a flush of the disk, and they take turns at
//! the page cache anyway. So only the first gets a thread. Those that arrive meanwhile wait, and
//! then one of them leads the rest.

use core::{iter::once, mem::replace};

use kernel::{new_spinlock, prelude::*, sync::SpinLock};

use super::{backend::Medium, file::Change, Store};
use crate::sys::io::{Io, IoOwner};

/// The most writes in a batch.
pub(super) const BATCH: usize = 32;

struct Queue<T: IoOwner> {
    followers: [Option<Io<T>>; BATCH - 1],
    /// The writes that have a thread. Nothing waits unless there is one.
    leaders: u32,
}

// It is never pinned for its own sake.
impl<T: IoOwner> Unpin for Queue<T> {}

pub(crate) struct WriteBatcher<T: IoOwner>(Pin<KBox<SpinLock<Queue<T>>>>);

impl<T: IoOwner> WriteBatcher<T> {
    pub(crate) fn new() -> Result<Self> {
        let queue = Queue {
            followers: [const { None }; BATCH - 1],
            leaders: 0,
        };
        KBox::pin_init(new_spinlock!(queue), GFP_KERNEL).map(Self)
    }

    /// Has a write made. If it is deferred, the owner must call [`WriteBatcher::lead`] for it.
    pub(crate) fn add(&self, io: Io<T>) {
        let mut queue = self.0.lock();
        let led = queue.leaders > 0;
        let room = queue.followers.iter_mut().find(|place| place.is_none());
        match room.filter(|_| led) {
            Some(place) => *place = Some(io),
            None => {
                queue.leaders += 1;
                io.defer();
            }
        }
    }

    /// Makes the write of `leader` and all that wait. It ends those, and returns the leader's result.
    pub(crate) fn lead(&self, leader: &mut Io<T>, store: &Store) -> Result {
        let mut followers = replace(&mut self.0.lock().followers, [const { None }; BATCH - 1]);
        let mut changes = [const { Change::NONE }; BATCH];
        let mut count = 0;
        for (change, io) in changes.iter_mut().zip(batch(leader, &mut followers)) {
            *change = Change::new(store.position(io), io.desc().extent.bytes());
            count += 1;
        }
        let changes = changes.get_mut(..count).unwrap_or_default();
        match &store.backend().medium {
            Medium::File(file) => file.change_all(changes, |index, at| {
                let io = batch(leader, &mut followers).nth(index);
                file.transfer(io.ok_or(EIO)?, at)
            }),
            Medium::Ram(_) | Medium::Disk(_) => changes.fill(Change::NONE),
        }
        let mut results = changes.iter().map(|change| change.result);
        let result = results.next().unwrap_or(Err(EIO));
        for (io, result) in followers.into_iter().flatten().zip(results) {
            io.end(result);
        }

        let mut queue = self.0.lock();
        match queue.followers.iter_mut().find_map(Option::take) {
            Some(next) => next.defer(),
            None => queue.leaders -= 1,
        }
        result
    }
}

fn batch<'a, T: IoOwner>(
    leader: &'a mut Io<T>,
    followers: &'a mut [Option<Io<T>>],
) -> impl Iterator<Item = &'a mut Io<T>> {
    Iterator::chain(once(leader), followers.iter_mut().flatten())
}
