// SPDX-License-Identifier: GPL-2.0

//! A device: the way in for requests, for the store's answers, and for its two threads.

use core::sync::atomic::Ordering::Relaxed;

use super::{
    atomic::AtomicBool,
    copy::Holds,
    curve::Curve,
    mailbox::{Mailbox, Tagged},
    member::{Locked, Member},
    request::{Request, Turn},
    stats::Counters,
    strategy::Errand,
    units::Seat,
    Bio, Cache, Daemons, Errno, Estimate, Extent, Flags, Health, Lock, Loss, Mode, NoMemory, Op,
    Outcome, Platform, Rewrite, Settings, Stat, Store, Tag,
};

/// The largest capacity, in sectors: that of a file of 2^63 bytes.
const MAX_SECTORS: u64 = 1 << 54;

/// One device's use of a cache.
///
/// Before it is dropped, an [`Op::Abandon`] must have ended and the device must be idle.
pub struct Device<P: Platform> {
    cache: P::Shared<Cache<P>>,
    seat: Seat,
    sectors: u64,
    daemons: P::Daemons,
    /// A write needs nothing more than its copy, so it may take the hit path.
    delays_writes: AtomicBool,
    mailbox: Mailbox,
}

fn delays_writes(settings: &Settings) -> bool {
    settings.mode == Mode::WriteBack && !settings.powering_down
}

impl<P: Platform> Device<P> {
    /// Joins a cache. Gives `None` if it has no room for another device.
    pub fn attach(
        cache: P::Shared<Cache<P>>,
        sectors: u64,
        settings: Settings,
        daemons: P::Daemons,
    ) -> Result<Option<Self>, NoMemory> {
        let sectors = sectors.min(MAX_SECTORS);
        let whole = Extent {
            start: 0,
            end: sectors,
        };
        let mut member = Some(Member::new(whole, settings, daemons.clone())?);
        Ok(cache.seat(&mut member).map(|seat| Self {
            cache,
            seat,
            sectors,
            daemons,
            delays_writes: AtomicBool::new(delays_writes(&settings)),
            mailbox: Mailbox::new(),
        }))
    }

