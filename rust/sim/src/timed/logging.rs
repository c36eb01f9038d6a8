// SPDX-License-Identifier: GPL-2.0

//! A log in virtual time: its disk, and the committer and the installer as the module runs them.

use std::{sync::Arc, time::Duration};

use v6blk_cache::*;

use super::{Action, Cached, Order, Simulation, TimedStore, World};
use crate::{
    clock::{self, ms, now},
    host::{answer, Host, Receipt, Request},
    job::Job,
    log::region_of,
    model::{Drive, Model},
};

/// Where a log lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogDisk {
    /// At the end of the store's disk.
    Same,
    /// On a disk of its own.
    Own(Model),
}

/// A medium that keeps only the sectors of each write, until they are given their time.
struct Writes {
    bytes: u64,
    untimed: Vec<Extent>,
}

impl Medium for Writes {
    fn size(&self) -> u64 {
        self.bytes
    }

    fn read(&mut self, _: u64, _: &mut [u8]) -> Outcome {
        unreachable!("only recovery reads a log")
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
        let [start, end] = [offset, offset + bytes.len() as u64].map(|at| at / SECTOR_SIZE as u64);
        self.untimed.push(Extent { start, end });
        Ok(())
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}

/// A store that is all zeroes, for opening a log.
struct Blank(Region);

impl Target for Blank {
    fn name(&self) -> &[u8] {
        b""
    }

    fn region(&self) -> Region {
        self.0
    }

    fn differs_from_file(&self, _: &[u8]) -> bool {
        false
    }

    fn read(&mut self, _: u64, block: &mut [u8]) -> Outcome {
        block.fill(0);
        Ok(())
    }

    fn apply(&mut self, _: Change<'_>) -> Outcome {
        unreachable!("a new log has nothing to replay")
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}

pub(super) struct Logger {
    writer: LogWriter<Host, Writes>,
    /// `None` if the log is on the store's disk, from `first_sector` on.
    drive: Option<Drive>,
    first_sector: u64,
    /// When the log's last write ends.
    free_at: Duration,
    /// When each thread next looks for work, unless it is at work.
    committer_at: Option<Duration>,
    installer_at: Option<Duration>,
    /// The install under way, and the flush that it waits for.
    installing: Option<(Install, Arc<Receipt>)>,
}

impl Logger {
    /// Gives the log's latest writes to its disk. Returns when they will have ended.
    fn take_time(&mut self, world: &mut World) -> Duration {
        for write in self.writer.medium.untimed.drain(..) {
            let [start, end] = [write.start, write.end].map(|at| self.first_sector + at);
            let extent = Extent { start, end };
            self.free_at = match &mut self.drive {
                Some(drive) => drive.submit_durable(now().max(self.free_at), extent),
                None => world.occupy(Order {
                    op: Some(Op::Write),
                    extent,
                    fua: true,
                }),
            };
        }
        self.free_at
    }

    fn move_tail(&mut self, install: Install, device: &Device<Host>, store: &TimedStore) {
        let moved = device.install_trans(install, Ok(()), &mut self.writer);
        moved.expect("a healthy disk takes a head");
        self.take_time(&mut store.0.borrow_mut());
    }
}

/// A flush of the cache itself, which goes around the log.
fn flush_cache(device: &Device<Host>, store: &TimedStore) -> Arc<Receipt> {
    let (request, receipt) = own_flush();
    device.submit_unlogged(request, store);
    receipt
}

fn own_flush() -> (Request, Arc<Receipt>) {
    let flags = Flags {
        unheard: true,
        ..Job::flush().flags
    };
    let request = Request::without_data(Op::Write, flags, 0..0);
    let receipt = request.receipt.clone();
    (request, receipt)
}

impl Cached {
    /// When a thread next wakes of its own accord.
    pub(super) fn wakes_at(&self) -> Duration {
        let logger = self.logger.iter();
        let times = logger.flat_map(|logger| [logger.committer_at, logger.installer_at]);
        times.flatten().fold(self.bdflush_at, Duration::min)
    }

