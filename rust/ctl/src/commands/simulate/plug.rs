// SPDX-License-Identifier: GPL-2.0

//! Merging neighbours that were queued together, as the block layer does.
//!
//! A journal's blocks are queued one by one and reach the disk as one request. If the bare disk
//! were charged for each, a cache would get the credit for joining them.

use v6blk_cache::Op;

use crate::blocktrace::{Access, Moment};

/// How many requests can be waiting for a neighbour, as in a task's plug.
const DEPTH: usize = 32;

#[derive(Default)]
pub struct Plug {
    /// The requests since the last completion or flush.
    waiting: Vec<Access>,
    /// The writes that follow on from the one before, in a trace that does not show whether the two
    /// were queued together.
    doubtful: u64,
}

impl Plug {
    /// Takes a line of the trace, and gives the requests that can grow no more.
    pub fn add(
        &mut self,
        access: Access,
        moment: Option<Moment>,
    ) -> impl Iterator<Item = Access> + '_ {
        let before = self.waiting.len();
        let closed = match moment {
            Some(Moment::Completed(_)) => before,
            Some(Moment::Queued(_)) if self.merge(&access) => 0,
            Some(Moment::Queued(_)) => {
                let unplugs = access.preflush || before >= DEPTH;
                self.waiting.push(access);
                if unplugs {
                    before
                } else {
                    0
                }
            }
            None => {
                let follows = self
                    .waiting
                    .last()
                    .is_some_and(|last| last.can_merge(&access));
                self.doubtful += u64::from(follows && access.op == Op::Write);
                self.waiting.push(access);
                before
            }
        };
        self.waiting.drain(..closed)
    }

    fn merge(&mut self, next: &Access) -> bool {
        self.waiting.iter_mut().rev().any(|open| open.merge(next))
    }

    /// The requests that are left at the end of the trace.
    pub fn unplug(&mut self) -> impl Iterator<Item = Access> + '_ {
        self.waiting.drain(..)
    }

    pub fn assumption(&self) -> Option<String> {
        let doubtful = self.doubtful;
        (doubtful > 0).then(|| {
            format!("{doubtful} writes follow on from the one before, and the trace has no completions to show whether Linux merged them. If it did, a cache gains less than this shows.")
        })
    }
}
