// SPDX-License-Identifier: GPL-2.0

//! Running a timeline on a simulated device.

use std::{collections::HashMap, sync::Arc, time::Duration};

use v6blk_cache::{Flags, Op, SECTOR_SIZE};
use v6blk_sim::{clock, host::Receipt, timed::Simulation};

use super::timeline::{Step, Timeline};
use crate::blocktrace::{Access, LONGEST_MERGE};

/// What a cache is assumed to cost the CPU, so that it seems no faster than a disk that is RAM.
const REQUEST_NANOSECONDS: u64 = 1000;
const COPIED_PER_NANOSECOND: u64 = 5;
/// By the end of such a pause a cache is at rest, so no more of it is simulated.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// The longest discard or zeroing that is made at once.
const LONGEST_DISCARD: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub struct Outcome {
    /// The time spent waiting for the device, `catching_up` included.
    pub waiting: Duration,
    /// The time after the last request, until the disk has everything.
    pub catching_up: Duration,
    /// The disk's reads and writes.
    pub transfers: u64,
}

pub fn run(timeline: &Timeline, mut sim: Simulation) -> Outcome {
    let (start, mut paused, mut transfers) = (clock::now(), Duration::ZERO, 0);
    let mut open = HashMap::new();
    for (index, step) in timeline.steps.iter().enumerate() {
        match step {
            Step::Pause(pause) => {
                paused += LONGEST_PAUSE.min(*pause);
                sim.run_for(LONGEST_PAUSE.min(*pause));
            }
            Step::Issue(access) => {
                open.insert(index, issue(&mut sim, access));
            }
            Step::Await(issued) => {
                let receipts = open.remove(issued).unwrap_or_default();
                receipts.iter().for_each(|receipt| sim.wait(receipt));
                transfers += sim.take_transfers();
            }
        }
    }
    let mut unfinished: Vec<_> = open.into_iter().collect();
    unfinished.sort_unstable_by_key(|(index, _)| *index);
    for receipt in unfinished.iter().flat_map(|(_, receipts)| receipts) {
        sim.wait(receipt);
    }
    let end = clock::now();
    sim.write_back();
    Outcome {
        waiting: clock::now() - start - paused,
        catching_up: clock::now() - end,
        transfers: transfers + sim.take_transfers(),
    }
}

fn issue(sim: &mut Simulation, access: &Access) -> Vec<Arc<Receipt>> {
    let Some(device) = sim.device() else {
        // The block layer makes a request of its own out of a flush that comes with data.
        if access.preflush && *access != Access::FLUSH {
            let flush = begin(sim, &Access::FLUSH);
            sim.wait(&flush);
        }
        return vec![begin(sim, access)];
    };
    let (most, bytes) = match (access.op, device.log_geometry()) {
        (Op::Discard | Op::Zero, _) => (LONGEST_DISCARD, 0),
        (Op::Write, Some(log)) => (
            log.max_write() as u64,
            access.bytes.end - access.bytes.start,
        ),
        _ => (LONGEST_MERGE, access.bytes.end - access.bytes.start),
    };
    let copying = REQUEST_NANOSECONDS + bytes / COPIED_PER_NANOSECOND;
    sim.run_for(Duration::from_nanos(copying));
    access
        .pieces(most)
        .map(|piece| begin(sim, &piece))
        .collect()
}

fn begin(sim: &mut Simulation, access: &Access) -> Arc<Receipt> {
    let flags = Flags {
        preflush: access.preflush,
        fua: access.fua,
        ..Flags::default()
    };
    let [start, end] = [access.bytes.start, access.bytes.end].map(|at| at / SECTOR_SIZE as u64);
    sim.begin(access.op, flags, start..end)
}
