// SPDX-License-Identifier: GPL-2.0

//! When a commit or an install is due, and waking the threads that do them.

use super::{
    base::settings::Settings,
    buffer::platform::{Backlog, Daemons, Platform},
    Install, Lack, Log, LogState,
};

const AT_ONCE: u64 = 0;
const NEVER: u64 = u64::MAX;
/// How long a thread sleeps at most. What falls due later than that needs no wake-up.
const LONGEST_SLEEP_MS: u64 = 5000;
const RETRY_MS: u64 = 500;

/// What the log knows of one of its threads.
#[derive(Default)]
pub(super) struct Sleeper {
    /// When it will next look for work of its own accord.
    looks_ms: u64,
    /// When it may try again what has failed.
    retries_ms: u64,
}

impl Sleeper {
    /// Succeeds if its work is due, and else gives the time for which it is to sleep.
    pub(super) fn check(&mut self, due_ms: u64, now_ms: u64) -> Result<(), u32> {
        if due_ms <= now_ms {
            self.looks_ms = AT_ONCE;
            return Ok(());
        }
        self.looks_ms = due_ms.min(now_ms + LONGEST_SLEEP_MS);
        Err((self.looks_ms - now_ms) as u32)
    }

    pub(super) fn back_off(&mut self, now_ms: u64) {
        self.retries_ms = now_ms + RETRY_MS;
    }

    /// Whether it must be woken for work that is due then.
    fn is_late_for(&mut self, due_ms: u64) -> bool {
        let late = due_ms < self.looks_ms;
        if late {
            self.looks_ms = AT_ONCE;
        }
        late
    }
}

#[derive(Default)]
pub(super) struct Timing {
    /// 0 unless flushes are deferred.
    commit_ms: u64,
    age_ms: u64,
    /// When the open transaction had its first change, and when the last change came.
    opened_ms: u64,
    changed_ms: u64,
    pub(super) committer: Sleeper,
    pub(super) installer: Sleeper,
}

impl Timing {
    pub(super) fn defers(&self) -> bool {
        self.commit_ms > 0
    }

    pub(super) fn note_change(&mut self, now_ms: u64, first: bool) {
        let now_ms = now_ms.max(AT_ONCE + 1);
        self.changed_ms = now_ms;
        if first {
            self.opened_ms = now_ms;
        }
    }
}

impl<P: Platform> Log<P> {
    /// Takes in a change of settings.
    pub(crate) fn configure(&mut self, settings: &Settings) {
        let timing = &mut self.timing;
        let commit_ms = settings.commit_ms.into();
        let commit_ms = if settings.powering_down { 0 } else { commit_ms };
        // Flushes that were deferred on other terms are not kept waiting any longer.
        if commit_ms != timing.commit_ms {
            timing.opened_ms = AT_ONCE;
        }
        (timing.commit_ms, timing.age_ms) = (commit_ms, settings.age_ms.into());
    }

    /// Has what is committed installed now, unless another change comes first.
    pub(crate) fn hurry_install(&mut self) {
        self.timing.changed_ms = AT_ONCE;
    }

    /// Wakes whoever can go on. Whoever has changed anything calls this last.
    pub(crate) fn schedule(&mut self, daemons: &P::Daemons) {
        if self.timing.committer.is_late_for(self.commit_due_ms()) {
            daemons.wake_committer();
        }
        // Looking for a point to install takes longer than the rest.
        let due_ms = self.install_due_ms();
        if due_ms < self.timing.installer.looks_ms
            && self.begin_install().is_some()
            && self.timing.installer.is_late_for(due_ms)
        {
            daemons.wake_installer();
        }
        if self.turn_of_next().or(self.turn_at_gate()).is_some() {
            daemons.wake_worker();
        }
    }

    pub(super) fn commit_due_ms(&self) -> u64 {
        let timing = &self.timing;
        let awaited = !(self.open_waiters.is_empty() && self.closed_waiters.is_empty());
        let is_full = |bio| self.lack(bio).is_some_and(|lack| lack != Lack::Turn);
        if self.is_committed() || self.closed.image.is_none() {
            NEVER
        } else if awaited {
            AT_ONCE
        } else if self.commit_error.is_some() {
            timing.committer.retries_ms
        } else if self.gate.awaits(self.open.start.sequence)
            || self.next.as_ref().is_some_and(is_full)
            || timing.opened_ms == AT_ONCE
        {
            AT_ONCE
        } else if timing.defers() {
            timing.opened_ms + timing.commit_ms
        } else {
            timing.opened_ms + timing.age_ms
        }
    }

    /// A change lacks space only while the ring is half full, since two transactions fit in the other half.
    fn install_due_ms(&self) -> u64 {
        let (timing, used) = (
            &self.timing,
            self.open.start.position - self.head.tail.position,
        );
        if self.state != LogState::Open || used == 0 {
            NEVER
        } else if self.install_error.is_some() {
            timing.installer.retries_ms
        } else if used >= self.head.geometry.ring() / 2 || timing.changed_ms == AT_ONCE {
            AT_ONCE
        } else if self.is_committed() {
            timing.changed_ms + timing.age_ms
        } else {
            NEVER
        }
    }

    /// The install that is due, or else the milliseconds until the next look.
    pub(crate) fn next_install(&mut self) -> Result<Install, u32> {
        let install = self.begin_install();
        let due_ms = install.map_or(NEVER, |_| self.install_due_ms());
        self.timing.installer.check(due_ms, P::now_ms())?;
        install.ok_or(0)
    }
}
