// SPDX-License-Identifier: GPL-2.0

//! A seeded scheduler over requests, the worker, completions and errors, and over all that an
//! administrator can do: flush, drop, resize, grow, warm, change settings and replace the store.
//! Memory is reclaimed and comes back at any moment outside a resize.
//! Other CPUs also act in the middle of each copy, while its buffers are held.
//!
//! Every read and every flush is checked against the model, and the invariants after every step.
//! `SEEDS=from..to` runs other seeds.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{clock, history::History, host::*, rig::Rig, seeds};

/// Under a scheduler that favours nobody, a request that has seen this many others end is starving.
const STARVING: u64 = 3000;
/// How many sectors a device can grow by.
const GROWTH: u64 = 40;

/// Only a fast machine saturates the lock, so then time is slow.
fn pass(time: Duration) {
    clock::advance(time / if CONTENDED.get() { 1000 } else { 1 });
}

struct Open {
    receipt: Arc<Receipt>,
    op: Op,
    flags: Flags,
    sectors: Range<u64>,
    began: u64,
    /// How many of the device's requests had ended by then.
    ended_before: u64,
    write: Option<usize>,
}

impl Open {
    fn is_flush(&self) -> bool {
        self.flags.preflush || self.flags.postflush || self.op == Op::Drop
    }

    fn reports_failure(&self) -> bool {
        self.is_flush() && self.receipt.outcome().is_some_and(|ended| ended.is_err())
    }
}

struct Subject {
    rig: Rig,
    sectors: Cell<u64>,
    /// Its store is paused for a replacement.
    paused: Cell<bool>,
    replaced: Cell<bool>,
    /// A replacement has lost writes, and whether a flush has yet to say so.
    lost: Cell<bool>,
    unreported: Cell<bool>,
    history: RefCell<History>,
    open: RefCell<Vec<Open>>,
    ended: Cell<u64>,
    /// The worker has more to do, and whether it is in the middle of a round.
    working: Cell<bool>,
    in_worker: Cell<bool>,
}

