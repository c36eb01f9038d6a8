// SPDX-License-Identifier: GPL-2.0

//! xv6's `log.c`: a write-ahead log on top of the cache. It knows nothing of `bio` or `request`.
//! docs/log.md has the design.
//!
//! * A change calls [`begin_op`](Log::begin_op), which copies it into the open transaction with
//!   `log_write`. It then goes to the cache, and calls [`end_op`](Log::end_op) when it has ended there.
//! * A thread calls [`begin_commit`](Log::begin_commit), [`Commit::write_log`] and
//!   [`end_commit`](Log::end_commit). Writers go on meanwhile, in a second transaction.
//! * The cache's write of a block [waits](Log::hold_back) until that block is committed.
//! * A thread calls [`begin_install`](Log::begin_install), has the cache flushed, writes the new
//!   head, and calls [`end_install`](Log::end_install). Only then is space reused.
//! * After a crash, [`recover_from_log`] repeats the changes from the tail on.
//!
//! So the store differs from the last commit only in blocks that the log has.
//!
//! All of [`Log`] runs under its own lock and never sleeps. As in `bio`, an operation only changes
//! state, and `schedule` then wakes whoever can go on.

use super::{base, buffer, parts};

mod explain;
mod format;
mod gate;
mod lifecycle;
mod medium;
mod recover;
mod schedule;
mod transaction;
mod witness;

use core::mem::{swap, take};

pub(crate) use self::gate::StoreWrite;
use self::{
    format::Mark, gate::Gate, schedule::Timing, transaction::Transaction, witness::Witness,
};
pub use self::{
    format::{
        Change, Geometry, Head, Region, LOG_BLOCK, MAX_LOG_BYTES, MAX_TRANSACTION, MIN_LOG_BYTES,
    },
    medium::{Commit, HeadBlock, Medium},
    recover::{
        discard_log, read_head, recover_from_log, recover_with, Objection, Recovery, Report,
        Target, Unusable,
    },
};
use super::{
    base::{
        heap::NoMemory,
        limits::SLOTS,
        ops::{Errno, Op, Outcome},
        stats::{Counters, Stat},
        units::Extent,
    },
    buffer::platform::{Backlog, Bio, Platform},
};

/// What a device's log is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    /// It takes every change.
    Open,
    /// It is empty, or has been given up. The device works as if it had none.
    Closed,
    /// It has data that the cache and the store may both lack. Every request fails until it has been replayed.
    Stranded,
}

/// A change that is in a transaction, and has yet to end in the cache.
#[derive(Clone, Copy, Default)]
struct Outstanding {
    extent: Extent,
    /// Where its transaction begins.
    mark: Mark,
}

/// Why a change cannot begin yet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    /// It overlaps an outstanding one, or there are too many of those.
    Turn,
    /// The open transaction is full.
    Transaction,
    /// The ring is.
    Space,
}

/// What is to be done with a bio, once the log's lock has been released.
pub(crate) enum Verdict<B> {
    /// Nothing: the log has kept it.
    Kept,
    ToCache(B),
    End(B, Outcome),
}

/// A point to which the tail may move, once a flush of the cache that began later has succeeded.
#[derive(Clone, Copy)]
pub struct Install {
    identity: u64,
    mark: Mark,
}

pub(crate) struct Log<P: Platform> {
    state: LogState,
    /// As it is on the medium.
    head: Head,
    /// The transaction that takes changes, and the one before it until that is committed.
    open: Transaction<P>,
    closed: Transaction<P>,
    /// The bios that wait for the commit of each.
    open_waiters: P::Backlog,
    closed_waiters: P::Backlog,
    /// The first `outstanding` are in use.
    ops: P::Array<Outstanding>,
    outstanding: usize,
    /// The changes that wait to begin: the first of them, and the rest.
    next: Option<P::Bio>,
    backlog: P::Backlog,
    gate: Gate<P>,
    /// What the logged changes leave in the witness sectors, unless one that was there has failed.
    witness: Witness,
    witness_in_doubt: bool,
    /// Why the last commit failed, and the last install.
    commit_error: Option<Errno>,
    install_error: Option<Errno>,
    timing: Timing,
    counters: Counters,
}

impl<P: Platform> Unpin for Log<P> {}

impl<P: Platform> Log<P> {
    /// A closed log.
    pub(crate) fn new(geometry: Geometry) -> Result<Self, NoMemory> {
        Ok(Self {
            state: LogState::Closed,
            head: Head {
                closed: true,
                identity: 0,
                geometry,
                tail: Mark::default(),
                region: Region::default(),
            },
            open: Transaction::new(geometry)?,
            closed: Transaction::new(geometry)?,
            open_waiters: Default::default(),
            closed_waiters: Default::default(),
            ops: P::array(SLOTS.into(), |_| Ok(Outstanding::default()))?,
            outstanding: 0,
            next: None,
            backlog: Default::default(),
            gate: Gate::new()?,
            witness: Witness::default(),
            witness_in_doubt: false,
            commit_error: None,
            install_error: None,
            timing: Timing::default(),
            counters: Counters::default(),
        })
    }

