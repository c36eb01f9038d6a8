// SPDX-License-Identifier: GPL-2.0

//! A device: the way in for requests, for the store's answers, and for its two threads.

use core::sync::atomic::Ordering::Relaxed;

use super::{
    base::{atomic::AtomicBool, units::DevId},
    bio::{Command, DevState, Locked},
    parts::{
        curve::Curve,
        mailbox::{Mailbox, Tagged},
    },
    request::{Holds, Parked, Request, Turn},
    Bio, Block, Cache, Daemons, Errno, Estimate, Extent, Flags, Health, Lock, Loss, Mode, NoMemory,
    Op, Outcome, Platform, Rewrite, Settings, Stat, Store, Tag,
};

/// The largest capacity, in sectors: that of a file of 2^63 bytes.
const MAX_SECTORS: u64 = 1 << 54;

/// One device's use of a cache.
///
/// Before it is dropped, an [`Op::Abandon`] must have ended and the device must be idle.
pub struct Device<P: Platform> {
    cache: P::Shared<Cache<P>>,
    id: DevId,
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
        let dev = DevState::new(cache.block_size(), whole, settings, daemons.clone())?;
        let id = cache.attach(&mut Some(dev), &mut Some(Parked::new()?));
        Ok(id.map(|id| Self {
            cache,
            id,
            sectors,
            daemons,
            delays_writes: AtomicBool::new(delays_writes(&settings)),
            mailbox: Mailbox::new(),
        }))
    }

    /// Takes the cache's lock, runs an operation, and then runs the scheduler.
    #[inline(always)]
    fn run_and_schedule<R: Default>(
        &self,
        operation: impl FnOnce(&mut Locked<'_, P>, &mut Parked<P>) -> R,
    ) -> R {
        let mut core = self.cache.core.lock();
        // The id is this device's for as long as it lives.
        let Some((mut cache, parked)) = core.view(self.id) else {
            return R::default();
        };
        let result = operation(&mut cache, parked);
        cache.schedule();
        result
    }

    /// Takes the cache's lock to look at something.
    fn inspect<R: Default>(&self, look: impl FnOnce(&Locked<'_, P>) -> R) -> R {
        let mut core = self.cache.core.lock();
        core.view(self.id)
            .map_or_else(R::default, |(cache, _)| look(&cache))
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
        } else if self.cache.hit(lane, self.id, &self.daemons, &mut bio) {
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
            |cache, _, _| {
                cache
                    .admit(bio)
                    .map(|admitted| Request::new(cache, admitted))
            },
            |cache| {
                if op == Op::Read && store.takes_eager_reads() {
                    eager = cache.eager_read(extent);
                }
            },
        );
        if let Some(Command::Transfer(tag, transfer)) = eager {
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

    /// Runs the request that `pick` gives, until it ends or waits. If it waits, `on_wait` is called
    /// before the worker hears of it.
    fn run(
        &self,
        pick: impl FnOnce(&mut Locked<'_, P>, &mut Parked<P>, &mut Holds<P>) -> Option<Request<P>>,
        mut on_wait: impl FnMut(&mut Locked<'_, P>),
    ) {
        // A request is large, so it stays here from turn to turn.
        let (mut running, mut holds) = (None, Holds::new());
        let mut advance = |cache: &mut Locked<'_, P>,
                           parked: &mut Parked<P>,
                           running: &mut Option<Request<P>>,
                           holds: &mut _| {
            let turn = running.as_mut()?.advance(cache, holds);
            if turn == Turn::Waits {
                parked.put(running.take()?);
                on_wait(cache);
            }
            Some(turn)
        };
        let mut turn = self.run_and_schedule(|cache, parked| {
            running = pick(cache, parked, &mut holds);
            advance(cache, parked, &mut running, &mut holds)
        });
        while let (Some(Turn::Again), Some(request)) = (turn, &mut running) {
            holds.copy(request);
            turn = self.run_and_schedule(|cache, parked| {
                running
                    .iter()
                    .for_each(|request| holds.release(cache, request));
                advance(cache, parked, &mut running, &mut holds)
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
        self.mailbox
            .collect(|tagged, outcome| self.answered(tagged, outcome));
        let Some((commands, ready, backlog)) = self.run_and_schedule(|cache, _| {
            let (ready, backlog) = (cache.any_ready(), cache.can_take_backlog());
            let goes_on = cache.worker_goes_on();
            goes_on.then(|| (cache.next_commands(), ready, backlog))
        }) else {
            return false;
        };
        for command in commands.into_iter().flatten() {
            self.issue(command, store);
        }
        if ready {
            self.run(Self::next_ready, |_| ());
        }
        if backlog {
            self.run(
                |cache, _, _| {
                    cache
                        .take_backlog()
                        .map(|admitted| Request::new(cache, admitted))
                },
                |_| (),
            );
        }
        true
    }

    /// Takes the first ready request, with the hold that it was handed, if any.
    fn next_ready(
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        holds: &mut Holds<P>,
    ) -> Option<Request<P>> {
        let (id, wake) = cache.next_ready()?;
        parked.get(id)?.resume(cache, wake, holds);
        parked.take(id)
    }

    fn issue(&self, command: Command<P>, store: &impl Store<P>) {
        match command {
            Command::Transfer(tag, transfer) => store.transfer(tag, &transfer),
            Command::Flush => store.flush(Tagged::Flush.into()),
            Command::Forward(id) => {
                // Only this thread collects the answer, so the request is back in time.
                if let Some(request) = self.run_and_schedule(|_, parked| parked.take(id)) {
                    let tag = Tagged::Forward(request.id()).into();
                    store.forward(tag, request.bio(), request.to_forward());
                    self.run_and_schedule(|_, parked| parked.put(request));
                }
            }
        }
    }

    /// Acts on one of the store's answers.
    fn answered(&self, tagged: Tagged, outcome: Outcome) {
        self.run_and_schedule(|cache, parked| {
            cache.worker_runs();
            match tagged {
                Tagged::Transfer(index) => cache.transfer_done(index, outcome),
                Tagged::Flush => cache.flush_done(outcome),
                Tagged::Forward(id) => {
                    if let Some(request) = parked.get(id) {
                        request.forwarded(cache, outcome);
                    }
                }
            }
        });
    }

    /// One run of the `bdflush` daemon. Returns how many milliseconds it may sleep.
    pub fn bdflush(&self) -> u32 {
        self.run_and_schedule(|cache, _| cache.bdflush())
    }

    /// The cache that it uses.
    pub fn cache(&self) -> &P::Shared<Cache<P>> {
        &self.cache
    }

    /// Its settings.
    pub fn settings(&self) -> Settings {
        self.inspect(|cache| *cache.settings())
    }

    /// Changes its settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| {
            change(cache.settings_mut());
            self.delays_writes
                .store(delays_writes(cache.settings()), Relaxed);
        });
    }

    /// The exact value of a counter or gauge.
    pub fn stat(&self, stat: Stat) -> u64 {
        self.cache.apply_all_hits();
        self.inspect(|cache| cache.stat(stat))
    }

    /// Zeroes the counters and the curve.
    pub fn reset_stats(&self) {
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| cache.reset_stats());
    }

    /// Starts afresh, or stops, estimating the hit ratio around the cache's present size.
    pub fn set_advising(&self, on: bool) -> Result<(), NoMemory> {
        let mut curve = on.then(|| Curve::new(self.cache.nbuf())).transpose()?;
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| cache.swap_curve(&mut curve));
        Ok(())
    }

    /// The estimate so far, if it is advising.
    pub fn curve(&self) -> Option<Estimate> {
        self.cache.apply_all_hits();
        self.inspect(|cache| cache.estimate())
    }

    /// Whether the store has all of its data.
    pub fn health(&self) -> Health {
        self.inspect(|cache| Some(cache.health()))
            .unwrap_or(Health::Clean)
    }

    /// The dirty data that has been discarded or abandoned since the last call.
    pub fn take_loss(&self) -> Loss {
        self.run_and_schedule(|cache, _| cache.take_loss())
    }

    /// Starts nothing more at the store. Requests that need it wait.
    pub fn pause_store(&self) {
        self.run_and_schedule(|cache, _| cache.set_paused(true));
    }

    /// Whether the store has answered all that it was asked.
    pub fn is_store_idle(&self) -> bool {
        self.inspect(|cache| cache.is_store_idle())
    }

    /// Says that another store, with the same data, has taken the place of one that is paused and
    /// idle. What the old one never flushed is written again.
    pub fn store_replaced(&self) -> Rewrite {
        let (mut next, mut rewrite) = (Block(0), Rewrite::default());
        while self.run_and_schedule(|cache, _| cache.rewrite_some(&mut next, &mut rewrite)) {
            P::relax();
        }
        self.daemons.wake_bdflush();
        rewrite
    }

    /// Undoes [`Device::pause_store`].
    pub fn resume_store(&self) {
        self.run_and_schedule(|cache, _| cache.set_paused(false));
    }

    /// Whether it has neither a request nor I/O in progress.
    pub fn is_idle(&self) -> bool {
        self.inspect(|cache| cache.is_idle())
    }
}

impl<P: Platform> Drop for Device<P> {
    fn drop(&mut self) {
        // The next device with this id must not inherit hits.
        self.cache.apply_all_hits();
        if self
            .cache
            .detach(self.id)
            .is_some_and(|(dev, _)| dev.is_failing())
        {
            self.daemons.set_failing(false);
        }
    }
}
