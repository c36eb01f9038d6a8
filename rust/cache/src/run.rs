// SPDX-License-Identifier: GPL-2.0

//! The three kinds of thread that run requests: submitters, the store's answers, and the worker.
//!
//! The first two do what is short and cannot sleep, so that most requests need no other thread.
//! Whatever they leave, the scheduler wakes the worker for.

use super::{
    base::units::Key,
    bio::{Command, Locked},
    parts::{tags::Tagged, waiters::ReqId},
    request::{Holds, Parked, Turn},
    Bio, Daemons, Device, Errno, Event, Op, Outcome, Platform, Store, Tag,
};

/// The longest request that is finished in an interrupt.
const INTERRUPT_BYTES: u64 = 64 << 10;

/// Where the store's answer arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    /// In a thread of the device's own, or in the submitter before its call has returned. Something
    /// eager can be asked of the store.
    Thread,
    /// In the thread of a driver below. Nothing can be asked of the store, since a request that
    /// blocks after all could be waiting for that very thread.
    Completion,
    /// In a soft interrupt, which must also be brief.
    Interrupt,
}

/// What a thread has of the request that it runs.
struct Running<P: Platform> {
    bio: Option<P::Bio>,
    holds: Holds<P>,
    turn: Turn,
}

impl<P: Platform> Running<P> {
    #[inline(always)]
    fn new(bio: Option<P::Bio>) -> Self {
        Self {
            bio,
            holds: Holds::new(),
            turn: Turn::Again,
        }
    }

    /// Gives its bio a slot, or leaves it in the backlog.
    #[inline(always)]
    fn admit(
        &mut self,
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        start: u64,
    ) -> Option<ReqId> {
        let admitted = cache.admit(self.bio.take()?)?;
        Some(self.begin(cache, parked, admitted, start))
    }

    #[inline(always)]
    fn begin(
        &mut self,
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        (id, bio): (ReqId, P::Bio),
        start: u64,
    ) -> ReqId {
        parked.begin(cache, id, self.bio.insert(bio), start);
        id
    }
}

impl<P: Platform> Device<P> {
    /// Starts a request, and ends it too unless it has to wait. Never sleeps, and allocates nothing
    /// itself. It may give `store` one eager command.
    #[inline(always)]
    pub fn submit(&self, bio: P::Bio, store: &impl Store<P>) {
        let extent = bio.extent();
        if !extent.is_empty() && extent.end > self.sectors() {
            return bio.end(Err(Errno::IO));
        }
        match &self.log {
            None => self.start(bio, store, |bio| bio.end(Ok(()))),
            Some(log) => self.submit_logged(log, bio, store),
        }
    }

    /// The same for a request within the device, past its log. A flush then makes the store current.
    #[inline(never)]
    pub fn submit_unlogged(&self, bio: P::Bio, store: &impl Store<P>) {
        self.start(bio, store, |bio| self.end(bio, Ok(())));
    }

    #[inline(always)]
    fn start(&self, mut bio: P::Bio, store: &impl Store<P>, end_hit: impl FnOnce(P::Bio)) {
        let extent = bio.extent();
        let lane = self.cache.lanes.mine();
        if !self.hitter.may_hit(&bio) {
            self.cache.apply_earlier_hits(lane);
        } else if self.cache.hit(lane, &self.hitter, &mut bio, store) {
            return end_hit(bio);
        }
        self.miss(bio, lane, extent.start, store);
    }

    /// Apart, so that a hit does not pay for its stack frame.
    #[inline(never)]
    fn miss(&self, mut bio: P::Bio, lane: usize, start: u64, store: &impl Store<P>) {
        store.identify(&mut bio);
        let (read, cache) = (bio.op() == Op::Read, &*self.cache);
        let crowded = read && cache.lanes.is_crowded(lane);
        if crowded && cache.congestion.turns_away(lane, &cache.core) {
            if let Some(index) = self.begin_detour(&bio, lane, store) {
                return self.take_detour(index, bio, store);
            }
        }
        self.run(
            store,
            &mut Running::new(Some(bio)),
            |cache, parked, running| running.admit(cache, parked, start),
            |cache, id| {
                cache.unblock();
                cache.eager_command(id, read, crowded)
            },
        );
    }

