// SPDX-License-Identifier: GPL-2.0

//! Playing a trace on several simulations at once, each in a thread that has its own virtual time.

use std::{
    ops::Range,
    sync::{mpsc, Arc},
    thread::{Scope, ScopedJoinHandle},
};

use anyhow::{anyhow, Result};
use serde::Serialize;
use v6blk_cache::{Flags, Op};
use v6blk_sim::{clock, timed::Simulation};

use crate::sample::Counts;

/// Transfers, as an operation and its sectors.
pub type Batch = Arc<Vec<(Op, Range<u64>)>>;

/// How many batches a player may lag by.
const LAG: usize = 4;

#[derive(Serialize)]
pub struct Outcome {
    /// The disk's time until the last request had ended.
    pub seconds: f64,
    #[serde(flatten)]
    pub counts: Counts,
    /// The disk's time, and its reads and writes, until all that was dirty then had been written.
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
    for batch in batches {
        for (op, sectors) in batch.iter().cloned() {
            let receipt = sim.begin(op, Flags::default(), sectors);
            sim.wait(&receipt);
        }
        transfers += sim.take_transfers();
    }
    let seconds = (clock::now() - start).as_secs_f64();
    let counts = sim
        .device()
        .map(|device| Counts::totals(|stat| device.stat(stat)));
    if sim.device().is_some() {
        let flush = Flags {
            preflush: true,
            ..Flags::default()
        };
        let receipt = sim.begin(Op::Write, flush, 0..0);
        sim.wait(&receipt);
    }
    Outcome {
        seconds,
        counts: counts.unwrap_or_default(),
        total_seconds: (clock::now() - start).as_secs_f64(),
        total_backing_requests: transfers + sim.take_transfers(),
    }
}
