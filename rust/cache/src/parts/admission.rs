// SPDX-License-Identifier: GPL-2.0

//! Which bios get one of a device's slots, and which wait in a backlog.
//!
//! Reads and the rest each have a backlog, and a quarter of the slots that the other cannot take.
//! Writes that nobody waits for have a third backlog, and can take only part of the rest's slots.
//! A payer that the store holds back keeps its slots for long. So each has two backlogs of its own,
//! and all of them together have fewer slots than that quarter.
//!
//! It only counts: the slots themselves are `waiters`'.

use super::{
    base::{
        heap::{Heap, NoMemory},
        invariant::decrement,
        limits::{MAX_PAYERS, SLOTS},
        ops::{Flags, Op, Payer},
    },
    buffer::platform::Backlog,
};

const QUARTER: u32 = SLOTS as u32 / 4;
const MOST_OF_A_DIRECTION: u32 = SLOTS as u32 - QUARTER;
const MOST_BACKGROUND: u32 = SLOTS as u32 / 2;
/// Past this, a limited payer gets only its first slot, and not the last of the quarter.
const MOST_LIMITED: u32 = (SLOTS as u32).div_ceil(5);
const LIMITED_QUEUES: u32 = 2 * MAX_PAYERS as u32;

/// Which bios take turns with each other.
#[derive(Clone, Copy)]
pub(crate) struct Class {
    read: bool,
    background: bool,
    limited: Option<Payer>,
}

impl Class {
    #[inline(always)]
    pub(crate) fn of(op: Op, flags: Flags) -> Self {
        Self {
            read: op == Op::Read,
            background: flags.background && !flags.limited,
            limited: flags.limited.then_some(flags.payer),
        }
    }

    /// The index of its queue, if it is limited.
    fn index(self) -> Option<u32> {
        let index = |payer: Payer| (2 * u32::from(payer.0) + u32::from(self.read)) % LIMITED_QUEUES;
        self.limited.map(index)
    }

    fn with_index(index: u32) -> Self {
        Self {
            read: index % 2 == 1,
            background: false,
            limited: Some(Payer((index / 2) as u8)),
        }
    }
}

#[derive(Default)]
struct Queue<Q> {
    backlog: Q,
    slots: u32,
}

pub(crate) struct Admission<H: Heap, Q> {
    /// The slots of these two include those of the queues below.
    reads: Queue<Q>,
    others: Queue<Q>,
    background: Queue<Q>,
    limited: H::Slice<Queue<Q>>,
    limited_slots: u32,
    /// A bit for each of `limited` that has a backlog, and the one whose turn is next.
    waiting: u128,
    turn: u32,
}

