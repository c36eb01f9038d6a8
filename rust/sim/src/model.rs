// SPDX-License-Identifier: GPL-2.0

//! Models of a disk: how long it takes, and nothing of what it holds.
//!
//! None reorders its queue. Only a measured one can have a write cache, so on the others a flush
//! costs one request's latency at most, and FUA costs nothing. Flushes that wait together are one,
//! as in the block layer.

use std::{cmp::Reverse, collections::BinaryHeap, ops::Range, time::Duration};

use fastrand::Rng;
use v6blk_cache::Extent;

/// One in this many requests is slow, on a disk that has such a tail.
const TAIL: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    Parallel {
        latency: Duration,
        bytes_per_second: u64,
        depth: usize,
        flush: Duration,
        /// The latency of the slow requests.
        tail: Option<Duration>,
    },
    /// One request at a time. Writes take longer than reads, and now and then `stall` it.
    Card {
        read: Duration,
        write: Duration,
        stall: Duration,
        bytes_per_second: u64,
    },
    /// A stripe over rotating disks.
    Raid { spindles: u64, chunk_sectors: u64 },
    /// One request at a time, at the costs that a real disk was seen to have.
    Measured(Costs),
}

/// What adds up to the time of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Costs {
    pub read: Duration,
    pub write: Duration,
    /// For a transfer that does not follow on from the last.
    pub seek: Duration,
    /// For a flush, and again for FUA.
    pub flush: Duration,
    /// For each MiB that is moved.
    pub mebibyte: Duration,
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
    pub const NETWORK: Self = Self::Parallel {
        latency: Duration::from_millis(4),
        bytes_per_second: 110_000_000,
        depth: 128,
        flush: Duration::from_millis(4),
        tail: None,
    };
    pub const NVME: Self = Self::Parallel {
        latency: Duration::from_micros(100),
        bytes_per_second: 3_000_000_000,
        depth: 64,
        flush: Duration::from_micros(10),
        tail: None,
    };
    pub const CLOUD: Self = Self::Parallel {
        latency: Duration::from_millis(1),
        bytes_per_second: 1_000_000_000,
        depth: 256,
        flush: Duration::from_millis(1),
        tail: Some(Duration::from_millis(20)),
    };
    pub const SD: Self = Self::Card {
        read: Duration::from_micros(500),
        write: Duration::from_millis(2),
        stall: Duration::from_millis(250),
        bytes_per_second: 20_000_000,
    };
    /// With chunks of 512 KiB.
    pub const RAID: Self = Self::Raid {
        spindles: 24,
        chunk_sectors: 1024,
    };
    /// Those on which a request's time does not depend on chance, or on which spindle it meets.
    pub const STEADY: [Self; 3] = [Self::FIFO, Self::ROTATING, Self::NETWORK];
    pub const ALL: [Self; 7] = [
        Self::FIFO,
        Self::ROTATING,
        Self::NETWORK,
        Self::NVME,
        Self::SD,
        Self::CLOUD,
        Self::RAID,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fifo { .. } => "a FIFO",
            Self::Rotating { .. } => "a rotating disk",
            Self::NVME => "an NVMe disk",
            Self::CLOUD => "a cloud volume",
            Self::Parallel { .. } => "a network disk",
            Self::Card { .. } => "an SD card",
            Self::Raid { .. } => "a RAID",
            Self::Measured(_) => "a measured disk",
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
    /// When each request that a parallel disk has taken will end.
    taken: BinaryHeap<Reverse<Duration>>,
    /// When the last flush begins and ends.
    flush: Range<Duration>,
    spindles: Vec<Drive>,
    rng: Rng,
}

impl Drive {
    pub fn new(model: Model, sectors: u64) -> Self {
        let spindles = match model {
            Model::Raid { spindles, .. } => spindles,
            _ => 0,
        };
        let spindle = |_| Self::new(Model::ROTATING, sectors.div_ceil(spindles));
        Self {
            spindles: (0..spindles).map(spindle).collect(),
            flush: Range::default(),
            rng: Rng::with_seed(0),
            model,
            sectors,
            head: 0,
            free_at: Default::default(),
            taken: BinaryHeap::new(),
        }
    }

