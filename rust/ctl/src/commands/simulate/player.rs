// SPDX-License-Identifier: GPL-2.0

//! Playing a trace on several simulations at once, each in a thread that has its own virtual time.

use std::{
    sync::{mpsc, Arc},
    thread::{Scope, ScopedJoinHandle},
};

use anyhow::{anyhow, Result};
use serde::Serialize;
use v6blk_cache::{Flags, Op};
use v6blk_sim::{clock, timed::Simulation};

use crate::{
    blocktrace::{Access, PIECE},
    sample::Counts,
};

pub type Batch = Arc<Vec<Access>>;

/// How many batches a player may lag by.
const LAG: usize = 4;
/// The longest discard or zeroing that is made at once.
const DISCARD: u64 = 1 << 30;

#[derive(Serialize)]
pub struct Outcome {
    /// The disk's time until the last request had ended.
    pub seconds: f64,
    #[serde(flatten)]
    pub counts: Counts,
    /// The disk's time, and its reads and writes, until the store had all that was dirty then. Those
    /// of a log count if it is on that disk.
    pub total_seconds: f64,
    pub total_backing_requests: u64,
}

pub struct Player<'scope> {
    batches: mpsc::SyncSender<Batch>,
    thread: ScopedJoinHandle<'scope, Result<Outcome>>,
}

impl<'scope> Player<'scope> {
    pub fn start(
        scope: &'scope Scope<'scope, '_>,
        make: impl FnOnce() -> Result<Simulation> + Send + 'scope,
    ) -> Self {
        let (batches, arriving) = mpsc::sync_channel(LAG);
        let thread = scope.spawn(move || Ok(play(make()?, arriving.into_iter())));
        Self { batches, thread }
    }

    /// If the player has failed, [`Player::finish`] says why.
    pub fn give(&self, batch: &Batch) {
        self.batches.send(batch.clone()).ok();
    }

    pub fn finish(self) -> Result<Outcome> {
        drop(self.batches);
        self.thread
            .join()
            .map_err(|_| anyhow!("the simulation has crashed"))?
    }
}

fn play(mut sim: Simulation, batches: impl Iterator<Item = Batch>) -> Outcome {
    let (start, mut transfers) = (clock::now(), 0);
    let log = sim.device().and_then(|device| device.log_geometry());
    let max_write = log.map_or(PIECE, |log| log.max_write() as u64);
    for batch in batches {
        for access in batch.iter() {
            let most = match access.op {
                Op::Write => max_write,
                Op::Discard | Op::Zero => DISCARD,
                _ => PIECE,
            };
            for piece in access.pieces(most) {
                issue(&mut sim, piece);
                // The simulation keeps each transfer until it is taken.
                transfers += sim.take_transfers();
            }
        }
    }
    let seconds = (clock::now() - start).as_secs_f64();
    let counts = sim
        .device()
        .map(|device| Counts::totals(|stat| device.stat(stat)));
    sim.write_back();
    Outcome {
        seconds,
        counts: counts.unwrap_or_default(),
        total_seconds: (clock::now() - start).as_secs_f64(),
        total_backing_requests: transfers + sim.take_transfers(),
    }
}

fn issue(
    sim: &mut Simulation,
    Access {
        op,
        preflush,
        fua,
        bytes,
    }: Access,
) {
    // For a bare disk, the block layer makes a request of its own out of the flush.
    if preflush && !bytes.is_empty() && sim.device().is_none() {
        issue(sim, Access::FLUSH);
    }
    let flags = Flags {
        preflush,
        fua,
        ..Flags::default()
    };
    let receipt = sim.begin(op, flags, bytes.start / 512..bytes.end / 512);
    sim.wait(&receipt);
}
