// SPDX-License-Identifier: GPL-2.0

//! A buffer's state word: who is using it, and which of its sectors are valid and dirty.
//!
//! It is one word so that a hit can test all of it and take its hold in one step.
//!
//! | in use by | readers may hold | a writer may hold | I/O may start |
//! |-----------|------------------|-------------------|---------------|
//! | nobody    | yes              | yes               | yes           |
//! | readers   | yes              | no                | yes           |
//! | I/O       | yes              | no                | no            |
//! | its orphan| yes              | yes               | no            |
//! | a writer  | no               | no                | no            |
//!
//! Readers and I/O can overlap because readers take only valid sectors, which a read from the store
//! leaves alone.

use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::base::{
    atomic::AtomicU64,
    limits::{MAX_PAYERS, ROUNDS},
    ops::Payer,
    units::Mask,
};

const DIRTY_SHIFT: u32 = 16;
const READER: u64 = 1 << 32;
const READERS: u64 = 0x3ff * READER;
/// The round of `bflush` that it became dirty in.
const ROUND_SHIFT: u32 = 42;
const ROUND: u64 = (ROUNDS as u64 - 1) << ROUND_SHIFT;
const WRITER: u64 = 1 << 48;
/// Its missing sectors are on their way from the store.
const FILLING: u64 = 1 << 49;
/// Its dirty sectors are on their way to the store.
const CLEANING: u64 = 1 << 50;
/// The locked side must hear of every release, and lock-free holders must stay away.
const WANTED: u64 = 1 << 51;
/// Read ahead, and not asked for yet.
const AHEAD: u64 = 1 << 52;

/// Its block has moved to another buffer.
const ORPHAN: u64 = 1 << 53;
/// The buffer that had its block before is still being written.
const SHADOWED: u64 = 1 << 54;
/// Its use calls for more read-ahead, so a reader must take the lock.
const TRIGGER: u64 = 1 << 55;
/// S3-FIFO's count of uses, up to 3.
const USE: u64 = 1 << 56;
const USES: u64 = 3 * USE;
/// Who made it dirty or, while it is clean, who had it read.
const PAYER_SHIFT: u32 = 58;
const PAYER: u64 = (MAX_PAYERS as u64 - 1) << PAYER_SHIFT;

const NO_IO: u64 = WRITER | FILLING | CLEANING | SHADOWED;
const BUSY: u64 = NO_IO | READERS;

/// Access to some adjacent sectors of a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Access {
    pub(crate) write: bool,
    pub(crate) sectors: Mask,
}

impl Access {
    pub(crate) fn read(sectors: Mask) -> Self {
        Self {
            write: false,
            sectors,
        }
    }
}

/// The value of a state word at one moment.
#[derive(Clone, Copy)]
pub(crate) struct State(u64);

impl State {
    fn any(self, bits: u64) -> bool {
        self.0 & bits != 0
    }

    pub(crate) fn valid(self) -> Mask {
        Mask(self.0 as u16)
    }

    pub(crate) fn dirty(self) -> Mask {
        Mask((self.0 >> DIRTY_SHIFT) as u16)
    }

    pub(crate) fn is_dirty(self) -> bool {
        !self.dirty().is_empty()
    }

    pub(crate) fn is_busy(self) -> bool {
        self.any(BUSY)
    }

    pub(crate) fn is_filling(self) -> bool {
        self.any(FILLING)
    }

    pub(crate) fn is_cleaning(self) -> bool {
        self.any(CLEANING)
    }

    /// Whether it is kept from its waiters by a write to the store. Readers may then pass them:
    /// that delays nobody, however long the store takes.
    pub(crate) fn awaits_store(self) -> bool {
        self.any(CLEANING | SHADOWED)
    }

    pub(crate) fn is_orphan(self) -> bool {
        self.any(ORPHAN)
    }

    pub(crate) fn is_wanted(self) -> bool {
        self.any(WANTED)
    }

    pub(crate) fn has_most_uses(self) -> bool {
        self.0 & USES == USES
    }

    pub(crate) fn is_ahead(self) -> bool {
        self.any(AHEAD)
    }

    pub(crate) fn payer(self) -> Payer {
        Payer((self.0 >> PAYER_SHIFT) as u8)
    }

