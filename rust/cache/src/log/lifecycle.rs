// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a log, and what it shows of itself.

use core::mem::take;

use super::{
    base::{
        ops::Outcome,
        stats::{Counters, Stat},
    },
    buffer::platform::Platform,
    format::{put_name, Geometry, Head, Mark, Region},
    medium::HeadBlock,
    recover::{read_witness, Target},
    Log, LogState,
};

impl Head {
    /// Takes in what the witness sectors of `store` hold. `block` lends its memory for that, and is
    /// then given the store's name.
    pub(crate) fn witness<P: Platform>(
        &mut self,
        store: &mut impl Target,
        block: &mut HeadBlock<P>,
    ) -> Outcome {
        self.tail.witness = read_witness::<P>(store, &mut block.block)?;
        put_name(&mut block.block, store.name());
        Ok(())
    }

    pub(crate) fn sequence(&self) -> u64 {
        self.tail.sequence
    }
}

impl<P: Platform> Log<P> {
    pub(crate) fn state(&self) -> LogState {
        self.state
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.head.geometry
    }

    /// The head of an empty log.
    pub(crate) fn fresh_head(&self, identity: u64, region: Region) -> Head {
        let tail = Mark {
            sequence: self.open.start.sequence + 1,
            ..Mark::default()
        };
        Head {
            closed: false,
            identity,
            geometry: self.head.geometry,
            tail,
            region,
        }
    }

    /// Begins to take changes, now that such a head has been written.
    pub(crate) fn open(&mut self, head: &Head) {
        (self.state, self.head) = (LogState::Open, *head);
        self.open.restart(head.tail);
        self.closed.restart(head.tail);
        (self.witness, self.witness_in_doubt) = (head.tail.witness, false);
        (self.commit_error, self.install_error) = (None, None);
    }

    /// Closes it if it is empty, and gives a head that says so.
    pub(crate) fn close(&mut self) -> Option<Head> {
        let is_empty = self.open.end() == self.head.tail.position;
        (self.state == LogState::Open && is_empty && self.is_idle()).then(|| {
            (self.state, self.head.closed) = (LogState::Closed, true);
            self.head
        })
    }

    /// Closes it whatever it holds, and gives the bios that waited for a commit. They must fail.
    pub(crate) fn give_up(&mut self) -> [P::Backlog; 2] {
        self.state = LogState::Closed;
        [take(&mut self.closed_waiters), take(&mut self.open_waiters)]
    }

    /// Notes that the store may lack what the log has. Everything must have been committed.
    pub(crate) fn strand(&mut self) {
        if self.state == LogState::Open {
            self.state = LogState::Stranded;
        }
    }

    /// The number of the first transaction that has not been committed.
    pub(crate) fn next_sequence(&self) -> u64 {
        self.committed().sequence
    }

    /// Whether a change is under way, or waits to begin.
    pub(crate) fn has_changes(&self) -> bool {
        self.outstanding > 0 || self.next.is_some()
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.has_changes() && self.gate.first().is_none()
    }

    pub(crate) fn is_failing(&self) -> bool {
        match self.state {
            LogState::Open => self.commit_error.or(self.install_error).is_some(),
            LogState::Closed => false,
            LogState::Stranded => true,
        }
    }

    /// Its part of a counter or gauge.
    pub(crate) fn stat(&self, stat: Stat) -> u64 {
        let committed = self.committed().position;
        let holds = u64::from(self.state != LogState::Closed);
        match stat {
            Stat::LogSizeBytes => holds * self.head.geometry.ring(),
            Stat::LogPendingBytes => holds * (committed - self.head.tail.position),
            Stat::LogUncommittedBytes => holds * (self.open.end() - committed),
            _ => self.counters.get(stat),
        }
    }

    pub(crate) fn note_failed_head(&mut self) {
        self.counters.add(Stat::LogErrors, 1);
    }

    pub(crate) fn reset_stats(&mut self) {
        self.counters = Counters::default();
    }
}
