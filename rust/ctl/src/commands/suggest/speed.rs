// SPDX-License-Identifier: GPL-2.0

//! A disk's costs, fitted to the times of its completions.
//!
//! The time of a few completions in a row is taken to be the sum of their [`Costs`], and least
//! squares finds those. They are taken in groups because a throttle makes the next request pay for
//! a long one, and a parallel disk ends requests in bursts. What a trace cannot tell apart, as when
//! all its requests have one size, stays near a first guess.

use std::{array, time::Duration};

use v6blk_cache::Op;
use v6blk_sim::model::Costs;

use crate::blocktrace::Access;

/// A count or a cost for each of the kinds below.
type Vector = [f64; KINDS];
type Matrix = [Vector; KINDS];
const KINDS: usize = 5;
const READ: usize = 0;
const WRITE: usize = 1;
const SEEK: usize = 2;
const FLUSH: usize = 3;
const DATA: usize = 4;

/// Data is counted in this unit, which is guessed to take as long to move as a request to start.
const DATA_UNIT: f64 = (128 << 10) as f64;
/// The first guess, in units that make it add up to the trace's time.
const GUESS: Vector = [1.0, 1.0, 0.0, 1.0, 1.0];
/// How far off that may be, in the same units.
const DOUBT: f64 = 4.0;
/// The sizes of successive groups. With only one, a program's rhythm could make all groups alike.
const GROUPS: [usize; 3] = [5, 7, 11];
/// How often the guess is weighed anew, and the least weight that rounding errors do not swamp.
const ROUNDS: usize = 8;
const LEAST_WEIGHT: f64 = 1e-8;

#[derive(Default)]
pub struct Meter {
    /// The end of the last transfer.
    head: u64,
    /// The group so far.
    counts: Vector,
    seconds: f64,
    completions: usize,
    /// Sums over the earlier groups, of counts by counts, counts by seconds, and seconds squared.
    groups: usize,
    products: Matrix,
    moments: Vector,
    squares: f64,
    /// The whole trace's, with the flushes that its requests asked for.
    total_counts: Vector,
    total_seconds: f64,
}

fn dot(one: &Vector, other: &Vector) -> f64 {
    one.iter().zip(other).map(|(a, b)| a * b).sum()
}

fn flushes(access: &Access) -> f64 {
    f64::from(u8::from(access.preflush) + u8::from(access.fua))
}

impl Meter {
    /// Counts a request that the next completion ends.
    pub fn count(&mut self, request: &Access) {
        let (mut counts, bytes) = (Vector::default(), &request.bytes);
        if *request != Access::FLUSH {
            counts[if request.op == Op::Read { READ } else { WRITE }] = 1.0;
        }
        if request.is_transfer() {
            counts[SEEK] = (std::mem::replace(&mut self.head, bytes.end) != bytes.start).into();
            counts[DATA] = (bytes.end - bytes.start) as f64 / DATA_UNIT;
        }
        for (kind, count) in counts.into_iter().enumerate() {
            self.counts[kind] += count;
            self.total_counts[kind] += count;
        }
        self.total_counts[FLUSH] += flushes(request);
    }

    /// Counts a completion that took the disk so long. Its own flags tell when a flush was done.
    pub fn complete(&mut self, done: &Access, seconds: f64) {
        self.counts[FLUSH] += flushes(done);
        self.seconds += seconds;
        self.total_seconds += seconds;
        self.completions += 1;
        if self.completions == GROUPS[self.groups % GROUPS.len()] {
            self.end_group();
        }
    }

    fn end_group(&mut self) {
        let counts = std::mem::take(&mut self.counts);
        let seconds = std::mem::take(&mut self.seconds);
        for (kind, count) in counts.into_iter().enumerate() {
            self.products[kind] = array::from_fn(|at| self.products[kind][at] + count * counts[at]);
            self.moments[kind] += count * seconds;
        }
        self.squares += seconds * seconds;
        (self.groups, self.completions) = (self.groups + 1, 0);
    }

    /// `None` if no request was seen to take time.
    pub fn costs(mut self) -> Option<Costs> {
        self.end_group();
        // A disk that never completed a flush is taken to have no write cache.
        let flushes = self.products[FLUSH][FLUSH] > 0.0;
        self.total_counts[FLUSH] *= f64::from(flushes);
        let mut costs = self.fit(self.scale_of(&GUESS, self.total_seconds)?);
        costs[FLUSH] *= f64::from(flushes);
        let scale = self.scale_of(&costs, self.total_seconds)?;
        let time = |seconds: f64| Duration::try_from_secs_f64(seconds * scale).ok();
        Some(Costs {
            read: time(costs[READ])?,
            write: time(costs[WRITE])?,
            seek: time(costs[SEEK])?,
            flush: time(costs[FLUSH])?,
            mebibyte: time(costs[DATA] * f64::from(1 << 20) / DATA_UNIT)?,
        })
    }

    /// The factor that makes the trace take so long at these costs.
    fn scale_of(&self, costs: &Vector, seconds: f64) -> Option<f64> {
        Some(seconds / dot(costs, &self.total_counts)).filter(|scale| scale.is_normal())
    }