    pub(crate) fn round(self) -> u8 {
        ((self.0 & ROUND) >> ROUND_SHIFT) as u8
    }

    /// Whether it has the same sectors valid and dirty as `other`, and the same payer.
    pub(crate) fn is_like(self, other: Self) -> bool {
        (self.0 ^ other.0) & (0xffff_ffff | PAYER) == 0
    }

    fn with_masks(self, valid: Mask, dirty: Mask) -> u64 {
        (self.0 & !0xffff_ffff) | u64::from(valid.0) | (u64::from(dirty.0) << DIRTY_SHIFT)
    }

    /// The state with one more holder, if that is allowed.
    #[inline(always)]
    fn held(self, access: Access) -> Option<u64> {
        if access.write {
            (!self.any(BUSY & !SHADOWED)).then_some(self.0 | WRITER)
        } else {
            // Readers are bounded by the lanes and request slots, below the field's limit.
            (!self.any(WRITER) && self.valid().covers(access.sectors)).then_some(self.0 + READER)
        }
    }
}

/// The word itself. All but `get`, `try_hit`, `release`, `take_ahead` and `add_use` need the cache's lock.
#[derive(Default)]
pub(crate) struct StateWord(AtomicU64);

impl StateWord {
    pub(crate) fn get(&self) -> State {
        State(self.0.load(Acquire))
    }

    /// Applies `change` unless it gives `None`, and returns the state before it.
    #[inline(always)]
    fn try_change(&self, change: impl Fn(State) -> Option<u64>) -> Option<State> {
        // Not `fetch_update`, which the kernel's build would not inline.
        let mut before = self.get();
        while let Err(now) = self
            .0
            .compare_exchange(before.0, change(before)?, AcqRel, Acquire)
        {
            before = State(now);
        }
        Some(before)
    }

    #[inline(always)]
    fn change(&self, change: impl Fn(State) -> u64) -> State {
        let before = self.try_change(|state| Some(change(state)));
        before.unwrap_or(State(0))
    }

    /// Takes a hold that needs no list to change: a read of valid sectors, or a write to a buffer
    /// that is dirty already. An unassigned buffer is neither. Returns the state before.
    #[inline(always)]
    pub(crate) fn try_hit(&self, access: Access) -> Option<State> {
        self.try_change(|state| {
            let plain = if access.write {
                !state.any(WANTED) && state.is_dirty()
            } else {
                !state.any(WANTED | TRIGGER) || (state.awaits_store() && !state.is_orphan())
            };
            state.held(access).filter(|_| plain)
        })
    }

    #[inline(always)]
    pub(crate) fn try_hold(&self, access: Access) -> bool {
        self.try_change(|state| state.held(access)).is_some()
    }

    /// Ends a hold. A writer's sectors become valid and dirty. Returns the state before.
    #[inline(always)]
    pub(crate) fn release(&self, access: Access) -> State {
        if !access.write {
            return State(self.0.fetch_sub(READER, AcqRel));
        }
        let sectors = access.sectors;
        self.change(|s| s.with_masks(s.valid() | sectors, s.dirty() | sectors) & !WRITER)
    }

    /// Empties a clean buffer that nobody is using. Returns the state before.
    #[inline(always)]
    pub(crate) fn try_claim(&self) -> Option<State> {
        self.try_change(|state| (!state.is_busy() && !state.is_dirty()).then_some(0))
    }

    /// Empties a buffer that nobody is using, for a move. Returns the state before.
    pub(crate) fn try_vacate(&self) -> Option<State> {
        self.try_change(|state| (!state.is_busy()).then_some(0))
    }

    /// Gives an empty buffer the state that another has vacated.
    pub(crate) fn restore(&self, state: State) {
        self.change(|_| state.0);
    }

    pub(crate) fn set_orphan(&self) {
        self.0.fetch_or(ORPHAN | WANTED, AcqRel);
    }

    /// Forgets what an orphan failed to write.
    pub(crate) fn empty_orphan(&self) {
        self.change(|state| state.with_masks(Mask::NONE, Mask::NONE));
    }

