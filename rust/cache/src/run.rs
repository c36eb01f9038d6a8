// SPDX-License-Identifier: GPL-2.0

//! The three kinds of thread that run requests: submitters, the store's answers, and the worker.
//!
//! The first two do what is short and cannot sleep, so that a lone request needs no other thread.
//! Whatever they leave, the scheduler wakes the worker for.

use super::{
    bio::{Command, Locked},
    parts::tags::Tagged,
    request::{Holds, Parked, Request, Turn},
    Bio, Device, Errno, Op, Outcome, Platform, Store, Tag,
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
        self.miss(bio, extent.start, store);
    }

    /// Apart, so that a hit does not pay for its stack frame.
    #[inline(never)]
    fn miss(&self, mut bio: P::Bio, start: u64, store: &impl Store<P>) {
        store.identify(&mut bio);
        let read = bio.op() == Op::Read;
        self.run(
            store,
            |cache, _, _| {
                cache
                    .admit(bio)
                    .map(|admitted| Request::new(cache, admitted, start))
            },
            |cache| {
                cache.unblock();
                if read {
                    cache.eager_read()
                } else {
                    cache.eager_write()
                }
            },
        );
    }

    /// Reports that the store has finished what `tag` stands for, and carries on with the first
    /// request that is ready then.
    pub fn iodone(&self, tag: Tag, outcome: Outcome, context: Context, store: &impl Store<P>) {
        let most = match context {
            Context::Thread | Context::Completion => u64::MAX,
            Context::Interrupt => INTERRUPT_BYTES,
        };
        let eager = context == Context::Thread && outcome.is_ok();
        self.run(
            store,
            |cache, parked, holds| {
                match tag.into() {
                    Tagged::Transfer(index) => cache.transfer_done(index, outcome),
                    Tagged::Flush => cache.flush_done(outcome),
                    Tagged::Forward(id) => parked.forwarded(cache, id, outcome),
                }
                cache.unblock();
                parked
                    .get(cache.first_ready()?)
                    .filter(|next| next.is_short(most))?;
                Self::next_ready(cache, parked, holds)
            },
            |cache| eager.then(|| cache.eager_flush())?,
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
        let Some((commands, ready, backlog)) = self.run_and_schedule(|cache, _| {
            let (ready, backlog) = (cache.any_ready(), cache.can_take_backlog());
            let goes_on = cache.worker_goes_on();
            goes_on.then(|| (cache.next_commands(), ready, backlog))
        }) else {
            return for_log;
        };
        for command in commands.into_iter().flatten() {
            self.issue(command, store);
        }
        if ready {
            self.run(store, Self::next_ready, |_| None);
        }
        if backlog {
            self.run(store, Self::next_from_backlog, |_| None);
        }
        true
    }

    /// Runs the request that `pick` gives, until it ends or waits. If it waits, `eager` can name a
    /// command for the store before the worker hears of it.
    #[inline(always)]
    fn run(
        &self,
        store: &impl Store<P>,
        pick: impl FnOnce(&mut Locked<'_, P>, &mut Parked<P>, &mut Holds<P>) -> Option<Request<P>>,
        eager: impl Fn(&mut Locked<'_, P>) -> Option<Command<P>>,
    ) {
        // A request is large, so it stays here from turn to turn.
        let (mut running, mut holds, mut command) = (None, Holds::new(), None);
        let mut pick = Some(pick);
        loop {
            let turn = self.run_and_schedule(|cache, parked| {
                match (pick.take(), &running) {
                    (Some(pick), _) => running = pick(cache, parked, &mut holds),
                    (None, request) => holds.release(cache, request.as_ref()?),
                }
                let turn = running.as_mut()?.advance(cache, &mut holds);
                if turn == Turn::Waits {
                    parked.put(cache, running.take()?);
                    command = store.takes_eager().then(|| eager(cache)).flatten();
                }
                Some(turn)
            });
            match (turn, &mut running) {
                (Some(Turn::Again), Some(request)) => holds.copy(request),
                _ => break,
            }
        }
        if let Some(request) = running {
            let (bio, outcome) = request.into_outcome();
            self.end(bio, outcome);
        }
        if let Some(command) = command {
            self.issue(command, store);
        }
    }

    /// Takes the first ready request, with the hold that it was handed, if any.
    fn next_ready(
        cache: &mut Locked<'_, P>,
        parked: &mut Parked<P>,
        holds: &mut Holds<P>,
    ) -> Option<Request<P>> {
        let (id, wake) = cache.next_ready()?;
        let mut request = parked.take(id)?;
        request.resume(cache, wake, holds);
        Some(request)
    }

    fn next_from_backlog(
        cache: &mut Locked<'_, P>,
        _: &mut Parked<P>,
        _: &mut Holds<P>,
    ) -> Option<Request<P>> {
        let admitted = cache.take_backlog()?;
        let start = admitted.1.extent().start;
        Some(Request::new(cache, admitted, start))
    }

    #[inline(always)]
    fn issue(&self, command: Command<P>, store: &impl Store<P>) {
        if self.log.is_none() {
            self.give_to_store(command, store);
        } else if let Some(command) = self.hold_back(command) {
            self.give_to_store(command, store);
        }
    }

    pub(super) fn give_to_store(&self, command: Command<P>, store: &impl Store<P>) {
        match command {
            Command::Transfer(tag, transfer) => store.transfer(tag, &transfer),
            Command::Flush { eager } => store.flush(Tagged::Flush.into(), eager),
            Command::Forward(id) => {
                if let Some(request) = self.run_and_schedule(|_, parked| parked.take(id)) {
                    let tag = Tagged::Forward(request.id()).into();
                    store.forward(tag, request.bio(), request.to_forward());
                    self.run_and_schedule(|cache, parked| parked.put(cache, request));
                }
            }
        }
    }
}
