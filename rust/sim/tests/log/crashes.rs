// SPDX-License-Identifier: GPL-2.0

//! A seeded scheduler over requests, the log's threads, the worker, both disks and their errors, and
//! over what an administrator can do. The power is cut after every step, in the middle of every write
//! to the log, and again during recovery.
//!
//! `LOG_SEEDS=from..to` runs other seeds.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
    sync::Arc,
};

use fastrand::Rng;
use v6blk_cache::*;
use v6blk_sim::{
    clock,
    host::{answer, Host, Receipt},
    log::{Image, Platter},
    rig::Rig,
    seeds,
};

use super::{
    oracle::Oracle,
    world::{flush_request, Logged, Shared},
};

const STEPS: u32 = 500;

struct Open {
    receipt: Arc<Receipt>,
    op: Op,
    flags: Flags,
    sectors: Range<u64>,
    began: u64,
    change: Option<usize>,
    /// `commit_ms` has been set at some time since it began.
    deferred: bool,
}

/// One of the log's threads. It runs only when its bell has rung or its sleep is over.
#[derive(Default)]
struct Thread {
    wakes_ms: Cell<u64>,
    busy: Cell<bool>,
}

struct World {
    rng: RefCell<Rng>,
    log: Logged,
    sectors: u64,
    depth: usize,
    oracle: RefCell<Oracle>,
    open: RefCell<Vec<Open>>,
    events: Cell<u64>,
    /// When the clock was moved on, and from where.
    ticks: RefCell<Vec<(u64, u64)>>,
    committer: Thread,
    installer: Thread,
    installing: RefCell<Option<(Install, Arc<Receipt>)>>,
    working: Cell<bool>,
    settling: Cell<bool>,
    faulty: bool,
    /// How many writes in a hundred fail, of the store's and of the log's.
    failing: Cell<(u64, u64)>,
}

