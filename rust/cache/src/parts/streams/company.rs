// SPDX-License-Identifier: GPL-2.0

//! Whether streams have the store to themselves.
//!
//! A *stranger* is a miss that is part of no stream, or a write or flush that is open beside a read.
//! Streams have *company* if there has lately been a stranger, and also an *overlap* of unrelated
//! requests. So neither many streams nor a program that makes one request at a time has any.

/// Strangers and overlaps count in the period when they come, and in the next.
const PERIOD_MS: u64 = 5000;
/// More strangers than this are not all the starts of streams, and need no counting.
const CROWD: u32 = 1024;

#[derive(Default)]
pub(crate) struct Company {
    period: u64,
    /// Each is for this period and the last.
    strangers: [u32; 2],
    overlaps: [bool; 2],
    /// The latest read's task, and whether the one before had the same.
    reader: u16,
    same_reader: bool,
}

impl Company {
    /// Forgets what is too old to count, and notes whether a write or flush is open `beside` a read.
    pub(crate) fn look_around(&mut self, now_ms: u64, beside: bool) {
        let period = now_ms / PERIOD_MS;
        for _ in 0..period.wrapping_sub(self.period).min(2) {
            self.strangers = [0, self.strangers[0]];
            self.overlaps = [false, self.overlaps[0]];
        }
        self.period = period;
        if beside {
            self.note_stranger(|| true);
            self.overlaps[0] = true;
        }
    }

    /// Counts a request if it `is_stranger`, and then gives the period for [`Company::forgive`].
    pub(super) fn note_stranger(&mut self, is_stranger: impl FnOnce() -> bool) -> Option<u8> {
        let counts = self.strangers[0] < CROWD && is_stranger();
        self.strangers[0] += u32::from(counts);
        counts.then_some(self.period as u8)
    }

    pub(crate) fn note_reader(&mut self, reader: u16) {
        (self.same_reader, self.reader) = (reader != 0 && reader == self.reader, reader);
    }

    /// Notes that the latest read is open beside an unrelated one.
    pub(super) fn note_overlap(&mut self) {
        self.overlaps[0] |= !self.same_reader;
    }

    /// Takes back a stranger of `period`, which has turned out to be the start of a stream.
    pub(super) fn forgive(&mut self, period: u8) {
        let age = (self.period as u8).wrapping_sub(period);
        if let Some(strangers) = self.strangers.get_mut(usize::from(age)) {
            *strangers = strangers.saturating_sub(1);
        }
    }

    pub(super) fn is_present(&self) -> bool {
        self.strangers != [0; 2] && self.overlaps != [false; 2]
    }
}
