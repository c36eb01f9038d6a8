// SPDX-License-Identifier: GPL-2.0

//! The cgroups that use a device, and the small numbers by which its cache knows them.
//!
//! A buffer remembers who made it dirty, so write-back can be charged long after. But a flush waits
//! for all write-back, so none may be held back for a cgroup's `io.max`. That limit is kept in
//! another way: a group that has one writes around the cache, and so has nothing dirty.
//!
//! The block layer does not say who has a limit. It does mark each bio that has been subject to
//! one. So on a disk that has any, a group counts as limited until one of its bios shows otherwise.
//! `io.cost` and `io.latency` can hold back any group at any time, so under them all are limited.

use kernel::{new_spinlock, prelude::*, sync::SpinLock};

use crate::{
    cache::{Payer, MAX_PAYERS},
    sys::{block::cgroup::Cgroup, system::now_ms, task::context::BhDisabled},
};

/// How long an account is kept after its last use, for the buffers that its requests have yet to
/// reach. If that is not enough, the wrong group is charged for them, or none.
const GRACE_MS: u64 = 10_000;

struct Account {
    cgroup: Cgroup,
    used_ms: u64,
    /// Whether its last read, and its last write, were seen to have no limit.
    unlimited: [bool; 2],
}

/// The first is never used: it would be nobody's.
type Accounts = [Option<Account>; MAX_PAYERS];

pub(crate) struct Payers(Pin<KBox<SpinLock<Accounts>>>);

impl Payers {
    #[inline(never)]
    pub(crate) fn new() -> Result<Self> {
        let accounts = new_spinlock!([const { None }; MAX_PAYERS]);
        KBox::pin_init(accounts, GFP_KERNEL).map(Self)
    }

    fn with_accounts<R>(&self, then: impl FnOnce(&mut Accounts) -> R) -> R {
        // A disk's answers come here in soft interrupts.
        let _bh = BhDisabled::new();
        let mut accounts = self.0.lock();
        then(&mut accounts)
    }

    fn with_account<R>(&self, payer: Payer, then: impl FnOnce(&mut Account) -> R) -> Option<R> {
        self.with_accounts(|all| all.get_mut(usize::from(payer.0))?.as_mut().map(then))
    }

    /// The number of a group, if there is one to spare, and whether it is known to have no limit.
    pub(crate) fn enrol(&self, cgroup: Cgroup, write: bool) -> Option<(Payer, bool)> {
        self.with_accounts(|all| {
            let is_its = |slot: &Option<Account>| slot.as_ref().is_some_and(|a| a.cgroup == cgroup);
            let index = all.iter().position(is_its);
            let index =
                index.or_else(|| Some(1 + all.iter().skip(1).position(Option::is_none)?))?;
            let account = all.get_mut(index)?.get_or_insert(Account {
                cgroup,
                used_ms: 0,
                unlimited: [false; 2],
            });
            account.used_ms = now_ms();
            let [reads, writes] = account.unlimited;
            Some((Payer(index as u8), if write { writes } else { reads }))
        })
    }

    pub(crate) fn cgroup(&self, payer: Payer) -> Option<Cgroup> {
        self.with_account(payer, |account| account.cgroup.clone())
    }

    /// Notes what a bio has shown.
    pub(crate) fn learn(&self, payer: Payer, write: bool, unlimited: bool) {
        self.with_account(payer, |account| {
            let [reads, writes] = &mut account.unlimited;
            *if write { writes } else { reads } = unlimited;
        });
    }

    /// Closes the accounts that have been idle for longer than any buffer has been dirty.
    pub(crate) fn expire(&self, oldest_dirty_ms: impl FnOnce() -> u64) {
        if self.with_accounts(|all| all.iter().all(Option::is_none)) {
            return;
        }
        let before_ms = now_ms().saturating_sub(oldest_dirty_ms().saturating_add(GRACE_MS));
        self.with_accounts(|all| {
            for slot in all {
                slot.take_if(|account| account.used_ms < before_ms);
            }
        });
    }
}
