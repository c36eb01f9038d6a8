// SPDX-License-Identifier: GPL-2.0

//! The cache's writes to the store that wait for a commit, in the order in which they came.

use super::{
    base::{heap::NoMemory, invariant::broken, limits::TAGS},
    buffer::{
        platform::Platform,
        store::{Tag, Transfer},
    },
    parts::waiters::ReqId,
};

/// What the cache was about to ask of the store.
pub(crate) enum StoreWrite<P: Platform> {
    Buffers(Tag, Transfer<P>),
    /// A request that goes around the cache.
    Around(ReqId),
}

pub(super) struct Gate<P: Platform> {
    /// A ring with room for all that the cache can have at the store. Each has the number of its transaction.
    ring: P::Array<Option<(u64, StoreWrite<P>)>>,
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

    pub(super) fn push(&mut self, sequence: u64, write: StoreWrite<P>) {
        match self.ring.get_mut((self.first + self.len) % TAGS) {
            Some(entry @ None) => *entry = Some((sequence, write)),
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

    pub(super) fn pop(&mut self) -> Option<StoreWrite<P>> {
        let (_, write) = self.ring.get_mut(self.first)?.take()?;
        (self.first, self.len) = ((self.first + 1) % TAGS, self.len - 1);
        Some(write)
    }
}