    /// Gives an empty buffer the sectors of an `orphan`, and a writer's hold.
    pub(crate) fn start_shadowed(&self, orphan: State) {
        self.change(|empty| empty.with_masks(orphan.valid(), orphan.dirty()) | WRITER | SHADOWED);
    }

    pub(crate) fn clear_shadowed(&self) {
        self.take(SHADOWED);
    }

    /// Makes `sectors` invalid in a buffer that nobody is using, sparing dirty ones unless
    /// `dirty_too`. Returns the state before.
    pub(crate) fn try_invalidate(&self, sectors: Mask, dirty_too: bool) -> Option<State> {
        self.try_change(|s| {
            let gone = if dirty_too {
                sectors
            } else {
                sectors - s.dirty()
            };
            (!s.is_busy()).then_some(s.with_masks(s.valid() - gone, s.dirty() - gone))
        })
    }

    #[inline(always)]
    pub(crate) fn try_start_filling(&self, ahead: bool) -> bool {
        let bits = if ahead { FILLING | AHEAD } else { FILLING };
        self.try_change(|state| (!state.any(NO_IO)).then_some(state.0 | bits))
            .is_some()
    }

    #[inline(always)]
    pub(crate) fn try_start_cleaning(&self) -> bool {
        self.try_change(|state| (!state.any(NO_IO)).then_some(state.0 | CLEANING))
            .is_some()
    }

    /// Records that `sectors` are now the same here and on the store, and ends the I/O if `last`.
    #[inline(always)]
    pub(crate) fn mark_synced(&self, sectors: Mask, last: bool) {
        let ended = if last { FILLING | CLEANING } else { 0 };
        self.change(|s| s.with_masks(s.valid() | sectors, s.dirty() - sectors) & !ended);
    }

    /// Makes valid and dirty the sectors that a writer holds. Nobody sees them before its hold ends.
    /// Returns the state before.
    pub(crate) fn dirty_early(&self, sectors: Mask) -> State {
        let both = State(0).with_masks(sectors, sectors);
        State(self.0.fetch_or(both, AcqRel))
    }

    /// Makes every valid sector dirty. Returns the state before.
    pub(crate) fn dirty_all(&self) -> State {
        self.change(|s| s.with_masks(s.valid(), s.valid()))
    }

    #[inline(always)]
    fn set_field(&self, field: u64, value: u8) {
        let bits = (u64::from(value) << field.trailing_zeros()) & field;
        if self.get().0 & field != bits {
            self.change(|state| (state.0 & !field) | bits);
        }
    }

    #[inline(always)]
    pub(crate) fn set_payer(&self, payer: Payer) {
        self.set_field(PAYER, payer.0);
    }

    #[inline(always)]
    pub(crate) fn set_round(&self, round: u8) {
        self.set_field(ROUND, round);
    }

    pub(crate) fn set_wanted(&self) {
        if !self.get().is_wanted() {
            self.0.fetch_or(WANTED, AcqRel);
        }
    }

    pub(crate) fn clear_wanted(&self) {
        self.take(WANTED);
    }

    /// Clears the read-ahead mark, and says whether it was set.
    pub(crate) fn take_ahead(&self) -> bool {
        self.take(AHEAD)
    }

    pub(crate) fn set_trigger(&self) {
        self.0.fetch_or(TRIGGER, AcqRel);
    }

    pub(crate) fn take_trigger(&self) -> bool {
        self.take(TRIGGER)
    }

    pub(crate) fn add_use(&self) {
        self.try_change(|state| (!state.has_most_uses()).then_some(state.0 + USE));
    }

    /// Takes up to `most` uses off the count, and says whether there was one.
    pub(crate) fn take_uses(&self, most: u32) -> bool {
        let less = |state: State| state.0 - (state.0 & USES).min(u64::from(most.min(3)) * USE);
        self.try_change(|state| state.any(USES).then(|| less(state)))
            .is_some()
    }

    /// Writes some sectors, for the parts' own tests.
    #[cfg(test)]
    pub(crate) fn test_write(&self, sectors: u16) {
        let (write, sectors) = (true, Mask(sectors));
        self.release(Access { write, sectors });
    }

    #[inline(always)]
    fn take(&self, bit: u64) -> bool {
        self.try_change(|state| state.any(bit).then_some(state.0 & !bit))
            .is_some()
    }
}
