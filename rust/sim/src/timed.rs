// SPDX-License-Identifier: GPL-2.0

//! Jobs on a model of a disk, in virtual time. Only the disk takes any: the CPU is infinitely fast.

mod logging;

use std::{cell::RefCell, collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use fastrand::Rng;
use v6blk_cache::*;

pub use self::logging::LogDisk;
use self::logging::Logger;
use super::{
    clock::{self, ms, now},
    host::{answer, Bells, Host, Receipt, Request},
    job::{Job, Latencies},
    model::{Drive, Model},
};

/// Something that the disk was asked to do.
#[derive(Clone, Copy, Debug)]
pub struct Trip {
    /// `None` for a flush.
    pub op: Option<Op>,
    pub extent: Extent,
    /// When it ends.
    pub end: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(usize);

enum Action {
    Submit(JobId),
    /// The flush of a commit that began then.
    Commit(JobId, Duration),
    Answer(Tag),
    /// The log's disk has written a transaction.
    Logged(Box<Commit<Host>>),
    /// The bare disk ends a request.
    End(Request),
}

/// What the disk is asked to do.
#[derive(Clone, Copy)]
struct Order {
    /// `None` for a flush.
    op: Option<Op>,
    extent: Extent,
    fua: bool,
}

impl Order {
    fn of(request: &Request, extent: Extent) -> Self {
        Self {
            op: Some(request.op()).filter(|_| !extent.is_empty()),
            extent,
            fua: request.flags().fua,
        }
    }
}

/// The disk, and all that is due to happen.
struct World {
    drive: Drive,
    stalled: Option<Vec<(Order, Action)>>,
    trips: Vec<Trip>,
    /// By time, and then in the order they were added.
    due: VecDeque<(Duration, Action)>,
}

impl World {
    fn at(&mut self, time: Duration, action: Action) {
        let place = self.due.partition_point(|(other, _)| *other <= time);
        self.due.insert(place, (time, action));
    }

    fn start(&mut self, order: Order, then: Action) {
        if let Some(held) = self.stalled.as_mut().filter(|_| order.op != Some(Op::Read)) {
            return held.push((order, then));
        }
        let end = self.occupy(order);
        self.at(end, then);
    }

    /// Gives the disk a request, and returns when that will end.
    fn occupy(&mut self, Order { op, extent, fua }: Order) -> Duration {
        let has_data = matches!(op, Some(Op::Read | Op::Write));
        let data = if has_data { extent } else { Extent::default() };
        let end = match op {
            None => self.drive.flush(now()),
            Some(Op::Write) if fua => self.drive.submit_durable(now(), data),
            Some(op) => self.drive.submit(now(), op != Op::Read, data),
        };
        self.trips.push(Trip { op, extent, end });
        end
    }
}

struct TimedStore(RefCell<World>);

impl Store<Host> for TimedStore {
    fn takes_eager(&self) -> bool {
        true
    }

    fn transfer(&self, tag: Tag, transfer: &Transfer<Host>) {
        let op = if transfer.is_write() {
            Op::Write
        } else {
            Op::Read
        };
        let order = Order {
            op: Some(op),
            extent: transfer.extent(),
            fua: transfer.is_fua(),
        };
        self.0.borrow_mut().start(order, Action::Answer(tag));
    }

    fn forward(&self, tag: Tag, bio: &Request, extent: Extent) {
        let mut world = self.0.borrow_mut();
        world.start(Order::of(bio, extent), Action::Answer(tag));
    }

    fn flush(&self, tag: Tag, _: bool) {
        let order = Order {
            op: None,
            extent: Extent::default(),
            fua: false,
        };
        self.0.borrow_mut().start(order, Action::Answer(tag));
    }
}

struct Cached {
    device: Device<Host>,
    bells: Bells,
    bdflush_at: Duration,
    logger: Option<Logger>,
}

struct Running {
    job: Job,
    rng: Rng,
    started: u64,
    latencies: Latencies,
}

pub struct Simulation {
    store: TimedStore,
    cached: Option<Cached>,
    jobs: Vec<Running>,
    /// The requests that have yet to end, when they began, and whether a flush is to follow.
    open: Vec<(JobId, Arc<Receipt>, Duration, bool)>,
}

impl Simulation {
    /// A disk of `bytes` with nothing in front of it.
    pub fn bare(model: Model, bytes: u64) -> Self {
        let world = World {
            drive: Drive::new(model, bytes / SECTOR_SIZE as u64),
            stalled: None,
            trips: Vec::new(),
            due: VecDeque::new(),
        };
        Self {
            store: TimedStore(world.into()),
            cached: None,
            jobs: Vec::new(),
            open: Vec::new(),
        }
    }

    /// The same behind a cache of its own, of `nbuf` buffers of the default size.
    pub fn cached(model: Model, bytes: u64, nbuf: u32, settings: Settings) -> Self {
        let cache = Cache::binit(BlockSize::DEFAULT, nbuf).expect("the host has memory");
        Self::behind(cache, Bells::default(), model, bytes, settings)
    }

    /// The same for any new cache.
    pub fn behind(
        cache: Cache<Host>,
        bells: Bells,
        model: Model,
        bytes: u64,
        settings: Settings,
    ) -> Self {
        let sectors = bytes / SECTOR_SIZE as u64;
        let settings = Settings {
            store_fua: true,
            ..settings
        };
        let device = Device::attach(Arc::new(cache), sectors, settings, bells.clone());
        let cached = Cached {
            device: device.ok().flatten().expect("a new cache has room"),
            bells,
            bdflush_at: now() + ms(settings.interval_ms.into()),
            logger: None,
        };
        Self {
            cached: Some(cached),
            ..Self::bare(model, bytes)
        }
    }

    /// `None` for a bare disk.
    pub fn device(&self) -> Option<&Device<Host>> {
        self.cached.as_ref().map(|cached| &cached.device)
    }

    /// Another device on the same cache, which stays idle.
    pub fn neighbour(&self) -> Option<Device<Host>> {
        let cache = self.device()?.cache().clone();
        Device::attach(cache, 1 << 20, Settings::default(), Bells::default()).ok()?
    }

    /// Starts a job. Its random choices depend only on how many were started before it.
    pub fn start(&mut self, job: Job) -> JobId {
        let id = JobId(self.jobs.len());
        let world = self.store.0.get_mut();
        (0..job.depth).for_each(|_| world.at(now(), Action::Submit(id)));
        self.jobs.push(Running {
            job,
            rng: Rng::with_seed(id.0 as u64),
            started: 0,
            latencies: Latencies::default(),
        });
        id
    }

    /// Has a job start no more requests.
    pub fn stop(&mut self, id: JobId) {
        let running = &mut self.jobs[id.0];
        running.job.count = running.started;
    }

    pub fn latencies(&self, id: JobId) -> Latencies {
        self.jobs[id.0].latencies
    }

    /// Runs until a job has ended.
    pub fn finish(&mut self, id: JobId) -> Latencies {
        self.finish_within(id, Duration::from_secs(1000))
    }

    /// The same, for a job that may take up to `limit` before it counts as hung.
    pub fn finish_within(&mut self, id: JobId, limit: Duration) -> Latencies {
        let give_up = now() + limit;
        while self.latencies(id).count < self.jobs[id.0].job.count {
            assert!(self.step(give_up), "{:?} hangs", self.jobs[id.0].job);
        }
        self.latencies(id)
    }

    /// Runs a job from its start to its end, beside any others.
    pub fn run(&mut self, job: Job) -> Latencies {
        let id = self.start(job);
        self.finish(id)
    }

    /// Starts a request that belongs to no job. No time passes.
    pub fn begin(&mut self, op: Op, flags: Flags, sectors: Range<u64>) -> Arc<Receipt> {
        let request = Request::without_data(op, flags, sectors);
        let receipt = request.receipt.clone();
        self.hand_over(request);
        self.run_daemons();
        receipt
    }

    /// Runs until that has ended.
    pub fn wait(&mut self, receipt: &Receipt) {
        while receipt.outcome().is_none() {
            assert!(!self.store.0.get_mut().due.is_empty(), "a request hangs");
            self.step(Duration::MAX);
        }
    }

    /// Runs until the disk is idle.
    pub fn settle(&mut self) {
        while !self.store.0.get_mut().due.is_empty() {
            self.step(Duration::MAX);
        }
    }

    /// How many reads and writes the disk has been asked for since the last call, or `take_trips`.
    pub fn take_transfers(&mut self) -> u64 {
        let trips = self.store.0.get_mut().trips.drain(..);
        let moves_data = |trip: &Trip| matches!(trip.op, Some(Op::Read | Op::Write));
        trips.filter(moves_data).count() as u64
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = now() + duration;
        while self.step(end) {}
        clock::advance_to(end);
    }

    /// Resizes the cache while the jobs run, as the module does.
    pub fn resize(&mut self, nbuf: u32) {
        if let Some(cache) = self.device().map(|device| device.cache().clone()) {
            let (mut fewest, mut progress) = (u32::MAX, now());
            let resized = cache.resize(nbuf, |left| {
                if left < fewest {
                    (fewest, progress) = (left, now());
                }
                self.run_for(ms(2));
                now() - progress < ms(30_000)
            });
            resized.expect("a shrink makes progress");
        }
    }

    /// Has the disk hold every write and flush from now on, or go on with them.
    pub fn set_stalled(&mut self, stalled: bool) {
        let world = self.store.0.get_mut();
        let held = std::mem::replace(&mut world.stalled, stalled.then(Vec::new));
        for (order, then) in held.into_iter().flatten() {
            world.start(order, then);
        }
    }

    /// What the disk has been asked since the last call, in order.
    pub fn take_trips(&mut self) -> Vec<Trip> {
        std::mem::take(&mut self.store.0.get_mut().trips)
    }

    /// Does the next thing that is due by `limit`, if there is one.
    fn step(&mut self, limit: Duration) -> bool {
        self.run_daemons();
        let due = &mut self.store.0.get_mut().due;
        let wakes_at = self.cached.as_ref().map_or(Duration::MAX, Cached::wakes_at);
        match due.front() {
            Some(&(time, _)) if time <= limit.min(wakes_at) => {
                clock::advance_to(time);
                if let Some((_, action)) = due.pop_front() {
                    self.act(action);
                }
            }
            _ if wakes_at <= limit => clock::advance_to(wakes_at),
            _ => return false,
        }
        self.run_daemons();
        true
    }

    fn act(&mut self, action: Action) {
        match (action, self.device()) {
            (Action::Submit(id), _) => self.submit(id),
            (Action::Commit(id, began), _) => {
                let request = Request::without_data(Op::Write, Job::flush().flags, 0..0);
                self.open.push((id, request.receipt.clone(), began, false));
                self.hand_over(request);
            }
            (Action::Answer(tag), Some(device)) => {
                device.iodone(tag, Ok(()), Context::Interrupt, &self.store)
            }
            (Action::Answer(_), None) => unreachable!("only a cache makes tags"),
            (Action::Logged(commit), _) => self.end_commit(*commit),
            (Action::End(request), _) => request.end(Ok(())),
        }
    }

    fn submit(&mut self, id: JobId) {
        let running = &mut self.jobs[id.0];
        if running.started == running.job.count {
            return;
        }
        let sectors = running.job.sectors(running.started, &mut running.rng);
        running.started += 1;
        let request = Request::without_data(running.job.op, running.job.flags, sectors);
        self.open
            .push((id, request.receipt.clone(), now(), running.job.commits));
        self.hand_over(request);
    }

    fn hand_over(&mut self, request: Request) {
        match self.device() {
            Some(device) => device.submit(request, &self.store),
            None => {
                let order = Order::of(&request, request.extent());
                self.store.0.get_mut().start(order, Action::End(request));
            }
        }
    }

    /// Runs the cache's threads while they are wanted, and notes the requests that have ended.
    fn run_daemons(&mut self) {
        while let Some(cached) = &mut self.cached {
            if answer(&cached.bells.worker) {
                let rests = (0..1_000_000).any(|_| !cached.device.work_once(&self.store));
                assert!(rests, "the worker spins");
            } else if answer(&cached.bells.bdflush) || cached.bdflush_at <= now() {
                cached.bdflush_at = now() + ms(cached.device.bdflush().into());
            } else if !cached.run_logger(&self.store) {
                break;
            }
        }
        let (jobs, world) = (&mut self.jobs, self.store.0.get_mut());
        self.open.retain(|(id, receipt, began, commits)| {
            let Some(outcome) = receipt.outcome() else {
                return true;
            };
            assert_eq!(outcome, Ok(()), "a request failed on a healthy disk");
            if *commits {
                world.at(now(), Action::Commit(*id, *began));
                return false;
            }
            let running = &mut jobs[id.0];
            running.latencies.record(now() - *began);
            let Job { pause, jitter, .. } = running.job;
            let extra = (!jitter.is_zero()).then(|| jitter.mul_f64(running.rng.f64()));
            world.at(
                now() + pause + extra.unwrap_or_default(),
                Action::Submit(*id),
            );
            false
        });
    }
}
