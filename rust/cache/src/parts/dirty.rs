// SPDX-License-Identifier: GPL-2.0

//! A device's dirty buffers: how far each is on its way to the store.
//!
//! It does not choose what to write, and starts no I/O.
//!
//! Delayed buffers have lists of their own, so write-back never looks at a clean one. A failed
//! write makes a buffer delayed again, on a second list.

use super::{
    base::{
        invariant::decrement,
        list::{Links, List},
        ops::Cause,
        units::BufId,
    },
    buffer::header::{Buf, Headers},
    epochs::Epoch,
};

// The fields of `Header::dirty_marks`. `Header::dirty_stamp` has the low bits of the time at which
// the buffer became dirty or, while it is clean, the epoch in which it was written.
const STATUS: u8 = 0b0000_0011;
const CAUSE: u8 = 0b0001_1100;
const FAILED: u8 = 0b0010_0000;
const FUA: u8 = 0b0100_0000;
const PARTIAL: u8 = 0b1000_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Clean,
    /// Nobody has asked for its write: V6's `B_DELWRI`.
    Delayed,
    /// To be written as soon as its holder lets go.
    Due,
    /// Queued for the store, or there.
    Writing,
}

#[inline(always)]
pub(crate) fn status(buf: Buf<'_>) -> Status {
    match buf.dirty_marks.get(STATUS) {
        0 => Status::Clean,
        1 => Status::Delayed,
        2 => Status::Due,
        _ => Status::Writing,
    }
}

fn set_status(buf: Buf<'_>, status: Status) {
    buf.dirty_marks.set(STATUS, status as u8);
}

/// Whether its last write failed: V6's `B_ERROR`.
pub(crate) fn has_failed(buf: Buf<'_>) -> bool {
    buf.dirty_marks.has(FAILED)
}

/// Whether a FUA write has changed it, so that it is clean only once it is durable.
pub(crate) fn needs_fua(buf: Buf<'_>) -> bool {
    buf.dirty_marks.has(FUA)
}

/// Why a buffer that is not delayed is being written.
pub(crate) fn cause(buf: Buf<'_>) -> Cause {
    match buf.dirty_marks.get(CAUSE) {
        0 => Cause::Evict,
        1 => Cause::Age,
        2 => Cause::Pressure,
        3 => Cause::Flush,
        _ => Cause::Mode,
    }
}

/// How long a dirty buffer had been so at `time_ms`; negative if it was not yet.
pub(crate) fn age_at(buf: Buf<'_>, time_ms: u64) -> i64 {
    ((time_ms as u32).wrapping_sub(buf.dirty_stamp.get()) as i32).into()
}

/// When a clean buffer's data went to the store.
pub(crate) fn written_in(buf: Buf<'_>) -> Epoch {
    Epoch(buf.dirty_stamp.get())
}

/// Notes that a clean buffer has nothing that the store could still lose.
pub(crate) fn mark_durable(buf: Buf<'_>) {
    buf.dirty_stamp.set(Epoch::NEVER.0);
}

/// Notes that the write of a due buffer has been queued.
pub(crate) fn write_started(buf: Buf<'_>) {
    set_status(buf, Status::Writing);
}

fn links(bufs: &impl Headers) -> impl Links<'_> {
    |index| Some(&bufs.get(BufId(index))?.header.dirty_link)
}

fn buffers(list: List, bufs: &impl Headers) -> impl Iterator<Item = Buf<'_>> {
    let ids = list.iter(links(bufs));
    ids.map_while(|index| bufs.get(BufId(index)))
}

#[derive(Default)]
pub(crate) struct Dirty {
    count: u32,
    failed: u32,
    fua: u32,
    partial: u32,
    /// The delayed ones that have not failed, in the order they became dirty.
    delayed: List,
    /// The delayed ones that have: first those that a flush owes, then in the order they failed.
    retries: List,
}

impl Dirty {
    /// All of them, delayed or not.
    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    /// Those whose last write failed, delayed or not.
    pub(crate) fn failed(&self) -> u32 {
        self.failed
    }

    /// Those that became dirty only in part.
    pub(crate) fn partial(&self) -> u32 {
        self.partial
    }

    /// Those that are delayed and have not failed.
    pub(crate) fn delayed(&self) -> u32 {
        self.delayed.len()
    }

