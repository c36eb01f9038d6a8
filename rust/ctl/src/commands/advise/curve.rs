// SPDX-License-Identifier: GPL-2.0

//! The hit ratio against the cache's size, and its knee.

use anyhow::Result;
use serde::Serialize;

use crate::device::Device;

/// The sizes in `cache/curve/`, in thousandths of the present one.
const SIZES: [u64; 13] = [
    125, 175, 250, 350, 500, 700, 1000, 1400, 2000, 2800, 4000, 5600, 8000,
];

/// A difference in hit ratio that is too small to act on.
const NOISE: f64 = 0.02;

/// The files of `cache/curve/` at one moment.
#[derive(Default)]
pub struct Reading {
    lookups: u64,
    hits: [u64; SIZES.len()],
    nbuf: u64,
    block_size: u64,
}

impl Reading {
    pub fn take(device: Device) -> Result<Self> {
        let mut hits = [0; SIZES.len()];
        for (hits, size) in hits.iter_mut().zip(SIZES) {
            *hits = device.number(&format!("curve/hits_{size}"))?;
        }
        Ok(Self {
            hits,
            lookups: device.number("curve/lookups")?,
            nbuf: device.number("nbuf")?,
            block_size: device.number("block_size")?,
        })
    }

    /// Leaves out what an earlier reading had counted, unless the curve has started again.
    pub fn since(mut self, earlier: &Self) -> Self {
        if self.nbuf == earlier.nbuf && self.lookups >= earlier.lookups {
            self.lookups -= earlier.lookups;
            for (hits, earlier) in self.hits.iter_mut().zip(earlier.hits) {
                *hits = hits.saturating_sub(earlier);
            }
        }
        self
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Point {
    /// The size, as a multiple of the present one.
    pub scale: f64,
    pub nbuf: u64,
    pub cache_size: u64,
    pub hit_ratio: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// Nothing has been looked up.
    Empty,
    /// No size does better than the smallest.
    Flat,
    /// Growing pays less after some size than before it.
    Knee,
    /// Growing pays as much at the largest size as on the way there.
    Rising,
}

#[derive(Serialize)]
pub struct Curve {
    pub lookups: u64,
    pub shape: Shape,
    pub knee: Option<Point>,
    pub points: Vec<Point>,
}

impl From<Reading> for Curve {
    fn from(reading: Reading) -> Self {
        let point = |(size, hits): (u64, u64)| {
            let nbuf = reading.nbuf * size / 1000;
            Point {
                scale: size as f64 / 1000.0,
                nbuf,
                cache_size: nbuf * reading.block_size,
                hit_ratio: (hits as f64 / reading.lookups as f64).min(1.0),
            }
        };
        let points: Vec<_> = match reading.lookups {
            0 => Vec::new(),
            _ => SIZES.into_iter().zip(reading.hits).map(point).collect(),
        };
        let (shape, knee) = knee(&points);
        Self {
            lookups: reading.lookups,
            shape,
            knee,
            points,
        }
    }
}

/// The knee is the point farthest above the straight line between the ends. Up to it memory buys
/// more hits than it does on average, and past it fewer.
fn knee(points: &[Point]) -> (Shape, Option<Point>) {
    let [first, .., last] = points else {
        return (Shape::Empty, None);
    };
    let gain = last.hit_ratio - first.hit_ratio;
    if gain < NOISE {
        return (Shape::Flat, None);
    }
    let slope = gain / (last.scale - first.scale);
    let height = |p: &Point| p.hit_ratio - first.hit_ratio - slope * (p.scale - first.scale);
    let highest = points.iter().max_by(|a, b| height(a).total_cmp(&height(b)));
    // A straight line, seen through the noise of sampling, has a highest point too.
    match highest.filter(|point| height(point) >= gain / 10.0) {
        Some(&point) => (Shape::Knee, Some(point)),
        None => (Shape::Rising, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(lookups: u64, hits: impl Fn(u64) -> u64) -> (Shape, Option<u64>) {
        let curve = Curve::from(Reading {
            lookups,
            hits: SIZES.map(hits),
            nbuf: 1000,
            block_size: 4096,
        });
        (curve.shape, curve.knee.map(|point| point.nbuf))
    }

    #[test]
    fn the_knee_is_the_first_size_that_holds_the_working_set() {
        let looping = |size| if size >= 1900 { 9000 } else { 0 };
        assert_eq!(verdict(10_000, looping), (Shape::Knee, Some(2000)));
        let uniform = |size: u64| size.min(500) * 20;
        assert_eq!(verdict(10_000, uniform), (Shape::Knee, Some(500)));
    }

    #[test]
    fn not_every_curve_has_a_knee() {
        assert_eq!(verdict(0, |_| 0), (Shape::Empty, None));
        assert_eq!(verdict(10_000, |size| size / 80), (Shape::Flat, None));
        assert_eq!(
            verdict(10_000, |size| size + size % 97),
            (Shape::Rising, None)
        );
    }
}