fn now_ms() -> u64 {
    Host::now_ms()
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let block_size = BlockSize::new(512 << rng.u32(0..5)).unwrap();
        let cache =
            Arc::new(Cache::binit(block_size, rng.choice([4, 5, 16, 100]).unwrap()).unwrap());
        let sectors = rng.choice([20, 140, 400]).unwrap();
        let settings = Settings {
            store_fua: rng.bool(),
            sector_size: 512,
            commit_ms: rng.choice([0, 0, 50, 5000]).unwrap(),
            ..Settings::default()
        };
        let rig = Rig::on(&cache, sectors, settings);
        rig.disk.state().sleeps = rng.bool();
        rig.disk.state().answers_in_thread = rng.bool();
        let transaction = LOG_BLOCK as u64 * rng.choice([4, 5, 16]).unwrap();
        let ring = 4 * transaction + LOG_BLOCK as u64 * rng.u64(..8);
        Self {
            log: Logged::new(rig, Geometry::new(ring, transaction).unwrap()),
            sectors,
            depth: rng.choice([1, 3, 12, 40]).unwrap(),
            oracle: Oracle::new(sectors).into(),
            open: Default::default(),
            events: 1.into(),
            ticks: Default::default(),
            committer: Thread::default(),
            installer: Thread::default(),
            installing: None.into(),
            working: false.into(),
            settling: false.into(),
            faulty: rng.u8(..3) == 0,
            failing: (0, 0).into(),
            rng: rng.into(),
        }
    }

    fn below(&self, limit: u64) -> u64 {
        self.rng.borrow_mut().u64(..limit)
    }

    fn one_of<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn event(&self) -> u64 {
        self.events.replace(self.events.get() + 1)
    }

    fn device(&self) -> &Device<Host> {
        &self.log.rig.device
    }

    fn submit(&self) {
        let op = self.one_of(
            &[
                [Op::Write; 6],
                [
                    Op::Write,
                    Op::Write,
                    Op::Read,
                    Op::Read,
                    Op::Zero,
                    Op::Discard,
                ],
            ]
            .concat(),
        );
        let longest = self.one_of(&[2, 8, (self.log.geometry.max_write() / SECTOR_SIZE) as u64]);
        let align = self.one_of(&[1, 8]);
        let start = self.below(self.sectors) / align * align;
        let mut sectors = start
            ..self
                .sectors
                .min(start + (1 + self.below(longest)).next_multiple_of(align));
        let mut flags = Flags::default();
        match self.below(16) {
            _ if op != Op::Write => (),
            0 | 1 => (flags.preflush, sectors) = (true, 0..0),
            2 => flags.fua = true,
            3 => (flags.preflush, flags.fua) = (true, true),
            4 => flags.swap = true,
            5 => flags.postflush = true,
            6..10 => flags.background = true,
            _ => (),
        }
        let began = self.event();
        let value = if op == Op::Write { began as u32 } else { 0 };
        let change = (op != Op::Read && !sectors.is_empty()).then(|| {
            self.oracle
                .borrow_mut()
                .begin(sectors.clone(), value, op == Op::Discard, began)
        });
        let receipt = self.log.rig.submit(op, flags, sectors.clone(), value);
        let deferred = self.device().settings().commit_ms > 0;
        self.open.borrow_mut().push(Open {
            receipt,
            op,
            flags,
            sectors,
            began,
            change,
            deferred,
        });
    }

    /// Tells the oracle of the requests that have ended, and checks the reads.
    fn reap(&self) {
        let (mut oracle, defers) = (
            self.oracle.borrow_mut(),
            self.device().settings().commit_ms > 0,
        );
        self.open.borrow_mut().retain_mut(|open| {
            open.deferred |= defers;
            let Some(outcome) = open.receipt.outcome() else {
                return true;
            };
            assert!(
                outcome.is_ok() || self.faulty,
                "a request failed on healthy disks"
            );
            if let (Err(_), Op::Discard, Some(change)) = (outcome, open.op, open.change) {
                oracle.fail_discard(change, self.event());
            }
            if outcome.is_ok() {
                let (flags, now) = (open.flags, self.event());
                if let Some(change) = open.change {
                    oracle.succeed(
                        change,
                        now,
                        (flags.fua || flags.postflush) && !open.deferred,
                    );
                }
                if (flags.preflush || flags.postflush) && !open.deferred {
                    oracle.make_durable_before(open.began);
                }
                for (sector, value) in open
                    .sectors
                    .clone()
                    .zip(open.receipt.values())
                    .filter(|_| open.op == Op::Read)
                {
                    assert!(
                        oracle.history.allows(sector, value, open.began),
                        "read {value} from sector {sector}"
                    );
                }
            }
            false
        });
    }

    /// Recovers from a power cut at this moment, and perhaps from more of them during that.
    fn cut_power(&self) {
        self.reap();
        let mut rng = self.rng.borrow_mut().fork();
        let mut platter = self.log.platter.borrow().after_power_cut(&mut rng);
        let mut image = Image(self.log.rig.disk.after_power_cut(&mut rng));
        while rng.u8(..4) == 0 {
            (platter, image) = recover_in_part(platter, image, &mut rng);
        }
        let report = recover_from_log::<Host>(&mut platter, &mut image, Recovery::Replay);
        assert!(report.is_ok_and(|report| report.emptied), "{report:?}");
        self.oracle.borrow().check(&image.0).unwrap();
    }

    /// Has others go on while the log is written, and cuts the power there.
    fn mid_write(&self) -> Outcome {
        self.cut_power();
        if !self.settling.get() {
            (0..self.below(4)).for_each(|_| self.step());
        }
        match self.below(100) < self.failing.get().1 {
            true => Err(Errno::IO),
            false => Ok(()),
        }
    }

    fn run_committer(&self) -> bool {
        let (thread, rig) = (&self.committer, &self.log.rig);
        if thread.busy.get() || !(answer(&rig.bells.committer) || thread.wakes_ms.get() <= now_ms())
        {
            return false;
        }
        match self.device().begin_commit() {
            Ok(mut commit) => {
                thread.busy.set(true);
                let (platter, mid_write) = (&self.log.platter, &|| self.mid_write());
                let outcome = commit.write_log(&mut Shared { platter, mid_write });
                self.device().end_commit(commit, outcome, &rig.disk);
                thread.busy.set(false);
                thread.wakes_ms.set(0);
            }
            Err(sleep_ms) => thread.wakes_ms.set(now_ms() + u64::from(sleep_ms)),
        }
        true
    }

    fn run_installer(&self, writer: &RefCell<LogWriter<Host, Shared<'_>>>) -> bool {
        let (thread, rig) = (&self.installer, &self.log.rig);
        let installing = self.installing.borrow().clone();
        if let Some((install, flush)) = installing {
            let Some(flushed) = flush.outcome() else {
                return false;
            };
            self.installing.take();
            self.device()
                .install_trans(install, flushed, &mut writer.borrow_mut())
                .ok();
            thread.wakes_ms.set(0);
        } else if answer(&rig.bells.installer) || thread.wakes_ms.get() <= now_ms() {
            match self.device().next_install() {
                Ok(install) => drop(
                    self.installing
                        .replace(Some((install, self.log.start_unlogged(flush_request())))),
                ),
                Err(sleep_ms) => thread.wakes_ms.set(now_ms() + u64::from(sleep_ms)),
            }
        } else {
            return false;
        }
        true
    }

    fn run_worker(&self) -> bool {
        let rig = &self.log.rig;
        let wanted = answer(&rig.bells.worker) | self.working.get();
        self.working
            .set(wanted && self.device().work_once(&rig.disk));
        wanted
    }

    fn run_store(&self) -> bool {
        let pending = self.log.rig.disk.pending() as u64;
        if pending > 0 {
            let fails = self.below(100) < self.failing.get().0;
            self.log.rig.finish(self.below(pending) as usize, |_| fails);
        }
        pending > 0
    }

    fn pass_time(&self, ms: u64) {
        self.ticks.borrow_mut().push((now_ms(), self.event()));
        clock::advance(clock::ms(ms));
        self.device().bdflush();
    }

    fn change_settings(&self) {
        let modes = [
            Mode::WriteBack,
            Mode::WriteBack,
            Mode::WriteBehind,
            Mode::WriteThrough,
            Mode::WriteAround,
        ];
        self.device().configure(|settings| match self.below(5) {
            0 => settings.mode = self.one_of(&modes),
            1 => settings.commit_ms = self.one_of(&[0, 50, 5000]),
            2 => settings.age_ms = self.one_of(&[0, 100, 30_000]),
            3 => settings.bypass = self.one_of(&[0, 8192]),
            _ => settings.policy = self.one_of(&Policy::ALL),
        });
    }

    /// A step that can also come in the middle of a write to the log.
    fn step(&self) {
        match self.below(40) {
            0..12 if self.open.borrow().len() < self.depth => self.submit(),
            0..20 => _ = self.run_worker(),
            20..30 => _ = self.run_store(),
            30..37 => _ = self.run_committer(),
            37 => self.pass_time(self.one_of(&[1, 60, 600, 31_000])),
            38 => self.change_settings(),
            _ if self.faulty => self.failing.set(self.one_of(&[
                (0, 0),
                (0, 0),
                (20, 0),
                (100, 0),
                (0, 30),
                (0, 100),
            ])),
            _ => (),
        }
        self.cut_power();
    }

    /// Runs all that is wanted until nothing is, with no time passing.
    fn settle(&self, writer: &RefCell<LogWriter<Host, Shared<'_>>>) {
        self.settling.set(true);
        for round in 0.. {
            assert!(round < 100_000, "the device spins");
            if !(self.run_worker()
                | self.run_store()
                | self.run_committer()
                | self.run_installer(writer))
            {
                break;
            }
        }
        self.settling.set(false);
        self.reap();
        assert!(self.open.borrow().is_empty(), "a request hangs");
    }

    /// Mends both disks, and waits for the retries.
    fn heal(&self, writer: &RefCell<LogWriter<Host, Shared<'_>>>) {
        self.failing.set((0, 0));
        self.settle(writer);
        while self.device().health() == Health::Failing {
            self.pass_time(4000);
            self.settle(writer);
        }
    }

    /// With the threads at rest, whatever had ended `commit_ms` ago must be durable.
    fn check_deadline(&self) {
        let commit_ms = u64::from(self.device().settings().commit_ms);
        let ticks = self.ticks.borrow();
        if let Some((_, event)) = ticks
            .iter()
            .rfind(|(at_ms, _)| commit_ms > 0 && at_ms + commit_ms <= now_ms())
        {
            self.oracle.borrow_mut().make_durable_before(*event);
        }
    }

    /// What the driver does with the queue frozen.
    fn administer(&self) {
        self.log.commit();
        self.oracle.borrow_mut().make_durable_before(self.event());
        if self.below(2) == 0 {
            self.log.install();
            assert!(
                self.device().close_log(&mut self.log.writer()),
                "an installed log closes"
            );
            self.oracle
                .borrow()
                .check(&self.log.rig.disk.state().durable)
                .unwrap();
        } else {
            self.log.rig.restart_disk();
            self.device().strand_log();
            assert_eq!(
                self.log.rig.start_read(0..1).outcome(),
                Some(Err(Errno::IO))
            );
        }
        self.cut_power();
        self.log.open(self.event());
    }
}

