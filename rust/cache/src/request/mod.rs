// SPDX-License-Identifier: GPL-2.0

//! A request on the locked side, and how it moves from one stage to the next.

use core::ops::Range;

use super::{
    copy::Holds,
    getblk::Held,
    member::Locked,
    readahead::Advice,
    stages::{Stage, Stages},
    sweep::Sweep,
    waiters::{ReqId, Wake},
    Backlog, Bio, Block, Errno, Extent, Mode, Op, Outcome, Platform, Stat,
};

pub(super) struct Request<P: Platform> {
    pub(super) id: ReqId,
    pub(super) bio: P::Bio,
    /// The sectors that the hit path left to do.
    pub(super) range: Extent,
    stages: Stages,
    outcome: Outcome,
    /// The generation of the store when it began to make its flushes.
    generation: u32,
    pub(super) sweep: Sweep,
    /// Blocks before this one have been counted as a hit or a miss.
    pub(super) seen: Block,
    /// The blocks that it has had read, from the first to the last.
    pub(super) fetched: Range<Block>,
    /// The blocks that it has yet to have read ahead.
    pub(super) ahead: Range<Block>,
}

/// How far a stage got in one turn.
pub(super) enum Progress {
    Finished,
    /// The request is on a queue.
    Asleep,
    /// The request needs the lock released, for a copy or for others' sake, and then goes on.
    Unlock,
    /// The stage is a long one, and the worker goes on with it.
    Yield,
}

/// What is left of a request after one turn under the lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// The caller copies whatever it holds, and takes another turn.
    Again,
    /// The caller must park it before it releases the lock.
    Waits,
    /// The caller ends it.
    Over,
}

impl<P: Platform> Request<P> {
    pub(super) fn end(self) {
        self.bio.end(self.outcome);
    }
}