struct World {
    rng: RefCell<Rng>,
    cache: Arc<Cache<Host>>,
    subjects: Vec<Subject>,
    /// How many requests a device may have open, and the sectors in the longest.
    depth: usize,
    longest: u64,
    faulty: bool,
    replaces: bool,
    failure_percent: Cell<u64>,
    clock: Cell<u64>,
    /// The CPUs below this one are in the middle of a copy.
    nesting: Cell<usize>,
    resizing: Cell<bool>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let block_size = BlockSize::new(512 << rng.u32(0..5)).unwrap();
        let block = u64::from(block_size.bytes()) / 512;
        let nbuf = rng.choice([4, 4, 5, 8, 15, 40, 100, 200]).unwrap();
        let cache = Arc::new(Cache::binit(block_size, nbuf).unwrap());
        let subjects = (0..rng.choice([1, 1, 1, 2, 3, 6]).unwrap()).map(|_| {
            let blocks = rng.choice([3, 8, 30, 150]).unwrap();
            let sectors = blocks * block + rng.u64(0..block);
            let settings = Settings {
                store_fua: rng.bool(),
                sector_size: 512,
                ..Settings::default()
            };
            let rig = Rig::on(&cache, sectors, settings);
            let room = sectors + GROWTH;
            rig.disk.state().current.resize(room as usize, 0);
            rig.disk.state().durable.resize(room as usize, 0);
            rig.disk.state().sleeps = rng.u8(..4) == 0;
            rig.disk.state().answers_in_thread = rng.bool();
            Subject {
                rig,
                sectors: sectors.into(),
                paused: Default::default(),
                replaced: Default::default(),
                lost: Default::default(),
                unreported: Default::default(),
                history: History::new(room).into(),
                open: Default::default(),
                ended: Default::default(),
                working: Default::default(),
                in_worker: Default::default(),
            }
        });
        Self {
            subjects: subjects.collect(),
            cache,
            depth: rng.choice([1, 3, 8, 32, 32, 300]).unwrap(),
            longest: block * rng.choice([1, 2, 5, 40]).unwrap(),
            faulty: rng.bool(),
            replaces: rng.bool(),
            failure_percent: 0.into(),
            clock: 1.into(),
            nesting: 0.into(),
            resizing: false.into(),
            rng: rng.into(),
        }
    }

    fn below(&self, limit: u64) -> u64 {
        self.rng.borrow_mut().u64(..limit)
    }

    fn one_of<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    fn submit(&self, subject: &Subject) {
        let start = self.below(subject.sectors.get());
        let mut sectors = start
            ..subject
                .sectors
                .get()
                .min(start + 1 + self.below(self.longest));
        let mut flags = Flags::default();
        let op = match self.below(100) {
            0..40 => Op::Read,
            40..88 => Op::Write,
            88..94 => {
                (flags.preflush, sectors) = (true, 0..0);
                Op::Write
            }
            94..96 => Op::Discard,
            96..99 => Op::Zero,
            _ => {
                sectors = 0..0;
                Op::Drop
            }
        };
        match self.below(40) {
            0 | 1 => flags.fua = op == Op::Write,
            2 => flags.preflush |= op == Op::Write,
            3 => flags.postflush = op == Op::Write && !sectors.is_empty(),
            4 => flags.swap = true,
            5 => flags.undelayed = op == Op::Write,
            6..16 => flags.background = op == Op::Write && !flags.preflush,
            _ => (),
        }
        if !sectors.is_empty() && self.below(4) == 0 {
            flags.payer = Payer(1 + self.below(3) as u8);
            flags.limited = flags.payer == Payer(1);
        }
        let began = self.tick();
        let value = if op == Op::Write { began as u32 } else { 0 };
        let mut history = subject.history.borrow_mut();
        let write = (op != Op::Read)
            .then(|| history.begin(sectors.clone(), value, op == Op::Discard, began));
        drop(history);
        let request = Request::new(
            op,
            flags,
            sectors.clone(),
            if op == Op::Read { u32::MAX } else { value },
        );
        let receipt = request.receipt.clone();
        subject.open.borrow_mut().push(Open {
            receipt,
            op,
            flags,
            sectors,
            began,
            ended_before: subject.ended.get(),
            write,
        });
        subject.rig.device.submit(request, &subject.rig.disk);
    }

    /// Checks the requests that have ended.
    fn reap(&self, subject: &Subject) {
        if subject.open.borrow().iter().any(Open::reports_failure) {
            subject.unreported.set(false);
        }
        subject.open.borrow_mut().retain(|open| {
            let Some(outcome) = open.receipt.outcome() else {
                // A drop visits every block in turn, and may queue behind all the others at each.
                let block = u64::from(self.cache.block_size().bytes()) / 512;
                let visits = u64::from(open.op == Op::Drop) * subject.sectors.get().div_ceil(block);
                assert!(
                    subject.ended.get() - open.ended_before < STARVING + visits * self.depth as u64,
                    "a {:?} of {:?} with {:?} is starving",
                    open.op,
                    open.sectors,
                    open.flags
                );
                return true;
            };
            assert!(
                outcome.is_ok() || self.faulty || (open.is_flush() && subject.lost.get()),
                "a request failed without a fault"
            );
            subject.ended.set(subject.ended.get() + 1);
            if outcome.is_ok() {
                self.check(subject, open);
            }
            false
        });
    }

    fn check(&self, subject: &Subject, open: &Open) {
        let mut history = subject.history.borrow_mut();
        match open.write {
            Some(write) => history.succeed(write, self.tick()),
            None => {
                for (sector, value) in open.sectors.clone().zip(open.receipt.values()) {
                    assert!(
                        history.allows(sector, value, open.began),
                        "read {value} at {sector}"
                    );
                }
            }
        }
        let disk = subject.rig.disk.state();
        let durable = |sector: u64| disk.durable[sector as usize];
        if open.is_flush() {
            assert!(!subject.unreported.get(), "a flush hid a loss");
            for sector in 0..subject.sectors.get() {
                assert!(
                    history.allows(sector, durable(sector), open.began),
                    "a flush missed {sector}"
                );
            }
        }
        for sector in open.sectors.clone().filter(|_| open.flags.undelayed) {
            let stored = disk.current[sector as usize];
            let arrived = history.is_as_new_as(sector, stored, open.began);
            assert!(arrived || subject.replaced.get(), "{sector} was delayed");
        }
        if open.flags.fua || open.flags.postflush {
            for sector in open.sectors.clone() {
                assert!(
                    history.is_as_new_as(sector, durable(sector), open.began),
                    "FUA missed {sector}"
                );
            }
        }
    }

    fn work(&self, subject: &Subject) {
        if !subject.in_worker.get() && (subject.working.get() || answer(&subject.rig.bells.worker))
        {
            subject.in_worker.set(true);
            subject
                .working
                .set(subject.rig.device.work_once(&subject.rig.disk));
            subject.in_worker.set(false);
        }
    }

    fn complete(&self, subject: &Subject) {
        let pending = subject.rig.disk.pending() as u64;
        pass(Duration::from_micros(self.below(2000)));
        if pending > 0 && self.below(8) == 0 {
            subject.rig.refuse(self.below(pending) as usize);
        } else if pending > 0 {
            let fails = self.below(100) < self.failure_percent.get();
            subject.rig.finish(self.below(pending) as usize, |_| fails);
        }
    }

    fn warm(&self, subject: &Subject) {
        let (device, first) = (&subject.rig.device, Block(self.below(150)));
        let run = first..Block(first.0 + self.below(20));
        match self.below(8) {
            0 => device.stop_warming(),
            1..3 => device.promote(run),
            _ => _ = device.warm(run) && device.is_warming(),
        }
    }

    /// Ends a replacement once the old store is idle. The new one has what that had flushed, and
    /// perhaps more.
    fn replace(&self, subject: &Subject) {
        let Rig { device, disk, .. } = &subject.rig;
        if !device.is_store_idle() {
            return;
        }
        self.reap(subject);
        let mut disk = disk.state();
        if self.below(4) > 0 {
            disk.current = disk.durable.clone();
        }
        let lost = device.store_replaced().lost;
        let mut history = subject.history.borrow_mut();
        for (sector, &value) in (0..).zip(&disk.current) {
            if lost || history.is_discarded(sector, self.clock.get()) {
                history.revert(sector, value, self.clock.get());
            }
        }
        // Nothing could reach the paused store, and flushes must now begin again.
        for open in subject.open.borrow_mut().iter_mut() {
            open.ended_before = subject.ended.get();
        }
        subject.replaced.set(true);
        subject.lost.set(subject.lost.get() || lost);
        subject.unreported.set(subject.unreported.get() || lost);
        subject.paused.set(false);
        device.resume_store();
    }

    fn vary_memory(&self) {
        let (cache, floor) = (&self.cache, self.one_of(&[0, 0, 64, 100]));
        let before = cache.present();
        match self.below(3) {
            0 => cache.regrow(()),
            _ => _ = cache.reclaim(self.one_of(&[0, 1, 64, u32::MAX]), floor),
        }
        assert!((floor.min(before)..=cache.nbuf()).contains(&cache.present()));
    }

    /// Something that can happen on any CPU at any time.
    fn step(&self) {
        let subject = &self.subjects[self.below(self.subjects.len() as u64) as usize];
        match self.below(20) {
            0..6 if subject.open.borrow().len() < self.depth => self.submit(subject),
            0..14 => self.work(subject),
            14..19 => self.complete(subject),
            _ if subject.paused.get() => self.replace(subject),
            _ if answer(&subject.rig.bells.bdflush) || self.below(4) == 0 => {
                pass(clock::ms(self.below(300)));
                subject.rig.device.bdflush();
            }
            _ if self.nesting.get() == 0 && self.below(8) == 0 => self.warm(subject),
            _ if !self.resizing.get() => self.vary_memory(),
            _ => (),
        }
        self.tick();
        self.subjects.iter().for_each(|subject| self.reap(subject));
        if self.nesting.get() == 0 {
            assert_eq!(self.cache.audit(), Ok(()));
        }
    }

    fn mid_copy(&self) {
        let (nesting, cpu) = (self.nesting.get(), CPU.get());
        if nesting + 1 < CPUS && self.below(4) == 0 {
            self.nesting.set(nesting + 1);
            for _ in 0..self.below(6) {
                CPU.set((cpu + 1) % CPUS);
                self.step();
            }
            CPU.set(cpu);
            self.nesting.set(nesting);
        }
    }

    /// Something that an administrator, or fate, does.
    fn meddle(&self) {
        let subject = &self.subjects[self.below(self.subjects.len() as u64) as usize];
        let device = &subject.rig.device;
        match self.below(7) {
            4 | 5 if self.replaces => {
                subject.paused.set(true);
                device.pause_store();
            }
            6 => {
                let room = subject.rig.disk.state().current.len() as u64;
                let sectors = room.min(subject.sectors.get() + self.below(20));
                device.grow(sectors);
                subject.sectors.set(sectors);
            }
            0 => {
                let mut patience = self.one_of(&[3, 100, 1000]);
                self.resizing.set(true);
                let _ = self
                    .cache
                    .resize(self.one_of(&[4, 5, 9, 30, 64, 65, 130, 260]), |_| {
                        self.step();
                        patience -= 1;
                        patience > 0
                    });
                self.resizing.set(false);
            }
            1 if self.faulty => self.failure_percent.set(self.one_of(&[0, 0, 5, 30, 100])),
            _ => device.configure(|settings| {
                use Mode::*;
                let sleeping = self.below(8) == 0;
                *settings = Settings {
                    mode: self.one_of(&[
                        WriteBack,
                        WriteBack,
                        WriteBack,
                        WriteBehind,
                        WriteThrough,
                        WriteAround,
                    ]),
                    policy: self.one_of(&Policy::ALL),
                    readahead: self.one_of(&[0, 1 << 20]),
                    bypass: self.one_of(&[0, 0, 8192]),
                    age_ms: self.one_of(&[0, 500, 30_000]),
                    dirty_percent: self.one_of(&[0, 40, 100]),
                    drain_ms: self.one_of(&[0, 1, 5000]),
                    flush_ms: self.one_of(&[0, 30, 1000]),
                    read_depth: self.one_of(&[1, u32::MAX]),
                    batch: self.one_of(&[1, 7, 500]),
                    write_depth: self.one_of(&[2, 8, u32::MAX]),
                    powering_down: sleeping,
                    writing_image: sleeping && self.below(2) == 0,
                    ..*settings
                }
            }),
        }
    }

    /// With the faults over, everything ends, and a flush leaves all the data on the disk.
    fn wind_down(&self) {
        MID_COPY.set(None);
        for subject in &self.subjects {
            if subject.working.get() {
                subject.rig.bells.wake_worker();
            }
            subject.rig.device.stop_warming();
            subject.rig.device.resume_store();
            subject.rig.settle();
            self.reap(subject);
            assert!(subject.open.borrow().is_empty(), "a request hangs");
        }
        for subject in &self.subjects {
            let (rig, sectors) = (&subject.rig, subject.sectors.get());
            if subject.lost.get() {
                let first = rig.start_flush();
                rig.settle();
                let hidden = subject.unreported.get() && first.outcome() == Some(Ok(()));
                assert!(!hidden, "a flush hid a loss");
            }
            rig.flush();
            assert_eq!(rig.device.health(), Health::Clean);
            let durable = rig.disk.state().durable.clone();
            for (sector, cached) in (0..).zip(rig.read(0..sectors)) {
                let allowed = |value| subject.history.borrow().allows(sector, value, self.tick());
                let stored = durable[sector as usize];
                assert!(allowed(stored), "{sector} was lost");
                // The cache may have read from an old store what the new one never got.
                assert!(
                    cached == stored || (subject.replaced.get() && allowed(cached)),
                    "the cache and the disk disagree at {sector}"
                );
            }
            rig.complete(rig.submit(Op::Abandon, Flags::default(), 0..0, 0));
            assert!(rig.device.is_idle());
        }
        while self.cache.present() < self.cache.nbuf() {
            self.cache.regrow(());
        }
        assert_eq!(self.cache.audit(), Ok(()));
        assert_eq!(
            self.subjects[0].rig.stat(Stat::BuffersFree),
            self.cache.nbuf().into()
        );
    }
}

fn explore(seed: u64) {
    let world = Rc::new(World::new(seed));
    CONTENDED.set(seed % 5 == 1);
    let others = world.clone();
    MID_COPY.set(Some(Rc::new(move || others.mid_copy())));
    // Most are short, to try many shapes. Starvation shows only in a long one.
    for _ in 0..if seed % 100 == 0 { 60_000 } else { 2500 } {
        CPU.set(world.below(CPUS as u64) as usize);
        if world.below(150) == 0 {
            world.meddle();
        }
        world.step();
    }
    world.wind_down();
}

#[test]
fn every_seed_keeps_the_invariants_and_the_data() {
    seeds::each("SEEDS", 0..500, explore);
}