    /// Lets the committer or the installer take a step. Returns whether one was due.
    pub(super) fn run_logger(&mut self, store: &TimedStore) -> bool {
        let (device, bells) = (&self.device, &self.bells);
        let Some(logger) = &mut self.logger else {
            return false;
        };
        let is_due = |at: Option<Duration>, bell| at.is_some_and(|at| answer(bell) || at <= now());
        let after = |sleep_ms: u32| Some(now() + ms(sleep_ms.into()));
        let flushed = |(_, flush): &mut (_, Arc<Receipt>)| flush.outcome().is_some();

        if is_due(logger.committer_at, &bells.committer) {
            logger.committer_at = device.begin_commit().map_or_else(after, |mut commit| {
                let written = commit.write_log(&mut logger.writer.medium);
                written.expect("a healthy disk takes a commit");
                let mut world = store.0.borrow_mut();
                let end = logger.take_time(&mut world);
                world.at(end, Action::Logged(Box::new(commit)));
                None
            });
        } else if is_due(logger.installer_at, &bells.installer) {
            logger.installer_at = device.next_install().map_or_else(after, |install| {
                logger.installing = Some((install, flush_cache(device, store)));
                None
            });
        } else if let Some((install, _)) = logger.installing.take_if(flushed) {
            logger.move_tail(install, device, store);
            logger.installer_at = Some(now());
        } else {
            return false;
        }
        true
    }
}

impl Simulation {
    /// Gives a new cache an open log of `bytes`. `None` if there is no cache, or no log is so small.
    pub fn with_log(mut self, disk: LogDisk, bytes: u64) -> Option<Self> {
        let sectors = self.store.0.get_mut().drive.sectors();
        let Cached { device, logger, .. } = self.cached.as_mut()?;
        let cache = device.cache();
        let cache_bytes = u64::from(cache.nbuf()) * u64::from(cache.block_size().bytes());
        device.add_log(Geometry::fit(bytes, cache_bytes)?).ok()?;
        let untimed = Vec::new();
        let mut writer = LogWriter::new(Writes { bytes, untimed }).ok()?;
        let mut store = Blank(region_of(sectors as usize));
        device.open_log(&mut writer, &mut store, 1).ok()?;
        writer.medium.untimed.clear();

        let (drive, first_sector) = match disk {
            LogDisk::Same => (None, sectors),
            LogDisk::Own(model) => (Some(Drive::new(model, sectors)), 0),
        };
        *logger = Some(Logger {
            writer,
            drive,
            first_sector,
            free_at: now(),
            committer_at: Some(now()),
            installer_at: Some(now()),
            installing: None,
        });
        Some(self)
    }

    pub(super) fn end_commit(&mut self, commit: Commit<Host>) {
        let cached = self.cached.as_mut().expect("only a cache commits");
        cached.device.end_commit(commit, Ok(()), &self.store);
        if let Some(logger) = &mut cached.logger {
            logger.committer_at = Some(now());
        }
    }

    /// Does what `v6blkctl flush` does: runs until the store has everything, and any log is empty.
    pub fn write_back(&mut self) {
        let Some(device) = self.device() else {
            return;
        };
        let (request, committed) = own_flush();
        device.commit(request, &self.store);
        self.run_daemons();
        self.wait(&committed);

        let device = self.device().expect("it had one just now");
        let (install, flushed) = (device.begin_install(), flush_cache(device, &self.store));
        self.run_daemons();
        self.wait(&flushed);
        if let Some(Cached {
            device,
            logger: Some(logger),
            ..
        }) = &mut self.cached
        {
            if let Some(install) = install {
                logger.move_tail(install, device, &self.store);
            }
            clock::advance_to(logger.free_at);
        }
    }
}
