// SPDX-License-Identifier: GPL-2.0

//! A request on the locked side, and how it moves from one stage to the next. It uses `bio`, and
//! the vocabulary of the layers below that.

use super::{base, bio, buffer, parts};

mod copy;
mod parked;
mod range;
mod stages;

use core::{marker::PhantomData, ops::Range};

use self::stages::{Stage, Stages};
pub(crate) use self::{copy::Holds, parked::Parked};
use super::{
    base::{
        ops::{Cause, Errno, Flags, Op, Outcome},
        settings::Mode,
        stats::Stat,
        units::{Block, Extent},
    },
    bio::{Held, Locked},
    buffer::platform::{Bio, Platform},
    parts::{
        streams::{ReadAhead, Route},
        waiters::{ReqId, Wake},
    },
};

/// It stays in its slot from beginning to end. Only its bio is taken out, by the thread that runs it.
pub(crate) struct Request<P: Platform> {
    id: ReqId,
    op: Op,
    flags: Flags,
    /// The sectors that its bio has yet to copy.
    rest: Extent,
    /// The sectors that the hit path left to do.
    range: Extent,
    stages: Stages,
    outcome: Outcome,
    /// The generation of the store when it began, or began again.
    generation: u32,
    /// It has changed the store behind the cache.
    changed_store: bool,
    /// The next block of a walk over `range`, if one is under way.
    cursor: Block,
    /// A read takes no buffer for a block that has none.
    around: bool,
    /// A write ends only when its buffers have been written, for this reason.
    through: Option<Cause>,
    /// It holds reads back, to add more of its own.
    plugged: bool,
    /// The store takes its FUA flag.
    fua: bool,
    /// The sector after the last that it has handed to the store.
    forward_end: u64,
    /// That was eager, so the store may turn it down.
    eager: bool,
    /// When a read first had to wait.
    waiting_since_ns: Option<u64>,
    /// Blocks before this one have been counted as a hit or a miss.
    seen: Block,
    /// Where the blocks that it is looking up end.
    window_end: Block,
    /// The blocks that it has had read, from the first to the last.
    missed: Range<Block>,
    /// The blocks that it has yet to have read ahead.
    ahead: ReadAhead,
    platform: PhantomData<fn() -> P>,
}

/// How far a stage got in one turn.
enum Progress {
    Finished,
    /// The request is on a queue.
    Asleep,
    /// The request needs the lock released, for a copy or for others' sake, and then goes on.
    Unlock,
    /// The stage is a long one, and the worker goes on with it.
    Yield,
}

/// What is left of a request after one turn under the lock.
#[derive(Clone, Copy)]
pub(crate) enum Turn {
    /// The caller copies whatever it holds, and takes another turn.
    Again,
    /// The caller must park it before it releases the lock.
    Waits,
    /// The caller ends it.
    Over(Outcome),
}

impl<P: Platform> Request<P> {
    /// `start` is the bio's first sector, from before the hit path had it.
    #[inline(always)]
    fn new(cache: &mut Locked<'_, P>, id: ReqId, bio: &P::Bio, start: u64) -> Self {
        let (op, flags) = (bio.op(), bio.flags());
        let range = match op {
            Op::Drop | Op::Abandon => cache.whole(),
            _ => bio.extent(),
        };
        let route = match op {
            Op::Read | Op::Write if range.is_empty() => Route::default(),
            Op::Write if flags.limited || cache.settings().mode == Mode::WriteAround => {
                Route::Bypass
            }
            Op::Read | Op::Write if !flags.swap => {
                cache.route(op == Op::Write, Extent { start, ..range }, range)
            }
            _ => Route::Bypass,
        };
        let (around, ahead) = match route {
            Route::Cached(ahead) => (false, ahead),
            Route::Bypass => (true, ReadAhead::default()),
        };
        if flags.preflush || op == Op::Drop {
            cache.count(Stat::Flushes);
        }
        if flags.preflush && !flags.unheard {
            cache.expect_flush();
        }
        let mut stages = Stages::of(op, flags, !range.is_empty(), around);
        if op == Op::Abandon && cache.begin_abandon() {
            stages.flush_first();
        }
        Self {
            id,
            op,
            flags,
            rest: bio.extent(),
            range,
            stages,
            outcome: Ok(()),
            generation: cache.store_generation(),
            changed_store: false,
            cursor: Block(0),
            around,
            through: None,
            plugged: false,
            fua: op == Op::Write && flags.fua && cache.settings().store_fua,
            forward_end: range.end,
            eager: false,
            waiting_since_ns: None,
            seen: Block(0),
            window_end: Block(0),
            missed: Range::default(),
            ahead,
            platform: PhantomData,
        }
    }

    /// Whether what is left of it is so little that any thread can afford to do it.
    pub(crate) fn is_short(&self, most_bytes: u64) -> bool {
        self.range.bytes() <= most_bytes && self.ahead.blocks.is_empty()
    }

    /// Notes that it is being handed to the store, and gives the sectors.
    pub(crate) fn start_forward(&mut self, eager: bool) -> Extent {
        self.eager = eager;
        self.to_forward()
    }

    /// What it hands to the store.
    pub(crate) fn to_forward(&self) -> Extent {
        Extent {
            start: self.rest.start,
            end: self.forward_end,
        }
    }

    /// Takes what it was woken with.
    #[inline(always)]
    pub(crate) fn resume(&mut self, cache: &Locked<'_, P>, wake: Wake, holds: &mut Holds<P>) {
        match wake {
            Wake::Done => (),
            Wake::Holding(id, access) => holds.push(cache, Held { id, access }),
            Wake::Uncached if self.op == Op::Read => self.around = true,
            Wake::Uncached => {
                self.stages.write_around();
            }
            Wake::Failed(_) if self.op == Op::Abandon => (),
            Wake::Failed(errno) => {
                // The cache has tried again already, and its submitter should not.
                self.outcome = Err(if errno == Errno::AGAIN {
                    Errno::IO
                } else {
                    errno
                });
                self.stages.abort(false);
            }
        }
    }

