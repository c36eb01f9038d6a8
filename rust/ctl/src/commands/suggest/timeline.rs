// SPDX-License-Identifier: GPL-2.0

//! A trace as a program that can be run again on another device.
//!
//! The time before a request is the program's own, and stays. The time before a completion is spent
//! waiting for the disk, and is whatever the device makes it. So requests that were open together
//! are open together again. Without completions, each request waits for the one before.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{ensure, Result};
use v6blk_sim::model::Costs;

use super::speed::Meter;
use crate::{
    blocktrace::{Access, Moment},
    memory,
};

/// How many steps there are before memory is first looked at.
const FEW_STEPS: usize = 1 << 16;
/// Longer gaps are cut to these. Linux gives up on a disk sooner.
const LONGEST_WAIT: f64 = 60.0;
const LONGEST_PAUSE: f64 = 1e6;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Pause(Duration),
    Issue(Access),
    /// Wait for the request of the step with this index.
    Await(usize),
}

#[derive(Default)]
pub struct Timeline {
    pub steps: Vec<Step>,
    /// The time of all pauses, and of all waits as they were recorded.
    pub pauses: Duration,
    pub waits: Duration,
    /// The disk's, if the trace has completions.
    pub costs: Option<Costs>,
    /// How many requests never completed.
    pub unfinished: usize,
}

impl Timeline {
    pub fn requests(&self) -> impl Iterator<Item = &Access> {
        self.steps.iter().filter_map(|step| match step {
            Step::Issue(access) => Some(access),
            _ => None,
        })
    }

    pub fn syncs(&self) -> bool {
        self.requests().any(|access| access.preflush || access.fua)
    }

    /// The bytes of the blocks that are read or written, each counted once.
    pub fn footprint(&self, block: u64) -> u64 {
        let transfers = self.requests().filter(|access| access.is_transfer());
        let mut runs: Vec<_> = transfers
            .map(|access| (access.bytes.start / block, access.bytes.end.div_ceil(block)))
            .collect();
        runs.sort_unstable();
        let (mut blocks, mut reached) = (0, 0);
        for (start, end) in runs {
            blocks += end.saturating_sub(start.max(reached));
            reached = end.max(reached);
        }
        blocks * block
    }
}

#[derive(Default)]
pub struct Builder {
    timeline: Timeline,
    /// At how many steps memory is looked at again.
    checked: usize,
    /// The requests that are open, by the end of their bytes and their step, with their times.
    open: BTreeMap<(u64, usize), f64>,
    /// The time of the latest line, and of the latest completion.
    now: Option<f64>,
    last_completion: f64,
    /// How many steps there were at the latest completion.
    plugged_from: usize,
    meter: Meter,
}