    /// The length over which its seeks are reckoned.
    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    /// Takes a flush, and returns when it will end. One that has yet to begin serves it too.
    pub fn flush(&mut self, now: Duration) -> Duration {
        if self.flush.start <= now {
            let turn = now.max(self.flush.end);
            self.flush = match self.model {
                Model::Parallel { flush, .. } => turn..turn + flush,
                Model::Raid { .. } => {
                    let ends = self.spindles.iter_mut().map(|spindle| spindle.flush(now));
                    now..ends.max().unwrap_or(now)
                }
                Model::Measured(costs) => now.max(self.free_at[0])..self.serve(now, costs.flush),
                _ => now.max(self.free_at[0])..self.submit(now, true, Extent::default()),
            };
        }
        self.flush.end
    }

    /// Takes a FUA write, and returns when it will end.
    pub fn submit_durable(&mut self, now: Duration, data: Extent) -> Duration {
        let written = self.submit(now, true, data);
        match self.model {
            Model::Measured(costs) => self.serve(now, costs.flush),
            _ => written,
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
            Model::Card {
                read,
                bytes_per_second,
                ..
            } if !write => read + moving(data.bytes(), bytes_per_second),
            Model::Card {
                write,
                stall,
                bytes_per_second,
                ..
            } => {
                let stalls = !data.is_empty() && self.rng.u32(..TAIL) == 0;
                write + stall * stalls.into() + moving(data.bytes(), bytes_per_second)
            }
            Model::Measured(costs) if data.is_empty() => costs.write,
            Model::Measured(costs) => {
                let seeks = std::mem::replace(&mut self.head, data.end) != data.start;
                let latency = if write { costs.write } else { costs.read };
                let mebibytes = data.bytes() as f64 / f64::from(1 << 20);
                latency + costs.seek * seeks.into() + costs.mebibyte.mul_f64(mebibytes)
            }
            Model::Raid {
                spindles,
                chunk_sectors,
            } => {
                let chunks = data.start / chunk_sectors..data.end.div_ceil(chunk_sectors).max(1);
                let ends = chunks.map(|chunk| {
                    let (first, row) = (chunk * chunk_sectors, chunk / spindles * chunk_sectors);
                    let within =
                        |sector: u64| row + sector.clamp(first, first + chunk_sectors) - first;
                    let (start, end) = (within(data.start), within(data.end));
                    self.spindles[(chunk % spindles) as usize].submit(
                        now,
                        write,
                        Extent { start, end },
                    )
                });
                return ends.max().unwrap_or(now);
            }
            Model::Parallel {
                latency,
                bytes_per_second,
                depth,
                tail,
                ..
            } => {
                let latency = tail
                    .filter(|_| self.rng.u32(..TAIL) == 0)
                    .unwrap_or(latency);
                let full = self.taken.len() == depth;
                let room_at = full.then(|| self.taken.pop()).flatten();
                let start = room_at.map_or(now, |Reverse(time)| time.max(now));
                let link = &mut self.free_at[usize::from(write)];
                *link = start.max(*link) + moving(data.bytes(), bytes_per_second);
                self.taken.push(Reverse(*link + latency));
                return *link + latency;
            }
        };
        self.serve(now, service)
    }

    /// Queues work on a disk that does one thing at a time, and returns when it will be done.
    fn serve(&mut self, now: Duration, service: Duration) -> Duration {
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
        assert_eq!(
            Model::ALL.map(|model| burst(model, 8)),
            [429, 1, 6, 0, 45, 20, 1]
        );
        // These meet three of the spindles.
        assert_eq!(
            Model::ALL.map(|model| burst(model, 1 << 24)),
            [429, 409, 6, 0, 45, 20, 164]
        );
    }

    #[test]
    fn a_measured_disk_adds_up_its_costs() {
        let [read, write, seek, flush, mebibyte] = [1, 2, 4, 8, 16].map(Duration::from_millis);
        let costs = Costs {
            read,
            write,
            seek,
            flush,
            mebibyte,
        };
        let (mut drive, now) = (Drive::new(Model::Measured(costs), 1 << 30), Duration::ZERO);
        let nth = |n: u64| Extent {
            start: n << 11,
            end: (n + 1) << 11,
        };
        let ends = [
            drive.submit(now, false, nth(0)),
            drive.submit(now, true, nth(5)),
            drive.submit_durable(now, nth(6)),
            drive.flush(now),
        ];
        assert_eq!(ends.map(|end| end.as_millis()), [17, 39, 65, 73]);
    }

    #[test]
    fn flushes_that_wait_together_are_one() {
        for model in Model::ALL {
            let mut drive = Drive::new(model, 1 << 30);
            let ends = [(); 9].map(|()| drive.flush(Duration::ZERO));
            assert!(ends[0] < ends[1] && ends[1] == ends[8], "{model:?}");
        }
    }
}