    /// Takes it as far as it can go without the lock being released.
    pub(crate) fn advance(
        &mut self,
        cache: &mut Locked<'_, P>,
        bio: &P::Bio,
        holds: &mut Holds<P>,
    ) -> Turn {
        self.rest = bio.extent();
        let turn = self.run_stages(cache, holds);
        if self.through.is_some() && !matches!(turn, Turn::Again) {
            cache.unplug_writes(&mut holds.plug, self.is_paced());
        }
        turn
    }

    #[inline(always)]
    fn run_stages(&mut self, cache: &mut Locked<'_, P>, holds: &mut Holds<P>) -> Turn {
        cache.set_payer(self.flags.payer);
        while let Some(stage) = self.next_stage(cache) {
            let progress = match stage {
                Stage::Copy => self.hold_next(cache, holds),
                Stage::StartWrites | Stage::AwaitWrites | Stage::Truncate | Stage::Invalidate => {
                    self.walk_range(cache, stage)
                }
                Stage::WriteBehind => {
                    cache.write_behind();
                    Progress::Finished
                }
                Stage::Forward => {
                    cache.forward(self.id, self.op, self.to_forward());
                    Progress::Asleep
                }
                Stage::Preflush | Stage::Postflush => self.wait_once(cache.bflush(self.id)),
                Stage::PreflushStore | Stage::PostflushStore => {
                    self.wait_once(cache.flush_store(self.id))
                }
            };
            match progress {
                Progress::Finished => self.finish(cache, stage),
                Progress::Unlock => return Turn::Again,
                Progress::Yield => {
                    cache.make_ready(self.id);
                    return Turn::Waits;
                }
                Progress::Asleep => {
                    cache.end_turn(self.id);
                    if self.op == Op::Read {
                        self.waiting_since_ns.get_or_insert_with(|| cache.now_ns());
                    }
                    return Turn::Waits;
                }
            }
        }
        if let Some(since) = self.waiting_since_ns {
            cache.note_read_wait(P::now_ns().saturating_sub(since));
        }
        cache.end_turn(self.id);
        cache.retire_request(self.id, self.op, self.flags);
        Turn::Over(self.outcome)
    }

    /// Acts on the store's answer to it, after it went around the cache.
    fn forwarded(&mut self, cache: &mut Locked<'_, P>, bio: &mut P::Bio, outcome: Outcome) {
        if self.eager && outcome == Err(Errno::AGAIN) {
            // Part of a write may have reached the store, and all of it will.
            return cache.forward_refused(self.id);
        }
        let (op, extent) = (self.op, self.to_forward());
        cache.forward_done(self.id, op, extent, self.fua, outcome);
        self.outcome = outcome;
        if op == Op::Read {
            // It is still in its copy stage. A new store may lack sectors that were clean when the
            // read passed them by, and are dirty again, so then it starts on these once more.
            let generation = cache.store_generation();
            if core::mem::replace(&mut self.generation, generation) == generation {
                bio.skip(extent.bytes() as usize);
            }
        } else {
            self.changed_store = true;
            self.stages.finish_current();
        }
        if outcome.is_err() {
            self.stages.abort(true);
        }
    }

    /// The stage to run. If the store was replaced under a request, older data may have become dirty
    /// again. A flush must then write that too, and a change around the cache must come after it.
    fn next_stage(&mut self, cache: &mut Locked<'_, P>) -> Option<Stage> {
        if !self.stages.is_over() || self.outcome.is_err() {
            return self.stages.current();
        }
        let (op, flags) = (self.op, self.flags);
        let flushed = flags.preflush || flags.postflush || op == Op::Drop;
        if self.generation != cache.store_generation() {
            self.generation = cache.store_generation();
            if flushed || flags.fua {
                self.stages.flush_first();
            }
            if self.changed_store {
                self.stages.change_around(op);
            }
        } else if flushed && !flags.unheard && cache.take_lost_writes() {
            self.outcome = Err(Errno::IO);
        }
        self.stages.current()
    }

    /// For a stage that is over as soon as the request wakes, if it `sleeps` at all.
    fn wait_once(&mut self, sleeps: bool) -> Progress {
        if sleeps {
            self.stages.finish_current();
            Progress::Asleep
        } else {
            Progress::Finished
        }
    }

    /// Ends a stage. What follows a write is decided only now, so that a change of mode catches
    /// the writes that are under way.
    fn finish(&mut self, cache: &mut Locked<'_, P>, stage: Stage) {
        self.stages.finish_current();
        let (flags, settings) = (self.flags, cache.settings());
        let flush_for_fua = flags.fua && !self.fua;
        match (stage, self.op) {
            (Stage::Copy, Op::Write) => {
                self.stages
                    .after_copy(settings.mode, self.through.is_some());
                self.stages.after_write(
                    flags.postflush || settings.flushes_each_write(),
                    flush_for_fua,
                );
            }
            (Stage::Invalidate, Op::Write | Op::Zero | Op::Discard) if self.outcome.is_ok() => {
                self.stages.after_write(
                    flags.postflush || settings.flushes_each_write(),
                    flush_for_fua,
                );
            }
            (Stage::Invalidate, Op::Drop) => cache.forget_workload(),
            (Stage::Truncate, Op::Abandon) => cache.end_abandon(),
            _ => (),
        }
    }
}