    /// Those buffers, oldest first.
    pub(crate) fn by_age<'a>(&self, bufs: &'a impl Headers) -> impl Iterator<Item = Buf<'a>> {
        buffers(self.delayed, bufs)
    }

    /// Those that are delayed and have failed.
    pub(crate) fn retries(&self) -> u32 {
        self.retries.len()
    }

    /// Those buffers, in the order to try them.
    pub(crate) fn by_failure<'a>(&self, bufs: &'a impl Headers) -> impl Iterator<Item = Buf<'a>> {
        buffers(self.retries, bufs)
    }

    /// Takes in a buffer that has just become dirty, as a delayed one.
    #[inline(always)]
    pub(crate) fn insert(&mut self, bufs: &impl Headers, buf: Buf<'_>, partial: bool, now_ms: u64) {
        let marks = Status::Delayed as u8 | if partial { PARTIAL } else { 0 };
        buf.dirty_marks.set(STATUS | PARTIAL, marks);
        self.partial += u32::from(partial);
        buf.dirty_stamp.set(now_ms as u32);
        self.count += 1;
        self.delayed.append(buf.id.0, &buf.dirty_link, links(bufs));
    }

    /// Marks a buffer that a FUA write holds.
    pub(crate) fn require_fua(&mut self, buf: Buf<'_>) {
        self.fua += u32::from(!needs_fua(buf));
        buf.dirty_marks.set(FUA, 1);
    }

    pub(crate) fn any_needs_fua(&self) -> bool {
        self.fua > 0
    }

    /// Has `new` take the place of `old`, dirty or not.
    pub(crate) fn relocate(&mut self, bufs: &impl Headers, old: Buf<'_>, new: Buf<'_>) {
        if status(old) == Status::Delayed {
            self.list_of(old)
                .replace(&old.dirty_link, new.id.0, links(bufs));
        }
        new.dirty_stamp.set(old.dirty_stamp.get());
        old.dirty_marks.move_to(&new.dirty_marks);
    }

    /// Makes a buffer due, which must be delayed.
    #[inline(always)]
    pub(crate) fn make_due(&mut self, bufs: &impl Headers, buf: Buf<'_>, cause: Cause) {
        self.list_of(buf).remove(&buf.dirty_link, links(bufs));
        let marks = Status::Due as u8 | ((cause as u8) << CAUSE.trailing_zeros());
        buf.dirty_marks.set(STATUS | CAUSE, marks);
    }

    /// Lets go of a buffer whose last dirty sector has been written, or dropped, in `epoch`.
    #[inline(always)]
    pub(crate) fn remove(&mut self, bufs: &impl Headers, buf: Buf<'_>, epoch: Epoch) {
        if status(buf) == Status::Delayed {
            self.list_of(buf).remove(&buf.dirty_link, links(bufs));
        }
        decrement(&mut self.count, "the count of dirty buffers");
        if buf.dirty_marks.has(FAILED | FUA | PARTIAL) {
            self.uncount_marks(buf);
        }
        buf.dirty_marks.set(u8::MAX, 0);
        buf.dirty_stamp.set(epoch.0);
    }

    fn uncount_marks(&mut self, buf: Buf<'_>) {
        if has_failed(buf) {
            decrement(&mut self.failed, "the count of failed buffers");
        }
        if needs_fua(buf) {
            decrement(&mut self.fua, "the count of FUA buffers");
        }
        if buf.dirty_marks.has(PARTIAL) {
            decrement(&mut self.partial, "the count of partly dirty buffers");
        }
    }

    /// Keeps a buffer that the store refused, for another try, which is the first if it is `owed`.
    pub(crate) fn write_failed(&mut self, bufs: &impl Headers, buf: Buf<'_>, owed: bool) {
        self.failed += u32::from(!has_failed(buf));
        buf.dirty_marks.set(FAILED, 1);
        set_status(buf, Status::Delayed);
        if owed {
            self.retries.push_front(buf.id.0, links(bufs));
        } else {
            self.retries.push_back(buf.id.0, links(bufs));
        }
    }

    fn list_of(&mut self, buf: Buf<'_>) -> &mut List {
        if has_failed(buf) {
            &mut self.retries
        } else {
            &mut self.delayed
        }
    }

    /// Whether the lists have exactly the delayed buffers, of which `tally` counts those that have
    /// failed or not.
    #[cfg(feature = "audit")]
    pub(crate) fn is_sound(&self, bufs: &impl Headers, tally: impl Fn(bool) -> u32) -> bool {
        let lists = [(self.delayed, false), (self.retries, true)];
        lists.into_iter().all(|(list, failed)| {
            let belongs = |buf| status(buf) == Status::Delayed && has_failed(buf) == failed;
            let is_here = |index| bufs.get(BufId(index)).is_some_and(belongs);
            list.len() == tally(failed) && list.is_all(links(bufs), is_here)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{super::buffer::header::TestTable, *};

    #[test]
    fn a_failed_buffer_is_delayed_again_and_keeps_its_age() {
        let (bufs, mut dirty) = (TestTable::new(1), Dirty::default());
        let buf = bufs.buf(0);
        dirty.insert(&bufs, buf, false, u64::from(u32::MAX));
        dirty.make_due(&bufs, buf, Cause::Flush);
        assert_eq!((status(buf), cause(buf)), (Status::Due, Cause::Flush));
        dirty.write_failed(&bufs, buf, false);
        assert_eq!((dirty.retries(), age_at(buf, 1 << 32)), (1, 1));
    }
}