    /// The guess, for the time that flushes at this cost leave. Time that it did not account for
    /// would be put down to seeks, and a log would seem to save those.
    fn guess(&self, flush: f64) -> Vector {
        let left = self.total_seconds - flush * self.total_counts[FLUSH];
        let mut guess = GUESS;
        guess[FLUSH] = 0.0;
        let unit = self.scale_of(&guess, left).unwrap_or(0.0).max(0.0);
        guess = guess.map(|share| share * unit);
        guess[FLUSH] = flush;
        guess
    }

    /// Ridge regression. The guess weighs more, the more of the times the costs leave unexplained.
    fn fit(&self, unit: f64) -> Vector {
        let largest = self
            .products
            .as_flattened()
            .iter()
            .fold(1.0, |a, &b| f64::max(a, b));
        (0..ROUNDS).fold(self.guess(unit), |costs, _| {
            let guess = self.guess(costs[FLUSH]);
            let residue = self.squares + excess(&self.products, &self.moments, &costs);
            let variance = residue / self.groups as f64;
            let weight = (variance / (DOUBT * unit).powi(2)).max(largest * LEAST_WEIGHT);
            let (mut matrix, mut right) = (self.products, self.moments);
            for kind in 0..KINDS {
                matrix[kind][kind] += weight;
                right[kind] += weight * guess[kind];
            }
            // No cost is below 0. There are so few that each choice of those at 0 can be tried.
            let all = (0..1 << KINDS).map(|zeroes| solve(matrix, right, zeroes));
            let error = |costs: &Vector| excess(&matrix, &right, costs);
            all.filter(|costs| costs.iter().all(|&cost| cost >= 0.0))
                .min_by(|one, other| error(one).total_cmp(&error(other)))
                .unwrap_or(guess)
        })
    }
}

/// How much the squared error with these costs exceeds that with none.
fn excess(matrix: &Matrix, right: &Vector, costs: &Vector) -> f64 {
    dot(costs, &matrix.map(|row| dot(&row, costs))) - 2.0 * dot(costs, right)
}

/// Gauss-Jordan elimination, with 0 for each unknown that has a bit in `zeroes`. The matrix is
/// positive definite, so no pivot is 0.
fn solve(mut matrix: Matrix, mut right: Vector, zeroes: u32) -> Vector {
    let is_free = |kind: usize| zeroes & (1 << kind) == 0;
    for pivot in (0..KINDS).filter(|&kind| is_free(kind)) {
        for row in (0..KINDS).filter(|&row| row != pivot) {
            let factor = matrix[row][pivot] / matrix[pivot][pivot];
            matrix[row] = array::from_fn(|at| matrix[row][at] - factor * matrix[pivot][at]);
            right[row] -= factor * right[pivot];
        }
    }
    array::from_fn(|kind| match is_free(kind) {
        true => right[kind] / matrix[kind][kind],
        false => 0.0,
    })
}

#[cfg(test)]
mod tests {
    use v6blk_cache::Extent;
    use v6blk_sim::model::{Drive, Model};

    use super::*;

    fn parts(costs: Costs) -> [f64; KINDS] {
        [
            costs.read,
            costs.write,
            costs.seek,
            costs.flush,
            costs.mebibyte,
        ]
        .map(|d| d.as_secs_f64())
    }

    #[test]
    fn a_disks_costs_are_found_in_spite_of_noise() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let [read, write, seek, flush, mebibyte] =
                [(); KINDS].map(|()| Duration::from_micros(rng.u64(..10_000)));
            let costs = Costs {
                read,
                write,
                seek,
                flush,
                mebibyte,
            };
            let (mut drive, mut meter) = (Drive::new(Model::Measured(costs), 1), Meter::default());
            let (mut now, mut end) = (Duration::ZERO, 0);
            for _ in 0..20_000 {
                let start = if rng.bool() { end } else { rng.u64(..1 << 30) };
                let (extent, op) = (
                    Extent {
                        start,
                        end: start + (8 << rng.u8(..9)),
                    },
                    rng.u8(..3),
                );
                let transfer = |op| Access::new(op, start * 512, extent.bytes());
                let (access, done) = match op {
                    0 => (Access::FLUSH, drive.flush(now)),
                    1 => (transfer(Op::Read), drive.submit(now, false, extent)),
                    _ => (transfer(Op::Write), drive.submit(now, true, extent)),
                };
                end = if op == 0 { end } else { extent.end };
                meter.count(&access);
                meter.complete(&access, (done - now).as_secs_f64() * (0.5 + rng.f64()));
                now = done;
            }
            let found = meter.costs().unwrap();
            let errors = parts(found)
                .into_iter()
                .zip(parts(costs))
                .map(|(a, b)| (a - b).abs());
            assert!(
                errors.fold(0.0, f64::max) < 0.001,
                "{found:?} for {costs:?}"
            );
        }
    }

    #[test]
    fn requests_of_one_size_do_not_make_data_free() {
        let mut meter = Meter::default();
        for block in 0..1000 {
            let read = Access::new(Op::Read, block << 12, 4096);
            meter.count(&read);
            meter.complete(&read, 0.033);
        }
        let costs = meter.costs().unwrap();
        assert!(
            (250..262).contains(&costs.mebibyte.as_millis()),
            "{costs:?}"
        );
        assert_eq!(costs.flush, Duration::ZERO);
        assert_eq!(Meter::default().costs(), None);
    }
}