impl Builder {
    pub fn add(&mut self, access: Access, moment: Option<Moment>) -> Result<()> {
        let steps = self.timeline.steps.len();
        if steps >= self.checked.max(FEW_STEPS) {
            self.checked = steps * 2;
            // That allows for the steps to double, and for the requests that are open.
            ensure!(
                (steps * size_of::<Step>()) as u64 * 4 <= memory::available(),
                "the trace is too long to keep in memory\n  Give a part of it, as with `head`."
            );
        }
        match moment {
            Some(Moment::Queued(seconds)) => self.queue(access, seconds),
            Some(Moment::Completed(seconds)) => self.complete(&access, seconds),
            None => {
                let steps = &mut self.timeline.steps;
                steps.extend([Step::Issue(access), Step::Await(steps.len())]);
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Timeline {
        Timeline {
            costs: self.meter.costs(),
            unfinished: self.open.len(),
            ..self.timeline
        }
    }

    /// Moves on to a time, and returns how long that took.
    fn advance(&mut self, seconds: f64, most: f64) -> Duration {
        let before = self.now.unwrap_or(seconds);
        self.now = Some(seconds.max(before));
        Duration::from_secs_f64((seconds - before).clamp(0.0, most))
    }

    fn queue(&mut self, access: Access, seconds: f64) {
        let pause = self.advance(seconds, LONGEST_PAUSE);
        self.timeline.pauses += pause;
        self.timeline.steps.push(Step::Pause(pause));
        let end = access.bytes.end;
        let step = self.merge(&access).unwrap_or_else(|| {
            self.timeline.steps.push(Step::Issue(access));
            self.timeline.steps.len() - 1
        });
        self.open.insert((end, step), seconds);
    }

    /// Joins a request to one that was queued with it and ends where it starts, as the block layer
    /// does. Otherwise a cache would get the credit for that. One that was open at a completion is
    /// taken to be at the disk already.
    fn merge(&mut self, next: &Access) -> Option<usize> {
        let start = next.bytes.start;
        let mut neighbours = self
            .open
            .range((start, self.plugged_from)..=(start, usize::MAX));
        let (&key @ (_, step), _) = neighbours.next_back()?;
        let Step::Issue(first) = &mut self.timeline.steps[step] else {
            return None;
        };
        first.merge(next).then(|| {
            self.open.remove(&key);
            step
        })
    }

    /// Joins two requests that one completion has ended, and so a scheduler must have merged.
    fn merge_ended(&mut self, first: usize, next: usize) -> bool {
        let steps = &mut self.timeline.steps;
        let merged = match (steps[next].clone(), &mut steps[first]) {
            (Step::Issue(next), Step::Issue(first)) => first.merge(&next),
            _ => false,
        };
        if merged {
            steps[next] = Step::Pause(Duration::ZERO);
        }
        merged
    }

    /// A completion need not match a request, since requests are split and merged on their way. It
    /// ends those whose last byte it has. One with no bytes is a flush, or a bio that its driver
    /// has used up.
    fn complete(&mut self, done: &Access, seconds: f64) {
        let (start, end) = (done.bytes.start, done.bytes.end);
        let ending = |first, last| self.open.range((first, 0)..=(last, usize::MAX));
        let flushes = ending(0, 0).filter(|_| done.preflush && start == end && end > 0);
        let ended: Vec<_> = ending(end.min(start.saturating_add(1)), end)
            .chain(flushes)
            .map(|(&key, &queued)| (key, queued))
            .collect();

        let queued = ended.iter().map(|(_, queued)| *queued).reduce(f64::max);
        let began = queued.or(self.now).unwrap_or(seconds);
        let service = seconds - began.max(self.last_completion);
        self.last_completion = seconds;
        let wait = self.advance(seconds, LONGEST_WAIT);
        self.timeline.waits += wait;

        for (key, _) in &ended {
            self.open.remove(key);
        }
        let mut steps: Vec<_> = ended.iter().map(|&((_, step), _)| step).collect();
        steps.dedup_by(|next, first| self.merge_ended(*first, *next));
        for step in steps {
            if let Step::Issue(access) = &self.timeline.steps[step] {
                self.meter.count(access);
            }
            self.timeline.steps.push(Step::Await(step));
        }
        self.plugged_from = self.timeline.steps.len();
        self.meter.complete(done, service.clamp(0.0, LONGEST_WAIT));
    }
}

#[cfg(test)]
mod tests {
    use v6blk_cache::Op;

    use super::*;

    fn write(first: u64, end: u64) -> Access {
        Access::new(Op::Write, first << 12, (end - first) << 12)
    }

    /// Each line comes a second after the last.
    fn steps(lines: &[(char, Access)]) -> Timeline {
        let mut builder = Builder::default();
        for ((action, access), seconds) in lines.iter().cloned().zip(0..) {
            let moment = match action {
                'Q' => Moment::Queued(seconds.into()),
                _ => Moment::Completed(seconds.into()),
            };
            builder.add(access, Some(moment)).unwrap();
        }
        let mut timeline = builder.finish();
        let steps = &mut timeline.steps;
        steps.retain(|step| !matches!(step, Step::Pause(_)));
        timeline
    }

    #[test]
    fn neighbours_that_are_open_together_are_one_request() {
        let timeline = steps(&[
            ('Q', write(0, 1)),
            ('Q', write(1, 2)),
            ('C', write(0, 2)),
            ('Q', write(2, 3)),
            ('C', write(2, 3)),
        ]);
        let requests: Vec<_> = timeline.requests().cloned().collect();
        assert_eq!(requests, [write(0, 2), write(2, 3)]);
        assert_eq!(
            (timeline.pauses.as_secs(), timeline.waits.as_secs()),
            (2, 2)
        );
        assert_eq!(
            (timeline.footprint(4096), timeline.unfinished),
            (3 << 12, 0)
        );
    }

    #[test]
    fn a_stream_at_depth_2_is_merged_only_where_a_completion_shows_it() {
        let timeline = steps(&[
            ('Q', write(9, 10)),
            ('Q', write(0, 1)),
            ('C', write(9, 10)),
            ('Q', write(1, 2)),
            ('C', write(0, 1)),
            ('Q', write(2, 3)),
            ('C', write(1, 3)),
        ]);
        let requests: Vec<_> = timeline.requests().cloned().collect();
        assert_eq!(requests, [write(9, 10), write(0, 1), write(1, 3)]);
        assert_eq!(timeline.unfinished, 0);
    }

    #[test]
    fn a_request_ends_with_its_last_byte() {
        let timeline = steps(&[
            ('Q', write(0, 8)),
            ('Q', write(20, 21)),
            ('Q', Access::FLUSH),
            ('Q', write(30, 31)),
            ('C', write(0, 4)),
            ('C', write(21, 21)),
            ('C', Access::FLUSH),
            ('C', write(4, 8)),
        ]);
        assert_eq!(timeline.steps[4..], [3, 5, 1].map(Step::Await));
        assert_eq!(timeline.unfinished, 1);
    }
}