    /// A block that has a buffer may be on its way, or call for read-ahead, so it takes no detour.
    #[inline(never)]
    fn begin_detour(&self, bio: &P::Bio, lane: usize, store: &impl Store<P>) -> Option<usize> {
        let extent = bio.extent();
        let first = Key::new(
            self.hitter.id,
            self.cache.block_size().block_of(extent.start),
        );
        let suits = self.hitter.may_hit(bio)
            && !bio.flags().limited
            && (1..=INTERRUPT_BYTES).contains(&extent.bytes())
            && !self.cache.lanes.has(lane, first);
        (suits && store.takes_eager()).then(|| self.detours.begin(lane, extent))?
    }

    #[inline(never)]
    fn take_detour(&self, index: usize, bio: P::Bio, store: &impl Store<P>) {
        self.issue(&Command::Detour(index, &bio), store);
        if let Some(answered) = self.detours.put(index, bio) {
            self.end_detour(index, answered, store);
        }
    }

    /// Ends the read, or else starts it again on the locked side.
    #[inline(never)]
    fn end_detour(&self, index: usize, (bio, outcome): (P::Bio, Outcome), store: &impl Store<P>) {
        let (op, extent) = (Some(Op::Read), bio.extent());
        if outcome != Err(Errno::AGAIN) {
            self.hitter.daemons.trace(Event::Iodone {
                op,
                extent,
                outcome,
            });
        }
        let mut running = Running::new(Some(bio));
        if outcome.is_ok() {
            running.turn = Turn::Over(outcome);
        }
        self.run(
            store,
            &mut running,
            |cache, parked, running| running.admit(cache, parked, extent.start),
            |_, _| None,
        );
        if outcome.is_err() {
            self.detours.end(index);
        }
    }

    /// Reports that the store has finished what `tag` stands for, and carries on with the first
    /// request that is ready then.
    pub fn iodone(&self, tag: Tag, outcome: Outcome, context: Context, store: &impl Store<P>) {
        let tagged = tag.into();
        if let Tagged::Detour(index) = tagged {
            if let Some(answered) = self.detours.answer(index, outcome) {
                self.end_detour(index, answered, store);
            }
            return;
        }
        let most = match context {
            Context::Thread | Context::Completion => u64::MAX,
            Context::Interrupt => INTERRUPT_BYTES,
        };
        let eager = context == Context::Thread && outcome.is_ok();
        self.run(
            store,
            &mut Running::new(None),
            |cache, parked, running| {
                match tagged {
                    Tagged::Transfer(index) => cache.transfer_done(index, outcome),
                    Tagged::Flush => cache.flush_done(outcome),
                    Tagged::Forward(id) => parked.forwarded(cache, id, outcome),
                    Tagged::Detour(_) => (),
                }
                cache.unblock();
                parked
                    .request(cache.first_ready()?)
                    .filter(|next| next.is_short(most))?;
                Self::next_ready(cache, parked, running)
            },
            |cache, _| eager.then(|| cache.eager_flush())?,
        );
    }

    /// The worker: carries on with whatever has stopped waiting, until nothing has.
    pub fn work(&self, store: &impl Store<P>) {
        while self.work_once(store) {
            P::relax();
        }
    }

