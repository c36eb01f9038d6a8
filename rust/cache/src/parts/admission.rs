// SPDX-License-Identifier: GPL-2.0

//! Which bios get one of a device's slots, and which wait in a backlog.
//!
//! Reads and the rest each have a backlog, and a quarter of the slots that the other cannot take.
//! It only counts: the slots themselves are `waiters`'.

use super::{
    base::{invariant::decrement, limits::SLOTS},
    buffer::platform::Backlog,
};

const MOST_OF_A_CLASS: u32 = SLOTS as u32 - SLOTS as u32 / 4;

#[derive(Default)]
struct Class<Q> {
    backlog: Q,
    slots: u32,
}

#[derive(Default)]
pub(crate) struct Admission<Q> {
    reads: Class<Q>,
    others: Class<Q>,
}

impl<Q> Admission<Q> {
    /// Gives a bio back if it may have a slot now, and else keeps it.
    pub(crate) fn admit<B>(&mut self, bio: B, read: bool) -> Option<B>
    where
        Q: Backlog<B>,
    {
        let has_slot = self.has_slot(read);
        let class = self.class(read);
        if has_slot && class.backlog.is_empty() {
            class.slots += 1;
            return Some(bio);
        }
        class.backlog.push(bio);
        None
    }

    /// Whether a read, or else another bio, has been waiting and may have a slot now.
    fn next_class<B>(&self) -> Option<bool>
    where
        Q: Backlog<B>,
    {
        let waits = |class: &Class<Q>, read| !class.backlog.is_empty() && self.has_slot(read);
        let read = waits(&self.reads, true);
        (read || waits(&self.others, false)).then_some(read)
    }

    pub(crate) fn has_next<B>(&self) -> bool
    where
        Q: Backlog<B>,
    {
        self.next_class().is_some()
    }

    /// The oldest bio that may have a slot now.
    pub(crate) fn take_next<B>(&mut self) -> Option<B>
    where
        Q: Backlog<B>,
    {
        let class = self.class(self.next_class()?);
        class.slots += 1;
        class.backlog.pop()
    }

    pub(crate) fn release(&mut self, read: bool) {
        decrement(&mut self.class(read).slots, "the count of slots");
    }

    /// Whether no bio has a slot or waits for one.
    pub(crate) fn is_empty<B>(&self) -> bool
    where
        Q: Backlog<B>,
    {
        self.reads.slots + self.others.slots == 0 && !self.has_next()
    }

    fn has_slot(&self, read: bool) -> bool {
        let (reads, others) = (self.reads.slots, self.others.slots);
        reads + others < SLOTS.into() && (if read { reads } else { others }) < MOST_OF_A_CLASS
    }

    fn class(&mut self, read: bool) -> &mut Class<Q> {
        if read {
            &mut self.reads
        } else {
            &mut self.others
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Backlog<u32> for Vec<u32> {
        fn push(&mut self, bio: u32) {
            self.insert(0, bio);
        }

        fn pop(&mut self) -> Option<u32> {
            self.pop()
        }

        fn is_empty(&self) -> bool {
            self.is_empty()
        }
    }

    #[test]
    fn a_flood_of_writes_leaves_slots_for_reads() {
        let mut admission = Admission::<Vec<u32>>::default();
        assert_eq!(
            (0..300).filter_map(|n| admission.admit(n, false)).count(),
            192
        );
        assert_eq!(admission.admit(1000, true), Some(1000));
        assert!(!admission.has_next());
        admission.release(false);
        assert_eq!(admission.admit(300, false), None);
        assert_eq!(admission.take_next(), Some(192));
    }
}