impl<P: Platform> Locked<'_, P> {
    /// Makes a request of a new bio, or leaves the bio in the backlog.
    pub(super) fn receive(&mut self, bio: P::Bio) -> Option<Request<P>> {
        if self.dev.backlog.is_empty() {
            if let Some(id) = self.dev.waiters.occupy() {
                return Some(self.request(id, bio));
            }
        }
        self.dev.backlog.push(bio);
        None
    }

    /// Makes a request of the oldest bio in the backlog, if there is a slot for it.
    pub(super) fn next_from_backlog(&mut self) -> Option<Request<P>> {
        if self.dev.waiters.vacant.is_empty() {
            return None;
        }
        let bio = self.dev.backlog.pop()?;
        let id = self.dev.waiters.occupy()?;
        Some(self.request(id, bio))
    }

    fn request(&mut self, id: ReqId, bio: P::Bio) -> Request<P> {
        let (op, flags) = (bio.op(), bio.flags());
        let range = match op {
            Op::Drop | Op::Abandon => self.dev.whole,
            _ => bio.extent(),
        };
        let none = Block(0)..Block(0);
        let advice = match op {
            Op::Read | Op::Write if range.is_empty() => Advice::Ahead(none.clone()),
            Op::Write if self.dev.settings.mode == Mode::WriteAround => Advice::Bypass,
            Op::Read | Op::Write if !flags.swap => self.advise(op == Op::Write, range),
            _ => Advice::Bypass,
        };
        let (around, ahead) = match advice {
            Advice::Ahead(blocks) => (false, blocks),
            Advice::Bypass => (true, none.clone()),
        };
        if flags.preflush || op == Op::Drop {
            self.count(Stat::Flushes);
        }
        let mut stages = Stages::of(op, flags, !range.is_empty(), around);
        if op == Op::Abandon && self.dev.dirty.failed > 0 {
            self.dev.abandoning = true;
            stages.flush_first();
        }
        Request {
            id,
            bio,
            range,
            stages,
            outcome: Ok(()),
            generation: self.dev.flushes.generation,
            sweep: Sweep::default(),
            seen: Block(0),
            fetched: none,
            ahead,
        }
    }

    /// Takes the first ready request, with the hold that it was handed, if any.
    pub(super) fn next_ready(&mut self, holds: &mut Holds<P>) -> Option<Request<P>> {
        let id = self.dev.waiters.next_ready()?;
        let mut request = self.unpark(id)?;
        match self.dev.waiters[id].wake {
            Wake::Done => (),
            Wake::Holding(id, access) => holds.push(self.table, Held { id, access }),
            Wake::Uncached => {
                request.stages.finish_current();
                request.stages.go_around(request.bio.op());
            }
            Wake::Failed(_) if request.bio.op() == Op::Abandon => (),
            Wake::Failed(errno) => {
                request.outcome = Err(errno);
                request.stages.abort(false);
            }
        }
        Some(request)
    }

    /// Takes a request as far as it can go without the lock being released.
    pub(super) fn advance(&mut self, request: &mut Request<P>, holds: &mut Holds<P>) -> Turn {
        while let Some(stage) = self.next_stage(request) {
            let progress = match stage {
                Stage::Copy => self.hold_next(request, holds),
                Stage::Push | Stage::Await | Stage::Purge | Stage::Forget => {
                    self.sweep(request, stage)
                }
                Stage::Forward => {
                    let dev = &mut *self.dev;
                    dev.io.forwards = dev.waiters.push(dev.io.forwards, request.id);
                    Progress::Asleep
                }
                Stage::Preflush | Stage::Postflush => self.wait_once(request, Self::bflush),
                Stage::PreflushStore | Stage::PostflushStore => {
                    self.wait_once(request, Self::flush_store)
                }
            };
            match progress {
                Progress::Finished => self.finish(request, stage),
                Progress::Unlock => return Turn::Again,
                Progress::Yield => {
                    self.dev.waiters.wake(request.id, Wake::Done);
                    return Turn::Waits;
                }
                Progress::Asleep => return Turn::Waits,
            }
        }
        self.dev.waiters.vacate(request.id);
        Turn::Over
    }

    /// The stage to run. A flush is not over if the store was replaced under it.
    fn next_stage(&mut self, request: &mut Request<P>) -> Option<Stage> {
        if let Some(stage) = request.stages.current() {
            return Some(stage);
        }
        let (flags, flushes) = (request.bio.flags(), &mut self.dev.flushes);
        let flushed = flags.preflush || flags.postflush || request.bio.op() == Op::Drop;
        if request.outcome.is_err() || !(flushed || flags.fua) {
            return None;
        }
        if core::mem::replace(&mut request.generation, flushes.generation) != flushes.generation {
            request.stages.flush_first();
            return request.stages.current();
        }
        if flushed && flushes.take_lost() {
            request.outcome = Err(Errno::IO);
        }
        None
    }

    /// Runs a stage that is over as soon as the request wakes, if it sleeps at all.
    fn wait_once(
        &mut self,
        request: &mut Request<P>,
        sleeps: fn(&mut Self, ReqId) -> bool,
    ) -> Progress {
        if sleeps(self, request.id) {
            request.stages.finish_current();
            Progress::Asleep
        } else {
            Progress::Finished
        }
    }

    /// Ends a stage. What follows a write is decided only now, so that a change of mode catches
    /// the writes that are under way.
    fn finish(&mut self, request: &mut Request<P>, stage: Stage) {
        request.stages.finish_current();
        let (flags, settings) = (request.bio.flags(), &self.dev.settings);
        match (stage, request.bio.op()) {
            (Stage::Copy, Op::Write) => {
                request.stages.after_copy(settings.mode, flags);
                request.stages.after_write(flags, settings.powering_down);
            }
            (Stage::Forget, Op::Write | Op::Zero | Op::Discard) if request.outcome.is_ok() => {
                request.stages.after_write(flags, settings.powering_down);
            }
            (Stage::Forget, Op::Drop) => self.dev.streams.clear(),
            (Stage::Purge, Op::Abandon) => {
                self.dev.abandoning = false;
                self.dev.flushes.give_up();
            }
            _ => (),
        }
    }

    /// Acts on the store's answer to a request that went around the cache.
    pub(super) fn forwarded(&mut self, id: ReqId, outcome: Outcome) {
        let Some(mut request) = self.unpark(id) else {
            return;
        };
        let (op, extent) = (request.bio.op(), request.bio.extent());
        self.account(op, extent, outcome);
        if matches!(op, Op::Read | Op::Write) {
            let blocks = self.table.block_size.blocks_in(extent);
            self.dev.counters.add(Stat::Bypassed, blocks);
        }
        if matches!(op, Op::Write | Op::Zero) && outcome.is_ok() {
            self.dev.flushes.written_around();
        }
        request.outcome = outcome;
        request.stages.finish_current();
        if outcome.is_err() {
            request.stages.abort(true);
        }
        self.park(request);
        self.dev.waiters.wake(id, Wake::Done);
    }

    pub(super) fn park(&mut self, request: Request<P>) {
        if let Some(slot) = self.dev.parked.get_mut(usize::from(request.id.0)) {
            *slot = Some(request);
        }
    }

    pub(super) fn unpark(&mut self, id: ReqId) -> Option<Request<P>> {
        self.dev.parked.get_mut(usize::from(id.0))?.take()
    }
}