    /// One round of [`Device::work`]. Returns whether another is needed.
    pub fn work_once(&self, store: &impl Store<P>) -> bool {
        let for_log = self.log.is_some() && self.work_for_log(store);
        // Not an array, which would be cleared byte by byte.
        let (mut read, mut write, mut forward, mut flush) = (None, None, None, None);
        let Some((ready, backlog)) = self.run_and_schedule(|cache, _| {
            cache.next_commands([&mut read, &mut write, &mut forward, &mut flush]);
            let any = read.is_some() || write.is_some() || forward.is_some() || flush.is_some();
            cache
                .worker_goes_on(any)
                .then(|| (cache.any_ready(), cache.can_take_backlog()))
        }) else {
            return for_log;
        };
        for command in [&read, &write, &forward, &flush].into_iter().flatten() {
            self.issue(command, store);
        }
        if ready {
            self.run(store, &mut Running::new(None), Self::next_ready, |_, _| {
                None
            });
        }
        if backlog {
            self.run(
                store,
                &mut Running::new(None),
                Self::next_from_backlog,
                |_, _| None,
            );
        }
        true
    }

    /// Runs the request that `pick` gives, until it ends or waits. If it waits, `eager` can name a
    /// command for the store before the worker hears of it.
    #[inline(always)]
    fn run(
        &self,
        store: &impl Store<P>,
        running: &mut Running<P>,
        pick: impl FnOnce(&mut Locked<'_, P>, &mut Parked<P>, &mut Running<P>) -> Option<ReqId>,
        eager: impl Fn(&mut Locked<'_, P>, ReqId) -> Option<Command<'static, P>>,
    ) {
        let (mut pick, mut picked, mut command) = (Some(pick), None, None);
        while matches!(running.turn, Turn::Again) {
            let turn = self.run_and_schedule(|cache, parked| {
                match pick.take() {
                    Some(pick) => picked = pick(cache, parked, running),
                    None => running.holds.release(cache, parked.request(picked?)?),
                }
                let (id, bio) = (picked?, running.bio.as_ref()?);
                let turn = parked.request(id)?.advance(cache, bio, &mut running.holds);
                if matches!(turn, Turn::Waits) {
                    parked.put(cache, id, running.bio.take());
                    if store.takes_eager() {
                        command = eager(cache, id);
                    }
                }
                Some(turn)
            });
            running.turn = turn.unwrap_or(Turn::Waits);
            if let (Turn::Again, Some(bio)) = (running.turn, &mut running.bio) {
                running.holds.copy(bio);
            }
        }
        if let Turn::Over(outcome) = running.turn {
            if let Some(bio) = running.bio.take() {
                self.end(bio, outcome);
            }
        }
        if let Some(command) = &command {
            self.issue(command, store);
        }
    }

    /// Takes the first ready request, with the hold that it was handed, if any.
    #[inline(always)]
    fn next_ready(
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        running: &mut Running<P>,
    ) -> Option<ReqId> {
        let (id, wake) = cache.next_ready()?;
        running.bio = parked.take(id);
        parked.request(id)?.resume(cache, wake, &mut running.holds);
        Some(id)
    }

    fn next_from_backlog(
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        running: &mut Running<P>,
    ) -> Option<ReqId> {
        let admitted = cache.take_backlog()?;
        let start = admitted.1.extent().start;
        Some(running.begin(cache, parked, admitted, start))
    }

    fn issue(&self, command: &Command<'_, P>, store: &impl Store<P>) {
        if self.log.is_none() || !self.hold_back(command) {
            self.give_to_store(command, store);
        }
    }

    #[inline(always)]
    pub(super) fn give_to_store(&self, command: &Command<'_, P>, store: &impl Store<P>) {
        match *command {
            Command::Transfer(tag, ref transfer) => store.transfer(tag, transfer),
            Command::Flush { eager } => store.flush(Tagged::Flush.into(), eager),
            Command::Detour(index, bio) => {
                let tag = Tag::from(Tagged::Detour(index)).with_eager(true);
                store.forward(tag, bio, bio.extent());
            }
            Command::Forward { id, eager } => {
                let taken = self.run_and_schedule(|_, parked| {
                    Some((parked.request(id)?.start_forward(eager), parked.take(id)?))
                });
                if let Some((extent, bio)) = taken {
                    store.forward(
                        Tag::from(Tagged::Forward(id)).with_eager(eager),
                        &bio,
                        extent,
                    );
                    self.run_and_schedule(|cache, parked| parked.put(cache, id, Some(bio)));
                }
            }
        }
    }
}
