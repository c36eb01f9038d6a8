// SPDX-License-Identifier: GPL-2.0

//! Which caches are tried, and which of them are worth having.

use std::{iter, num::NonZero, thread};

use anyhow::{anyhow, Result};
use v6blk_cache::{BlockSize, Policy};
use v6blk_options::{Name, Word};
use v6blk_sim::{model::Model, timed::LogDisk};

use super::{
    run::{run, Outcome},
    timeline::Timeline,
};
use crate::{
    commands::simulate::{check_memory, Setup},
    options::{Flag, Setting},
    text,
};

pub const LOG_BYTES: u64 = 256 << 20;
const SMALLEST_CACHE: u64 = 8 << 20;
/// A cache helps if it leaves no more than this share of the bare disk's waiting.
pub const HELPFUL: f64 = 0.9;
/// The shares of that waiting which more memory or another policy, and which a log, must save.
const WORTH_MEMORY: f64 = 0.02;
const WORTH_A_LOG: f64 = 0.05;

/// How a cache treats flushes.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    LogOnSameDisk,
    LogOnFastDisk,
    /// A log on the same disk, with this `commit_ms`.
    Deferred(u32),
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub kind: Kind,
    pub cache_size: u64,
    pub policy: Policy,
}

#[derive(Clone, Copy)]
pub struct Trial {
    pub candidate: Candidate,
    pub outcome: Outcome,
    /// Its waiting, as a share of the bare disk's.
    pub share: f64,
}

impl Candidate {
    pub fn policy_name(&self) -> String {
        self.policy.word().to_string_lossy().into()
    }

    /// What is simulated and what `create` is given, but for the word that names the log.
    pub fn settings(&self, log: &str) -> Vec<Setting> {
        let commit_ms = match self.kind {
            Kind::Deferred(commit_ms) => Some(commit_ms.to_string()),
            _ => None,
        };
        let all = [
            (Name::CacheSize, Some(text::size(self.cache_size))),
            (Name::Policy, Some(self.policy_name())),
            (Name::Log, (self.kind != Kind::Plain).then(|| log.into())),
            (Name::CommitMs, commit_ms),
        ];
        let given = |(name, value): (_, Option<_>)| Some((Flag(name), value?));
        all.into_iter().filter_map(given).collect()
    }
}

pub struct Search<'a> {
    pub timeline: &'a Timeline,
    pub disk: Model,
    pub fast_disk: Model,
    pub bare: Outcome,
}

/// Sizes that double, until the trace fits twice: not all of a cache may be dirty.
pub fn sizes(timeline: &Timeline, most: u64) -> Vec<u64> {
    let ample = timeline
        .footprint(BlockSize::DEFAULT.bytes().into())
        .saturating_mul(2);
    let next = |&size: &u64| (size < ample.min(most)).then(|| most.min(size * 2));
    iter::successors(Some(SMALLEST_CACHE.min(most)), next).collect()
}

impl Search<'_> {
    /// Tries each size with each policy, and then with each log and the policy that suited it.
    pub fn try_all(&self, sizes: &[u64], logs: &[Kind]) -> Result<Vec<Trial>> {
        let plain = sizes.iter().flat_map(|&cache_size| {
            Policy::ALL.map(|policy| Candidate {
                kind: Kind::Plain,
                cache_size,
                policy,
            })
        });
        let mut trials = self.try_each(&plain.collect::<Vec<_>>())?;
        let logged = logs.iter().flat_map(|&kind| {
            let suited = trials
                .chunks(Policy::ALL.len())
                .filter_map(cheapest_of_the_best);
            suited.map(move |trial| Candidate {
                kind,
                ..trial.candidate
            })
        });
        trials.extend(self.try_each(&logged.collect::<Vec<_>>())?);
        Ok(trials)
    }

    fn setup(&self, candidate: &Candidate) -> Result<Setup> {
        let mut setup = Setup::parse(&candidate.settings("same"))?;
        if candidate.kind == Kind::LogOnFastDisk {
            setup.log = Some(LogDisk::Own(self.fast_disk));
        }
        Ok(setup)
    }

    /// Each runs in a new thread, so that its virtual time starts where every other's does.
    fn try_each(&self, candidates: &[Candidate]) -> Result<Vec<Trial>> {
        let mut trials = Vec::new();
        for batch in candidates.chunks(thread::available_parallelism().map_or(1, NonZero::get)) {
            let setups = batch.iter().map(|candidate| self.setup(candidate));
            let setups = setups.collect::<Result<Vec<_>>>()?;
            check_memory(&setups)?;
            thread::scope(|scope| {
                let start =
                    |(&candidate, setup)| scope.spawn(move || self.try_one(candidate, setup));
                let threads: Vec<_> = batch.iter().zip(&setups).map(start).collect();
                for thread in threads {
                    trials.push(
                        thread
                            .join()
                            .map_err(|_| anyhow!("the simulation has crashed"))??,
                    );
                }
                anyhow::Ok(())
            })?;
        }
        Ok(trials)
    }

    fn try_one(&self, candidate: Candidate, setup: &Setup) -> Result<Trial> {
        let outcome = run(self.timeline, setup.logged(self.disk, LOG_BYTES)?);
        Ok(Trial {
            candidate,
            outcome,
            share: super::share(outcome.waiting, self.bare.waiting),
        })
    }
}

/// The first that is nearly as good as any. The cheaper ones must come first.
fn cheapest_of_the_best(trials: &[Trial]) -> Option<Trial> {
    let best = trials.iter().map(|trial| trial.share).reduce(f64::min)?;
    let is_good = |trial: &&Trial| trial.share <= best + WORTH_MEMORY;
    trials.iter().find(is_good).copied()
}

/// One trial of each kind.
pub fn finalists(trials: &[Trial]) -> Vec<Trial> {
    let kinds = trials.chunk_by(|one, other| one.candidate.kind == other.candidate.kind);
    kinds.filter_map(cheapest_of_the_best).collect()
}

/// The finalists that help, and that beat those which ask less of their user. The quickest comes
/// first, except that one which can lose synced writes comes last.
pub fn suggestions(finalists: &[Trial]) -> Vec<Trial> {
    let mut chosen: Vec<Trial> = Vec::new();
    for trial in finalists.iter().filter(|trial| trial.share <= HELPFUL) {
        let mut simpler = chosen
            .iter()
            .filter(|other| other.candidate.kind != Kind::LogOnFastDisk);
        if simpler.all(|other| trial.share <= other.share - WORTH_A_LOG) {
            chosen.push(*trial);
        }
    }
    let risks = |trial: &Trial| matches!(trial.candidate.kind, Kind::Deferred(_));
    chosen.sort_by(|a, b| risks(a).cmp(&risks(b)).then(a.share.total_cmp(&b.share)));
    chosen
}