/// A store that takes so many changes, and a log that fails at its last write. Then the power goes.
fn recover_in_part(platter: Platter, image: Image, rng: &mut Rng) -> (Platter, Image) {
    struct Dying {
        current: Image,
        durable: Image,
        left: u32,
    }
    impl Target for Dying {
        fn region(&self) -> Region {
            self.current.region()
        }
        fn name(&self) -> &[u8] {
            b""
        }

        fn differs_from_file(&self, _: &[u8]) -> bool {
            false
        }
        fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
            self.current.read(sector, block)
        }
        fn apply(&mut self, change: Change<'_>) -> Outcome {
            self.left = self.left.checked_sub(1).ok_or(Errno::IO)?;
            self.current.apply(change)
        }
        fn flush(&mut self) -> Outcome {
            self.durable = self.current.clone();
            Ok(())
        }
    }
    let (platter, writes) = (RefCell::new(platter), Cell::new(rng.u8(..2)));
    let mid_write = &|| writes.replace(0).checked_sub(1).map(drop).ok_or(Errno::IO);
    let mut store = Dying {
        current: image.clone(),
        durable: image,
        left: rng.choice([1, 5, u32::MAX]).unwrap(),
    };
    recover_from_log::<Host>(
        &mut Shared {
            platter: &platter,
            mid_write,
        },
        &mut store,
        Recovery::Replay,
    )
    .ok();
    let either = |(current, durable)| if rng.bool() { current } else { durable };
    let image = Image(
        store
            .current
            .0
            .into_iter()
            .zip(store.durable.0)
            .map(either)
            .collect(),
    );
    (platter.into_inner().after_power_cut(rng), image)
}

fn run(seed: u64) {
    let world = World::new(seed);
    let (platter, mid_write) = (&world.log.platter, &|| world.mid_write());
    let writer = LogWriter::new(Shared { platter, mid_write })
        .unwrap()
        .into();
    for _ in 0..STEPS {
        match world.below(100) {
            0..10 => _ = world.run_installer(&writer),
            10 => {
                world.settle(&writer);
                world.heal(&writer);
                world.check_deadline();
                if world.below(2) == 0 {
                    world.administer();
                }
            }
            _ => (),
        }
        world.step();
    }
    world.heal(&writer);
    // Left alone, it empties its log.
    for _ in 0..2 {
        world.pass_time(40_000);
        world.settle(&writer);
    }
    world.oracle.borrow_mut().make_durable_before(world.event());
    world
        .oracle
        .borrow()
        .check(&world.log.rig.disk.state().durable)
        .unwrap();
    assert_eq!(world.log.rig.stat(Stat::LogPendingBytes), 0);
}

#[test]
fn a_power_cut_at_any_step_leaves_the_device_as_it_was_at_one_instant() {
    seeds::each("LOG_SEEDS", 0..150, run);
}
