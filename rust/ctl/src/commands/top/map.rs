// SPDX-License-Identifier: GPL-2.0

//! Which parts of a device are cached, and which are dirty.

use std::{
    thread::{self, JoinHandle},
    time::Instant,
};

use anyhow::Result;

use crate::{buffers::Buffers, device::Device};

/// More than a terminal has cells for it.
const BINS: u64 = 4096;
/// It rests for so many times as long as the listing took.
const REST: u32 = 9;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Area {
    pub blocks: u64,
    pub cached: u64,
    pub dirty: u64,
}

pub struct Map {
    pub bytes: u64,
    bins: Vec<Area>,
}

impl Map {
    fn empty(bytes: u64, block_size: u64) -> Self {
        let blocks = bytes.div_ceil(block_size.max(1));
        let count = BINS.min(blocks).max(1);
        let start = |bin: u64| (u128::from(bin) * u128::from(blocks)).div_ceil(count.into()) as u64;
        let bin = |bin| Area {
            blocks: start(bin + 1) - start(bin),
            ..Area::default()
        };
        Self {
            bytes,
            bins: (0..count).map(bin).collect(),
        }
    }

    fn read(device: Device) -> Result<Self> {
        let (bytes, block_size) = (device.number("size")?, device.number("block_size")?);
        let (mut map, blocks) = (
            Self::empty(bytes, block_size),
            bytes.div_ceil(block_size.max(1)),
        );
        for record in Buffers::of(device)? {
            let record = record?;
            let index =
                u128::from(record.block.0) * map.bins.len() as u128 / u128::from(blocks.max(1));
            if let Some(bin) = map.bins.get_mut(index as usize) {
                bin.cached += 1;
                bin.dirty += u64::from(record.dirty != 0);
            }
        }
        Ok(map)
    }

    /// The device in so many equal parts.
    pub fn areas(&self, count: usize) -> impl Iterator<Item = Area> + '_ {
        let edge = move |part: usize| part * self.bins.len() / count;
        let add = |sum: Area, bin: &Area| Area {
            blocks: sum.blocks + bin.blocks,
            cached: sum.cached + bin.cached,
            dirty: sum.dirty + bin.dirty,
        };
        (0..count).map(move |part| {
            self.bins[edge(part)..edge(part + 1).max(edge(part) + 1)]
                .iter()
                .fold(Area::default(), add)
        })
    }
}

/// Makes maps in the background, since a large cache takes seconds to list.
#[derive(Default)]
pub struct Mapper {
    latest: Option<(Device, Result<Map>)>,
    /// What it gives includes when the next may begin.
    running: Option<JoinHandle<(Device, Result<Map>, Instant)>>,
    rested_at: Option<Instant>,
}

impl Mapper {
    pub fn map_of(&self, device: Device) -> Option<&Result<Map>> {
        self.latest
            .as_ref()
            .filter(|(of, _)| *of == device)
            .map(|(_, map)| map)
    }

    /// Begins a new map, unless that would be too soon.
    pub fn request(&mut self, device: Device) {
        let rests = self.rested_at.is_some_and(|time| Instant::now() < time);
        if self.running.is_none() && !(rests && self.map_of(device).is_some()) {
            self.running = Some(thread::spawn(move || {
                let (start, map) = (Instant::now(), Map::read(device));
                (device, map, Instant::now() + start.elapsed() * REST)
            }));
        }
    }

    /// Takes in a map that is ready, and says whether there was one.
    pub fn collect(&mut self) -> bool {
        let finished = self.running.take_if(|thread| thread.is_finished());
        let Some((device, map, rested_at)) = finished.and_then(|thread| thread.join().ok()) else {
            return false;
        };
        (self.latest, self.rested_at) = (Some((device, map)), Some(rested_at));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_areas_cover_a_device_of_any_size() {
        for blocks in [1, 3, 4097, 1 << 50] {
            let map = Map::empty(blocks * 512, 512);
            assert!(map.areas(156).all(|area| area.blocks > 0));
            let covered: u64 = map.areas(156).map(|area| area.blocks).sum();
            assert_eq!(covered, blocks.max(156));
        }
    }
}