impl<H: Heap, Q: Default> Admission<H, Q> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            reads: Queue::default(),
            others: Queue::default(),
            background: Queue::default(),
            limited: H::slice(LIMITED_QUEUES as usize, Queue::default)?,
            limited_slots: 0,
            waiting: 0,
            turn: 0,
        })
    }

    /// Gives a bio back if it may have a slot now, and else keeps it.
    #[inline(always)]
    pub(crate) fn admit<B>(&mut self, bio: B, class: Class) -> Option<B>
    where
        Q: Backlog<B>,
    {
        if self.has_slot(class) && self.backlog(class).is_empty() {
            self.count_slot(class, |slots| *slots += 1);
            return Some(bio);
        }
        self.backlog(class).push(bio);
        self.waiting |= class.index().map_or(0, |index| 1 << index);
        None
    }

    /// A class that has been waiting and may have a slot now.
    #[inline(always)]
    fn next_class<B>(&self) -> Option<Class>
    where
        Q: Backlog<B>,
    {
        let waits = |queue: &Queue<Q>, read, background| {
            let class = Class {
                read,
                background,
                limited: None,
            };
            (!queue.backlog.is_empty() && self.has_slot(class)).then_some(class)
        };
        let limited = (self.waiting != 0).then(|| self.next_limited()).flatten();
        limited
            .or_else(|| waits(&self.reads, true, false))
            // Before the others, which could starve it. It has a limit of its own.
            .or_else(|| waits(&self.background, false, true))
            .or_else(|| waits(&self.others, false, false))
    }

    #[cold]
    fn next_limited(&self) -> Option<Class> {
        let indices = (0..LIMITED_QUEUES).map(|step| (self.turn + step) % LIMITED_QUEUES);
        let waiting = indices.filter(|index| self.waiting & (1 << index) != 0);
        waiting
            .map(Class::with_index)
            .find(|&class| self.has_slot(class))
    }

    pub(crate) fn has_next<B>(&self) -> bool
    where
        Q: Backlog<B>,
    {
        self.next_class().is_some()
    }

    /// The oldest bio of a class that may have a slot now.
    pub(crate) fn take_next<B>(&mut self) -> Option<B>
    where
        Q: Backlog<B>,
    {
        let class = self.next_class()?;
        self.count_slot(class, |slots| *slots += 1);
        let bio = self.backlog(class).pop();
        if let Some(index) = class.index() {
            self.waiting &= !(u128::from(self.backlog(class).is_empty()) << index);
            self.turn = index + 1;
        }
        bio
    }

    #[inline(always)]
    pub(crate) fn release(&mut self, class: Class) {
        self.count_slot(class, |slots| decrement(slots, "the count of slots"));
    }

    /// How many reads have slots, and how many other requests that are not in the background.
    pub(crate) fn awaited(&self) -> (u32, u32) {
        let others = self.others.slots.saturating_sub(self.background.slots);
        (self.reads.slots, others)
    }

    pub(crate) fn has_background(&self) -> bool {
        self.background.slots > 0
    }

    /// Whether no bio has a slot or waits for one.
    pub(crate) fn is_empty<B>(&self) -> bool
    where
        Q: Backlog<B>,
    {
        self.reads.slots + self.others.slots == 0 && !self.has_next()
    }

    #[inline(always)]
    fn has_slot(&self, class: Class) -> bool {
        let (reads, others) = (self.reads.slots, self.others.slots);
        let limited = class
            .index()
            .and_then(|index| self.limited.get(index as usize));
        reads + others < SLOTS.into()
            && (if class.read { reads } else { others }) < MOST_OF_A_DIRECTION
            && !(class.background && self.background.slots >= MOST_BACKGROUND)
            // None takes more than it leaves, so their shares even out as slots come back.
            && limited.is_none_or(|queue| {
                let most = if queue.slots == 0 { MOST_LIMITED.max(QUARTER - 1) } else { MOST_LIMITED };
                queue.slots + self.limited_slots < most
            })
    }

    #[inline(always)]
    fn count_slot(&mut self, class: Class, change: impl Fn(&mut u32)) {
        let direction = if class.read {
            &mut self.reads
        } else {
            &mut self.others
        };
        change(&mut direction.slots);
        if class.background {
            change(&mut self.background.slots);
        }
        if let Some(queue) = class
            .index()
            .and_then(|index| self.limited.get_mut(index as usize))
        {
            change(&mut queue.slots);
            change(&mut self.limited_slots);
        }
    }

    #[inline(always)]
    fn backlog(&mut self, class: Class) -> &mut Q {
        match class
            .index()
            .and_then(|index| self.limited.get_mut(index as usize))
        {
            Some(queue) => &mut queue.backlog,
            None if class.read => &mut self.reads.backlog,
            None if class.background => &mut self.background.backlog,
            None => &mut self.others.backlog,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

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

    fn class(op: Op, limited: Option<u8>) -> Class {
        let (read, limited) = (op == Op::Read, limited.map(Payer));
        Class {
            read,
            background: false,
            limited,
        }
    }

    fn flood(admission: &mut Admission<TestHeap, Vec<u32>>, class: Class) -> usize {
        (0..300).filter_map(|n| admission.admit(n, class)).count()
    }

    #[test]
    fn a_flood_of_writes_leaves_slots_for_reads() {
        let (mut admission, writes) = (Admission::new().unwrap(), class(Op::Write, None));
        assert_eq!(flood(&mut admission, writes), 192);
        assert_eq!(admission.admit(1000, class(Op::Read, None)), Some(1000));
        assert!(!admission.has_next());
        admission.release(writes);
        assert_eq!(admission.admit(300, writes), None);
        assert_eq!(admission.take_next(), Some(192));
    }

    #[test]
    fn a_dozen_greedy_payers_leave_a_slot_for_one_more() {
        let mut admission = Admission::new().unwrap();
        assert!((1..=13).all(|payer| flood(&mut admission, class(Op::Read, Some(payer))) > 0));
    }

    #[test]
    fn limited_payers_leave_slots_for_each_other_and_for_the_rest() {
        let mut admission = Admission::new().unwrap();
        let taken = [1, 2, 63].map(|payer| flood(&mut admission, class(Op::Read, Some(payer))));
        assert_eq!(taken, [26, 13, 6]);
        assert_eq!(flood(&mut admission, class(Op::Write, None)), 192);
        assert_eq!(admission.admit(1000, class(Op::Read, None)), Some(1000));

        // The slot of the one that has most goes to one that has few.
        admission.release(class(Op::Read, Some(1)));
        assert_eq!(admission.take_next(), Some(6));
        assert!(!admission.has_next());
    }
}
