// SPDX-License-Identifier: GPL-2.0

//! Models of a disk: how long it takes, and nothing of what it holds.
//!
//! None reorders its queue, and none has a write cache, so a flush costs one request's latency.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use v6blk_cache::Extent;

#[derive(Clone, Copy, Debug)]
pub enum Model {
    /// One request at a time, each taking a fixed latency and then its bytes.
    Fifo {
        latency: Duration,
        bytes_per_second: u64,
    },
    /// One request at a time. Unless it follows on from the last, the head seeks, for a time that
    /// grows with the root of the distance, and waits half a turn.
    Rotating {
        shortest_seek: Duration,
        longest_seek: Duration,
        turn: Duration,
        bytes_per_second: u64,
    },
    /// Up to `depth` requests wait out their latency together, and share a link in each direction.
    Network {
        latency: Duration,
        bytes_per_second: u64,
        depth: usize,
    },
}

impl Model {
    /// 150 requests or 100 MB a second.
    pub const FIFO: Self = Self::Fifo {
        latency: Duration::from_micros(6667),
        bytes_per_second: 100_000_000,
    };
    /// 7,200 rpm.
    pub const ROTATING: Self = Self::Rotating {
        shortest_seek: Duration::from_micros(500),
        longest_seek: Duration::from_millis(15),
        turn: Duration::from_micros(8333),
        bytes_per_second: 150_000_000,
    };
    /// A gigabit link, 4 ms away.
    pub const NETWORK: Self = Self::Network {
        latency: Duration::from_millis(4),
        bytes_per_second: 110_000_000,
        depth: 128,
    };
    pub const ALL: [Self; 3] = [Self::FIFO, Self::ROTATING, Self::NETWORK];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fifo { .. } => "a FIFO",
            Self::Rotating { .. } => "a rotating disk",
            Self::Network { .. } => "a network disk",
        }
    }
}

fn nanoseconds(count: f64) -> Duration {
    Duration::from_nanos((count + 0.5) as u64)
}

/// A disk at work.
pub struct Drive {
    model: Model,
    sectors: u64,
    /// The sector after the last that was moved.
    head: u64,
    /// When the disk, or each direction of its link, is next free.
    free_at: [Duration; 2],
    /// When each request that a network disk has taken will end.
    taken: BinaryHeap<Reverse<Duration>>,
}

impl Drive {
    pub fn new(model: Model, sectors: u64) -> Self {
        Self {
            model,
            sectors,
            head: 0,
            free_at: Default::default(),
            taken: BinaryHeap::new(),
        }
    }

    /// Takes a request that moves `data`, which may be empty. Returns when it will end.
    pub fn submit(&mut self, now: Duration, write: bool, data: Extent) -> Duration {
        let moving = |bytes: u64, rate: u64| nanoseconds(bytes as f64 * 1e9 / rate as f64);
        let service = match self.model {
            Model::Fifo {
                latency,
                bytes_per_second,
            } => latency + moving(data.bytes(), bytes_per_second),
            Model::Rotating { shortest_seek, .. } if data.is_empty() => shortest_seek,
            Model::Rotating {
                shortest_seek,
                longest_seek,
                turn,
                bytes_per_second,
            } => {
                let distance =
                    self.head.abs_diff(data.start).min(self.sectors) as f64 / self.sectors as f64;
                let stroke = (longest_seek - shortest_seek).as_nanos() as u64 as f64;
                let seek = shortest_seek + nanoseconds(stroke * distance.sqrt());
                // A short way ahead, it is quicker to let the sectors pass.
                let ahead = data.start.checked_sub(self.head);
                let passing = ahead.map(|sectors| moving(sectors * 512, bytes_per_second));
                self.head = data.end;
                passing.unwrap_or(Duration::MAX).min(seek + turn / 2)
                    + moving(data.bytes(), bytes_per_second)
            }
            Model::Network {
                latency,
                bytes_per_second,
                depth,
            } => {
                let full = self.taken.len() == depth;
                let room_at = full.then(|| self.taken.pop()).flatten();
                let start = room_at.map_or(now, |Reverse(time)| time.max(now));
                let link = &mut self.free_at[usize::from(write)];
                *link = start.max(*link) + moving(data.bytes(), bytes_per_second);
                self.taken.push(Reverse(*link + latency));
                return *link + latency;
            }
        };
        self.free_at[0] = self.free_at[0].max(now) + service;
        self.free_at[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that 64 reads of 4 KiB take when they come at once, this far apart.
    fn burst(model: Model, stride: u64) -> u128 {
        let mut drive = Drive::new(model, 1 << 30);
        let read = |start| {
            let end = start + 8;
            drive.submit(Duration::ZERO, false, Extent { start, end })
        };
        let ends = (0..64).map(|n| n * stride).map(read);
        ends.max().unwrap().as_millis()
    }

    #[test]
    fn each_model_is_slow_in_its_own_way() {
        assert_eq!(Model::ALL.map(|model| burst(model, 8)), [429, 1, 6]);
        assert_eq!(Model::ALL.map(|model| burst(model, 1 << 24)), [429, 409, 6]);
    }
}