    /// Runs an operation under the cache's lock. The seat is this device's for as long as it lives.
    fn with<R: Default>(&self, operation: impl FnOnce(&mut Locked<'_, P>) -> R) -> R {
        self.cache
            .core
            .lock()
            .with(self.seat, operation)
            .unwrap_or_default()
    }

    /// Starts a request, and ends it too unless it has to wait. Never sleeps or allocates.
    ///
    /// It may give `store` one eager transfer.
    pub fn submit(&self, mut bio: P::Bio, store: &impl Store<P>) {
        let extent = bio.extent();
        if !extent.is_empty() && extent.end > self.sectors {
            return bio.end(Err(Errno::IO));
        }
        let lane = self.cache.lanes.mine();
        if !self.may_hit(&bio) {
            self.cache.apply_earlier_hits(lane);
        } else if self.cache.hit(lane, self.seat, &self.daemons, &mut bio) {
            return bio.end(Ok(()));
        }
        self.miss(bio, store);
    }

    /// Apart, so that a hit does not pay for its stack frame.
    #[inline(never)]
    fn miss(&self, bio: P::Bio, store: &impl Store<P>) {
        let (op, extent) = (bio.op(), bio.extent());
        let mut eager = None;
        self.run(
            |cache, _| cache.receive(bio),
            |cache| {
                if op == Op::Read && store.takes_eager_reads() {
                    eager = cache.eager_read(extent);
                }
            },
        );
        if let Some((tag, transfer)) = eager {
            store.transfer(tag, &transfer);
        }
    }

    fn may_hit(&self, bio: &P::Bio) -> bool {
        let Flags {
            preflush,
            fua,
            postflush,
            swap,
        } = bio.flags();
        !(preflush || fua || postflush || swap)
            && match bio.op() {
                Op::Read => true,
                Op::Write => self.delays_writes.load(Relaxed),
                _ => false,
            }
    }

    /// Runs the request that `pick` gives, until it ends or waits. If it waits, `parked` is called
    /// before the worker hears of it.
    fn run(
        &self,
        pick: impl FnOnce(&mut Locked<'_, P>, &mut Holds<P>) -> Option<Request<P>>,
        mut parked: impl FnMut(&mut Locked<'_, P>),
    ) {
        // A request is large, so it stays here from turn to turn.
        let (mut running, mut holds) = (None, Holds::new());
        let mut advance = |cache: &mut Locked<'_, P>, running: &mut Option<_>, holds: &mut _| {
            let turn = cache.advance(running.as_mut()?, holds);
            if turn == Turn::Waits {
                cache.park(running.take()?);
                parked(cache);
            }
            Some(turn)
        };
        let mut turn = self.with(|cache| {
            running = pick(cache, &mut holds);
            advance(cache, &mut running, &mut holds)
        });
        while let (Some(Turn::Again), Some(request)) = (turn, &mut running) {
            holds.copy(&mut request.bio);
            turn = self.with(|cache| {
                holds.release(cache);
                advance(cache, &mut running, &mut holds)
            });
        }
        if let (Some(Turn::Over), Some(request)) = (turn, running) {
            request.end();
        }
    }

    /// Reports that the store has finished what `tag` stands for. Safe from interrupt context.
    pub fn iodone(&self, tag: Tag, outcome: Outcome) {
        self.mailbox.post(tag, outcome);
        self.daemons.wake_worker();
    }

    /// The worker: carries on with whatever has stopped waiting, until nothing has.
    pub fn work(&self, store: &impl Store<P>) {
        while self.work_once(store) {
            P::relax();
        }
    }

    /// One round of [`Device::work`]. Returns whether another is needed.
    pub fn work_once(&self, store: &impl Store<P>) -> bool {
        self.mailbox.collect(|tagged, outcome| {
            self.with(|cache| {
                cache.dev.working = true;
                cache.iodone(tagged, outcome);
            });
        });
        let Some((errands, ready, backlog)) = self.with(|cache| {
            cache.dev.working = cache.has_work();
            let ready = !cache.dev.waiters.ready.is_empty();
            let backlog = cache.can_take_backlog();
            cache
                .dev
                .working
                .then(|| (cache.next_errands(), ready, backlog))
        }) else {
            return false;
        };
        for errand in errands.into_iter().flatten() {
            match errand {
                Errand::Transfer(tag, transfer) => store.transfer(tag, &transfer),
                Errand::Flush => store.flush(Tagged::Flush.into()),
                Errand::Forward(request) => {
                    // Only this thread collects the answer, so the request is back in time.
                    store.forward(Tagged::Forward(request.id).into(), &request.bio);
                    self.with(|cache| cache.park(request));
                }
            }
        }
        if ready {
            self.run(|cache, holds| cache.next_ready(holds), |_| ());
        }
        if backlog {
            self.run(|cache, _| cache.next_from_backlog(), |_| ());
        }
        true
    }

    /// One run of the `bdflush` daemon. Returns how many milliseconds it may sleep.
    pub fn bdflush(&self) -> u32 {
        self.with(|cache| cache.bdflush())
    }

    /// The cache that it uses.
    pub fn cache(&self) -> &P::Shared<Cache<P>> {
        &self.cache
    }

    /// Its settings.
    pub fn settings(&self) -> Settings {
        self.with(|cache| cache.dev.settings)
    }

    /// Changes its settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        self.cache.apply_all_hits();
        self.with(|cache| {
            change(&mut cache.dev.settings);
            self.delays_writes
                .store(delays_writes(&cache.dev.settings), Relaxed);
        });
    }

    /// The exact value of a counter or gauge.
    pub fn stat(&self, stat: Stat) -> u64 {
        self.cache.apply_all_hits();
        self.with(|cache| cache.stat(stat))
    }

    /// Zeroes the counters and the curve.
    pub fn reset_stats(&self) {
        self.cache.apply_all_hits();
        self.with(|cache| {
            cache.dev.counters = Counters::default();
            cache.dev.curve.iter_mut().for_each(Curve::reset);
        });
    }

    /// Starts afresh, or stops, estimating the hit ratio around the cache's present size.
    pub fn set_advising(&self, on: bool) -> Result<(), NoMemory> {
        let mut curve = on.then(|| Curve::new(self.cache.nbuf())).transpose()?;
        self.cache.apply_all_hits();
        self.with(|cache| core::mem::swap(&mut cache.dev.curve, &mut curve));
        Ok(())
    }

    /// The estimate so far, if it is advising.
    pub fn curve(&self) -> Option<Estimate> {
        self.cache.apply_all_hits();
        self.with(|cache| Some(cache.dev.curve.as_ref()?.estimate()))
    }

    /// Whether the store has all of its data.
    pub fn health(&self) -> Health {
        self.with(|cache| Some(cache.health()))
            .unwrap_or(Health::Clean)
    }

    /// The dirty data that has been discarded or abandoned since the last call.
    pub fn take_loss(&self) -> Loss {
        self.with(|cache| core::mem::take(&mut cache.dev.forgotten))
    }

    /// Starts nothing more at the store. Requests that need it wait.
    pub fn pause_store(&self) {
        self.with(|cache| cache.dev.paused = true);
    }

    /// Whether the store has answered all that it was asked.
    pub fn is_store_idle(&self) -> bool {
        self.with(|cache| cache.is_store_idle())
    }

    /// Says that another store, with the same data, has taken the place of one that is paused and
    /// idle. What the old one never flushed is written again.
    pub fn store_replaced(&self) -> Rewrite {
        let (mut next, mut rewrite) = (0, Rewrite::default());
        while self.with(|cache| cache.rewrite_some(&mut next, &mut rewrite)) {
            P::relax();
        }
        self.daemons.wake_bdflush();
        rewrite
    }

    /// Undoes [`Device::pause_store`].
    pub fn resume_store(&self) {
        self.with(|cache| cache.dev.paused = false);
    }

    /// Whether it has neither a request nor I/O in progress.
    pub fn is_idle(&self) -> bool {
        self.with(|cache| cache.is_idle())
    }
}

impl<P: Platform> Drop for Device<P> {
    fn drop(&mut self) {
        // The next device in this seat must not inherit hits.
        self.cache.apply_all_hits();
        if self
            .cache
            .unseat(self.seat)
            .is_some_and(|member| member.failing)
        {
            self.daemons.set_failing(false);
        }
    }
}