    /// Takes a new bio that is not a read.
    pub(crate) fn begin_op(&mut self, bio: P::Bio) -> Verdict<P::Bio> {
        let (op, extent) = (bio.op(), bio.extent());
        match self.state {
            LogState::Closed => return Verdict::ToCache(bio),
            LogState::Stranded => return Verdict::End(bio, Err(Errno::IO)),
            LogState::Open => self
                .counters
                .add(Stat::Flushes, bio.flags().preflush.into()),
        }
        if extent.is_empty() && self.is_synchronous(&bio) {
            self.await_commit(bio)
        } else if extent.is_empty() {
            Verdict::End(bio, Ok(()))
        } else if op == Op::Write && extent.bytes() > self.head.geometry.max_write() as u64 {
            Verdict::End(bio, Err(Errno::IO))
        } else if self.next.is_none() && self.lack(&bio).is_none() {
            self.log_write(bio)
        } else {
            self.counters.add(Stat::LogWaits, 1);
            match self.next {
                None => self.next = Some(bio),
                Some(_) => self.backlog.push(bio),
            }
            Verdict::Kept
        }
    }

    /// The same for the first change that has had to wait, unless it must wait on.
    pub(crate) fn begin_next_op(&mut self) -> Option<Verdict<P::Bio>> {
        let outcome = self.turn_of_next()?;
        let bio = core::mem::replace(&mut self.next, self.backlog.pop())?;
        Some(match outcome {
            Ok(()) if self.state == LogState::Open => self.log_write(bio),
            Ok(()) => Verdict::ToCache(bio),
            Err(_) => Verdict::End(bio, outcome),
        })
    }

    /// Whether the first waiting change can begin, or must fail because what it waits for does.
    fn turn_of_next(&self) -> Option<Outcome> {
        let next = self.next.as_ref()?;
        match self.lack(next).filter(|_| self.state == LogState::Open) {
            None => Some(Ok(())),
            Some(Lack::Turn) => None,
            Some(Lack::Transaction) => self.commit_error.map(Err),
            Some(Lack::Space) => self.install_error.map(Err),
        }
    }

    fn lack(&self, bio: &P::Bio) -> Option<Lack> {
        let extent = bio.extent();
        let overlaps =
            |op: &Outstanding| op.extent.start < extent.end && extent.start < op.extent.end;
        match self.open.end_with(bio.op(), extent) {
            None => Some(Lack::Transaction),
            Some(end) if end - self.head.tail.position > self.head.geometry.ring() => {
                Some(Lack::Space)
            }
            _ => (self.outstanding == self.ops.len() || self.ops().any(overlaps))
                .then_some(Lack::Turn),
        }
    }

    fn ops(&self) -> impl Iterator<Item = &Outstanding> {
        self.ops.iter().take(self.outstanding)
    }

    /// Adds a change to the open transaction, which has room for it.
    fn log_write(&mut self, mut bio: P::Bio) -> Verdict<P::Bio> {
        if let Some(op) = self.ops.get_mut(self.outstanding) {
            (op.extent, op.mark) = (bio.extent(), self.open.start);
            self.outstanding += 1;
        }
        self.timing.note_change(P::now_ms(), self.open.is_empty());
        let absorbed = self.open.add(&bio, &mut self.witness);
        self.counters.add(Stat::LogAbsorbedBytes, absorbed);
        // The cache drops the dirty data of a discard at once, and an install would then miss it.
        if self.is_synchronous(&bio) || bio.op() != Op::Write {
            return self.await_commit(bio);
        }
        bio.forget_flush();
        Verdict::ToCache(bio)
    }

    /// Whether it may end only after a commit. While commits fail, `commit_ms` cannot be kept.
    fn is_synchronous(&self, bio: &P::Bio) -> bool {
        let flags = bio.flags();
        (flags.preflush || flags.fua || flags.postflush || flags.undelayed)
            && (!self.timing.defers() || self.commit_error.is_some())
    }

    /// Has a bio wait until all that has been logged is committed.
    pub(crate) fn await_commit(&mut self, bio: P::Bio) -> Verdict<P::Bio> {
        if self.is_committed() {
            return Verdict::End(bio, Ok(()));
        } else if self.open.is_empty() {
            self.closed_waiters.push(bio);
        } else {
            self.open_waiters.push(bio);
        }
        Verdict::Kept
    }

