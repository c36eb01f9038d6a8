// SPDX-License-Identifier: GPL-2.0

//! The cache's writes to the store that wait for a commit, in the order in which they came.

use super::{
    base::{heap::NoMemory, invariant::broken, limits::TAGS},
    bio::Command,
    buffer::platform::Platform,
};

pub(super) struct Gate<P: Platform> {
    /// A ring with room for all that the cache can have at the store. Each has the number of its transaction.
    ring: P::Array<Option<(u64, Command<'static, P>)>>,
    first: usize,
    len: usize,
    latest: Option<u64>,
}

impl<P: Platform> Gate<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            ring: P::array(TAGS, |_| Ok(None))?,
            first: 0,
            len: 0,
            latest: None,
        })
    }

    pub(super) fn push(&mut self, sequence: u64, command: Command<'static, P>) {
        match self.ring.get_mut((self.first + self.len) % TAGS) {
            Some(entry @ None) => *entry = Some((sequence, command)),
            _ => broken("the log's gate, which is full,"),
        }
        self.len += 1;
        self.latest = self.latest.max(Some(sequence));
    }

    /// The transaction that the first waits for.
    pub(super) fn first(&self) -> Option<u64> {
        Some(self.ring.get(self.first)?.as_ref()?.0)
    }

    /// Whether one waits for this transaction, which is the latest.
    pub(super) fn awaits(&self, sequence: u64) -> bool {
        self.len > 0 && self.latest == Some(sequence)
    }

    pub(super) fn pop(&mut self) -> Option<Command<'static, P>> {
        let (_, command) = self.ring.get_mut(self.first)?.take()?;
        (self.first, self.len) = ((self.first + 1) % TAGS, self.len - 1);
        Some(command)
    }
}
