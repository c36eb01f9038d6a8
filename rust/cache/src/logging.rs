// SPDX-License-Identifier: GPL-2.0

//! A device that has a log: the way of its requests through it, and the steps of its two threads.
//!
//! The log's lock is never held together with the cache's.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{
    bio::Command,
    log::{HeadBlock, Log, StoreWrite, Verdict},
    parts::tags::Tagged,
    Backlog, Bio, Commit, Context, Daemons, Device, Errno, Event, Geometry, Head, Install, Lock,
    LockClass, LogState, Medium, NoMemory, Op, Outcome, Platform, Recovery, Store, Target,
    SECTOR_SIZE,
};

pub(super) struct SharedLog<P: Platform> {
    log: P::Lock<Log<P>>,
    /// Whether it is [`LogState::Stranded`], for reads, which take no lock.
    stranded: AtomicBool,
}

/// A log's medium, and memory for writing its head. Whoever has it alone may write the head.
pub struct LogWriter<P: Platform, M> {
    /// The disk or file.
    pub medium: M,
    head: HeadBlock<P>,
}

impl<P: Platform, M: Medium> LogWriter<P, M> {
    /// Allocates that memory.
    pub fn new(medium: M) -> Result<Self, NoMemory> {
        let head = HeadBlock::new()?;
        Ok(Self { medium, head })
    }

    fn write_head(&mut self, head: &Head) -> Outcome {
        self.head.write(&mut self.medium, head)
    }
}

impl<P: Platform> Device<P> {
    /// Gives it a log, which is closed until [`Device::open_log`].
    #[inline(never)]
    pub fn add_log(&mut self, geometry: Geometry) -> Result<(), NoMemory> {
        self.log = Some(SharedLog {
            log: P::lock(LockClass::Log, Log::new(geometry)?)?,
            stranded: AtomicBool::new(false),
        });
        self.configure(|_| ());
        Ok(())
    }

    /// Takes the log's lock, if there is one, runs an operation, and then runs the log's scheduler.
    pub(super) fn with_log<R>(&self, operation: impl FnOnce(&mut Log<P>) -> R) -> Option<R> {
        let mut log = self.log.as_ref()?.log.lock();
        let result = operation(&mut log);
        log.schedule(&self.hitter.daemons);
        Some(result)
    }

    /// `None` if it has no log.
    pub fn log_state(&self) -> Option<LogState> {
        self.with_log(|log| log.state())
    }

    /// Whether the log's last commit or install has failed, or it is stranded.
    pub fn is_log_failing(&self) -> bool {
        self.with_log(|log| log.is_failing()) == Some(true)
    }

    /// The sizes of its log, if it has one.
    pub fn log_geometry(&self) -> Option<Geometry> {
        self.with_log(|log| log.geometry())
    }

    #[inline(never)]
    pub(super) fn submit_logged(&self, shared: &SharedLog<P>, bio: P::Bio, store: &impl Store<P>) {
        match bio.op() {
            Op::Read if shared.stranded.load(Relaxed) => bio.end(Err(Errno::IO)),
            Op::Read | Op::Drop | Op::Abandon => self.submit_unlogged(bio, store),
            Op::Write | Op::Zero | Op::Discard => {
                self.obey(self.with_log(|log| log.begin_op(bio)), store)
            }
        }
    }

    /// Ends an empty bio when all that has been logged is committed, whatever `commit_ms` says.
    pub fn commit(&self, bio: P::Bio, store: &impl Store<P>) {
        match self.log {
            Some(_) => self.obey(self.with_log(|log| log.await_commit(bio)), store),
            None => bio.end(Ok(())),
        }
    }

    fn obey(&self, verdict: Option<Verdict<P::Bio>>, store: &impl Store<P>) {
        match verdict {
            Some(Verdict::ToCache(bio)) => self.submit_unlogged(bio, store),
            Some(Verdict::End(bio, outcome)) => bio.end(outcome),
            Some(Verdict::Kept) | None => (),
        }
    }

    /// Ends a bio that the cache has done with.
    #[inline(always)]
    pub(super) fn end(&self, bio: P::Bio, outcome: Outcome) {
        if self.log.is_some() && bio.op() != Op::Read {
            self.end_op(bio.extent().end, outcome);
        }
        bio.end(outcome);
    }

    #[inline(never)]
    fn end_op(&self, end: u64, outcome: Outcome) {
        self.with_log(|log| log.end_op(end, outcome));
    }

    /// Keeps a copy of a command if it is a write that must wait for a commit, and says whether it has.
    #[inline(never)]
    pub(super) fn hold_back(&self, command: &Command<'_, P>) -> bool {
        let written = match *command {
            Command::Transfer(tag, ref transfer) if transfer.is_write() => Some((
                StoreWrite::Buffers(tag, transfer.clone()),
                transfer.extent(),
            )),
            Command::Forward { id, .. } => self.run_and_schedule(|_, parked| {
                let extent = parked.request(id)?.to_forward();
                (parked.bio(id)?.op() == Op::Write).then_some((StoreWrite::Around(id), extent))
            }),
            _ => None,
        };
        written.and_then(|(write, extent)| self.with_log(|log| log.hold_back(write, extent)))
            == Some(true)
    }

    /// The worker's part: carries on with what the log has stopped holding back. Returns whether there was any.
    pub(super) fn work_for_log(&self, store: &impl Store<P>) -> bool {
        let Some((released, begun)) = self.with_log(|log| (log.release(), log.begin_next_op()))
        else {
            return false;
        };
        let any = released.is_some() || begun.is_some();
        let failed = |tag, error| self.iodone(tag, Err(error), Context::Thread, store);
        match released {
            Some((StoreWrite::Buffers(tag, transfer), Ok(()))) => store.transfer(tag, &transfer),
            Some((StoreWrite::Around(id), Ok(()))) => {
                self.give_to_store(&Command::Forward { id, eager: false }, store)
            }
            Some((StoreWrite::Buffers(tag, _), Err(error))) => failed(tag, error),
            Some((StoreWrite::Around(id), Err(error))) => failed(Tagged::Forward(id).into(), error),
            None => (),
        }
        self.obey(begun, store);
        any
    }

