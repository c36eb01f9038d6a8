// SPDX-License-Identifier: GPL-2.0

//! Listing a device's buffers in the order of replacement, a few at a time, while it is in use.
//!
//! It goes through the lists with a bookmark, and then through the table for the buffers that are on
//! no list or have moved past it. A bit for each buffer says whether it has been shown. So one that
//! keeps its block throughout is shown exactly once.

use super::{
    base::{
        heap::NoMemory,
        limits::STRETCH,
        record::{Rank, Record},
        units::BufId,
    },
    buffer::{header::Buf, platform::Platform},
    parts::{
        dirty::{age_at, has_failed},
        order::{place, Place},
    },
    Locked,
};

const LISTS: [Place; 3] = [Place::Reclaim, Place::Cold, Place::Hot];

#[derive(Clone, Copy)]
enum Position {
    /// Before the list with this index, or the table if there is none.
    Before(usize),
    /// In that list, for at most so many more steps: hits can lengthen it for ever.
    InList(usize, u32),
    InTable(u32),
    End,
}

/// A listing that is under way.
pub struct Listing<P: Platform> {
    bookmark: usize,
    position: Position,
    capacity: u32,
    shown: P::Array<u64>,
}

impl<P: Platform> Listing<P> {
    pub(crate) fn new(bookmark: usize, capacity: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            bookmark,
            position: Position::Before(0),
            capacity,
            shown: P::array(capacity.div_ceil(u64::BITS) as usize, |_| Ok(0))?,
        })
    }

    /// Whether every buffer has been shown.
    pub fn is_over(&self) -> bool {
        matches!(self.position, Position::End)
    }

    /// Marks a buffer as shown, and says whether that is new.
    fn is_new(&mut self, id: BufId) -> bool {
        let (word, bit) = (
            self.shown.get_mut((id.0 / u64::BITS) as usize),
            1 << (id.0 % u64::BITS),
        );
        word.is_some_and(|word| core::mem::replace(word, *word | bit) & bit == 0)
    }
}

impl<'a, P: Platform> Locked<'a, P> {
    /// Takes a listing a stretch further, and shows `most` buffers at most. Returns their number.
    pub(crate) fn list_some(
        &mut self,
        listing: &mut Listing<P>,
        most: usize,
        show: &mut impl FnMut(Record),
    ) -> usize {
        let mut count = 0;
        for _ in 0..STRETCH {
            if count == most || listing.is_over() {
                break;
            }
            if let Some(buf) = self.step(listing).filter(|buf| listing.is_new(buf.id)) {
                show(self.record(buf));
                count += 1;
            }
        }
        count
    }

    fn step(&mut self, listing: &mut Listing<P>) -> Option<Buf<'a>> {
        let (table, order, mut found) = (self.table(), &mut self.dev.order, None);
        listing.position = match listing.position {
            Position::Before(index) => {
                let list = LISTS.get(index);
                order.open_at(
                    table,
                    listing.bookmark,
                    list.copied().unwrap_or(Place::Isolated),
                );
                list.map_or(Position::InTable(0), |_| {
                    Position::InList(index, 2 * listing.capacity)
                })
            }
            Position::InList(index, steps) => {
                found = order.read_on(table, listing.bookmark);
                match found {
                    Some(_) if steps > 0 => Position::InList(index, steps - 1),
                    _ => Position::Before(index + 1),
                }
            }
            Position::InTable(index) if index < listing.capacity => {
                found = self.buf(BufId(index)).filter(|&buf| self.owns(buf));
                Position::InTable(index + 1)
            }
            Position::InTable(_) | Position::End => Position::End,
        };
        found
    }

    fn record(&self, buf: Buf<'a>) -> Record {
        let (state, waiters) = (buf.state.get(), self.dev.waiters.of(buf).count());
        let (reading, writing) = (state.is_filling(), state.is_cleaning());
        let flags = [
            (Record::BUSY, state.is_busy()),
            (Record::READ, reading),
            (Record::WRITE, writing),
            (Record::ASYNC, (reading || writing) && waiters == 0),
            (Record::DONE, !reading && !state.valid().is_empty()),
            (Record::DELWRI, !writing && state.is_dirty()),
            (Record::ERROR, has_failed(buf)),
            (Record::WANTED, waiters > 0),
        ];
        // The clock ticks after a use, and a hit that has yet to be tallied is a little ahead of it.
        let age = Some(self.dev.order.age(buf)).filter(|&age| age < u32::MAX - u32::from(u16::MAX));
        let age = age.unwrap_or(0).saturating_sub(1);
        let dirty_ms = state.is_dirty().then(|| age_at(buf, P::now_ms()).max(0));
        Record {
            block: buf.block(),
            age,
            dirty_ms: dirty_ms.unwrap_or(0) as u32,
            valid: state.valid().0,
            dirty: state.dirty().0,
            flags: flags.iter().map(|&(flag, set)| flag * u16::from(set)).sum(),
            waiters: waiters as u8,
            rank: match place(buf) {
                Place::Reclaim => Rank::Victim,
                Place::Cold => Rank::Cold,
                Place::Hot => Rank::Hot,
                Place::Isolated | Place::Free | Place::Retired => Rank::Aside,
            },
        }
    }
}