    /// Notes that a bio has ended. Outstanding changes do not overlap, so its last sector tells which.
    pub(crate) fn end_op(&mut self, end: u64, outcome: Outcome) {
        let Some(index) = self.ops().position(|op| op.extent.end == end) else {
            return;
        };
        self.outstanding -= 1;
        self.ops.swap(index, self.outstanding);
        let ended = self.ops.get(self.outstanding);
        self.witness_in_doubt |=
            outcome.is_err() && ended.is_some_and(|op| Witness::is_in(op.extent));
    }

    /// Closes the open transaction, or takes up again one that has failed. If no commit is due, gives
    /// the milliseconds until the next look.
    pub(crate) fn begin_commit(&mut self) -> Result<Commit<P>, u32> {
        self.timing
            .committer
            .check(self.commit_due_ms(), P::now_ms())?;
        if self.closed.is_empty() {
            let end = Mark {
                sequence: self.open.start.sequence + 1,
                position: self.open.end(),
                witness: self.witness,
            };
            swap(&mut self.open, &mut self.closed);
            swap(&mut self.open_waiters, &mut self.closed_waiters);
            self.open.restart(end);
        }
        Ok(Commit {
            image: self.closed.image.take().ok_or(0u32)?,
            len: self.closed.len(),
            sequence: self.closed.start.sequence,
            position: self.closed.start.position,
            identity: self.head.identity,
            geometry: self.head.geometry,
        })
    }

    /// Ends a commit, and gives the bios that share its outcome. After a failure that is all of them.
    pub(crate) fn end_commit(&mut self, commit: Commit<P>, outcome: Outcome) -> [P::Backlog; 2] {
        self.closed.image = Some(commit.image);
        self.commit_error = outcome.err();
        if outcome.is_err() {
            self.counters.add(Stat::LogErrors, 1);
            self.timing.committer.back_off(P::now_ms());
            return [take(&mut self.closed_waiters), take(&mut self.open_waiters)];
        }
        self.counters.add(Stat::LogCommits, 1);
        self.counters
            .add(Stat::LogWriteBytes, self.closed.end() - commit.position);
        self.closed.restart(self.open.start);
        [take(&mut self.closed_waiters), Default::default()]
    }

    /// Where the committed transactions end.
    fn committed(&self) -> Mark {
        if self.closed.is_empty() {
            self.open.start
        } else {
            self.closed.start
        }
    }

    fn is_committed(&self) -> bool {
        self.state != LogState::Open || (self.open.is_empty() && self.closed.is_empty())
    }

    /// Keeps the cache's write of `extent` if its data has yet to be committed, and says whether it has.
    pub(crate) fn hold_back(&mut self, write: StoreWrite<P>, extent: Extent) -> bool {
        let latest = [&self.open, &self.closed]
            .into_iter()
            .find(|transaction| transaction.has(extent));
        let Some(transaction) = latest.filter(|_| self.state == LogState::Open) else {
            return false;
        };
        self.gate.push(transaction.start.sequence, write);
        true
    }

    /// The first such write that may go now, or that must fail because its commit has.
    pub(crate) fn release(&mut self) -> Option<(StoreWrite<P>, Outcome)> {
        let outcome = self.turn_at_gate()?;
        Some((self.gate.pop()?, outcome))
    }

    fn turn_at_gate(&self) -> Option<Outcome> {
        if self.gate.first()? < self.committed().sequence || self.state != LogState::Open {
            return Some(Ok(()));
        }
        self.commit_error.map(|_| Err(Errno::IO))
    }

    /// The latest committed point before which every change has reached the cache, if that is past the tail.
    pub(crate) fn begin_install(&self) -> Option<Install> {
        let marks = self.ops().map(|op| op.mark).chain([self.committed()]);
        let install = Install {
            identity: self.head.identity,
            mark: marks.min_by_key(|mark| mark.sequence)?,
        };
        self.moves_tail(install).then_some(install)
    }

    /// Installs can overlap, and the log can be opened again in the middle of one.
    fn moves_tail(&self, install: Install) -> bool {
        self.state == LogState::Open
            && install.identity == self.head.identity
            && install.mark.sequence > self.head.tail.sequence
    }

    /// The head to write once the cache has been flushed for `install`, if it is still of use.
    pub(crate) fn head_after(&self, install: Install, bytes: u64) -> Option<Head> {
        let mut head = self.head;
        (head.tail, head.region.bytes) = (install.mark, bytes);
        if self.witness_in_doubt {
            head.tail.witness = Witness::default();
        }
        self.moves_tail(install).then_some(head)
    }

    /// Frees the space before the tail of a head that has been written. Returns how much that is.
    pub(crate) fn end_install(&mut self, written: Result<&Head, Errno>) -> u64 {
        self.install_error = written.err();
        let Ok(head) = written else {
            self.timing.installer.back_off(P::now_ms());
            return 0;
        };
        self.counters.add(Stat::LogInstalls, 1);
        let before = core::mem::replace(&mut self.head, *head);
        head.tail.position - before.tail.position
    }
}