    /// The commit that is due, or else how many milliseconds the committer may sleep.
    pub fn begin_commit(&self) -> Result<Commit<P>, u32> {
        self.with_log(Log::begin_commit).unwrap_or(Err(u32::MAX))
    }

    /// Takes the outcome of [`Commit::write_log`], and carries on with the requests that waited for it.
    pub fn end_commit(&self, commit: Commit<P>, outcome: Outcome, store: &impl Store<P>) {
        self.hitter.daemons.trace(commit.event(outcome));
        let waiters = self.with_log(|log| log.end_commit(commit, outcome));
        self.wake(waiters, outcome, store);
    }

    fn wake(&self, waiters: Option<[P::Backlog; 2]>, outcome: Outcome, store: &impl Store<P>) {
        for mut waiters in waiters.into_iter().flatten() {
            while let Some(mut bio) = waiters.pop() {
                bio.forget_flush();
                if bio.extent().is_empty() {
                    bio.end(outcome);
                } else if outcome.is_ok() {
                    self.submit_unlogged(bio, store);
                } else {
                    self.end(bio, outcome);
                }
            }
        }
    }

    /// The install that is due, or else how many milliseconds the installer may sleep.
    pub fn next_install(&self) -> Result<Install, u32> {
        self.with_log(Log::next_install).unwrap_or(Err(u32::MAX))
    }

    /// Makes an install due, because nobody is likely to write more.
    pub fn hurry_install(&self) {
        self.with_log(Log::hurry_install);
    }

    /// Whether a request is under way, in the cache or on its way there.
    pub fn has_requests(&self) -> bool {
        self.with_log(|log| log.has_changes()) == Some(true)
            || !self.detours.is_idle()
            || self.inspect(|cache| cache.has_requests())
    }

    /// The install that could be made now, due or not.
    pub fn begin_install(&self) -> Option<Install> {
        self.with_log(|log| log.begin_install())?
    }

    /// Moves the log's tail. `flushed` is the outcome of a flush that was given to
    /// [`Device::submit_unlogged`] after `install` began. It waits for the medium.
    pub fn install_trans(
        &self,
        install: Install,
        flushed: Outcome,
        writer: &mut LogWriter<P, impl Medium>,
    ) -> Outcome {
        let bytes = self.sectors() * SECTOR_SIZE as u64;
        let Some(head) = self
            .with_log(|log| log.head_after(install, bytes))
            .flatten()
        else {
            return flushed;
        };
        let outcome = flushed.and_then(|()| writer.write_head(&head));
        let freed = self.with_log(|log| {
            if outcome != flushed {
                log.note_failed_head();
            }
            log.end_install(outcome.map(|()| &head))
        });
        self.hitter.daemons.trace(Event::Install {
            sequence: head.sequence(),
            bytes: freed.unwrap_or(0),
            outcome,
        });
        outcome
    }

    /// Has the next flush reach the store, where someone else may have left data that is not durable.
    pub fn doubt_store(&self) {
        self.run_and_schedule(|cache, _| cache.doubt_store());
    }

    /// How the log is to be recovered before it is opened.
    pub fn log_recovery(&self) -> Recovery {
        let stranded =
            self.with_log(|log| (log.state() == LogState::Stranded).then(|| log.next_sequence()));
        stranded
            .flatten()
            .map_or(Recovery::Replay, Recovery::Repair)
    }

    /// Has the log take every change from now on. It must have been recovered, the cache must be clean
    /// and flushed, and no request may be under way. `identity` is a random number. It allocates nothing.
    pub fn open_log(
        &self,
        writer: &mut LogWriter<P, impl Medium>,
        store: &mut impl Target,
        identity: u64,
    ) -> Outcome {
        // Even if it cannot be opened, it is empty by now.
        self.set_log_state(|log| drop(log.give_up()));
        let region = store.region();
        let mut head = self
            .with_log(|log| log.fresh_head(identity, region))
            .ok_or(Errno::IO)?;
        head.witness(store, &mut writer.head)?;
        writer.write_head(&head)?;
        self.set_log_state(|log| log.open(&head));
        Ok(())
    }

    /// Closes the log if it is empty and no change is under way. Returns whether it is closed.
    pub fn close_log(&self, writer: &mut LogWriter<P, impl Medium>) -> bool {
        if let Some(Some(head)) = self.set_log_state(Log::close) {
            // That only saves the next recovery a search.
            let _ = writer.write_head(&head);
        }
        self.log_state()
            .is_none_or(|state| state == LogState::Closed)
    }

    /// Goes on without the log, which could later be replayed over newer data. No request may be under way.
    pub fn give_up_log(&self, store: &impl Store<P>) {
        self.wake(self.set_log_state(Log::give_up), Err(Errno::IO), store);
    }

    /// Says that the store has been replaced by one that may lack what the log has. Everything must be
    /// committed, and no request may be under way.
    pub fn strand_log(&self) {
        self.set_log_state(Log::strand);
    }

    fn set_log_state<R>(&self, change: impl FnOnce(&mut Log<P>) -> R) -> Option<R> {
        let (result, state) = self.with_log(|log| (change(log), log.state()))?;
        self.log
            .as_ref()?
            .stranded
            .store(state == LogState::Stranded, Relaxed);
        self.configure(|settings| settings.logged = state == LogState::Open);
        Some(result)
    }
}
