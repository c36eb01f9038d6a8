// SPDX-License-Identifier: GPL-2.0

//! A log on the host: a medium that loses and tears what it is writing when the power fails, and
//! images to recover to.

use fastrand::Rng;
use v6blk_cache::*;

use super::host::sector_of;

/// The bytes of a log, and the writes whose outcome a power cut would leave open.
#[derive(Clone)]
pub struct Platter {
    pub bytes: Vec<u8>,
    pub unsettled: Vec<(usize, Vec<u8>)>,
}

impl Platter {
    pub fn blank(bytes: u64) -> Self {
        Self {
            bytes: vec![0; bytes as usize],
            unsettled: Vec::new(),
        }
    }

    /// What a power cut may leave. Each sector of a write that is under way is old, new or garbage.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let mut bytes = self.bytes.clone();
        for (at, data) in &self.unsettled {
            let (lost, garbled) = (rng.choice([0, 1, 4, 8]).unwrap(), rng.u8(..4) == 0);
            for (to, from) in bytes[*at..]
                .chunks_mut(SECTOR_SIZE)
                .zip(data.chunks(SECTOR_SIZE))
            {
                match rng.u8(..8) < lost {
                    true if garbled => rng.fill(&mut to[8..]),
                    true => (),
                    false => to.copy_from_slice(from),
                }
            }
        }
        Self {
            bytes,
            unsettled: Vec::new(),
        }
    }

    /// Begins a write. It stays unsettled unless [`Platter::settle`] is called.
    pub fn begin(&mut self, offset: u64, bytes: &[u8]) {
        assert!((offset as usize | bytes.len()) % LOG_BLOCK == 0 && !bytes.is_empty());
        assert!(offset as usize + bytes.len() <= self.bytes.len());
        self.unsettled.retain(|(at, _)| *at != offset as usize);
        self.unsettled.push((offset as usize, bytes.to_vec()));
    }

    pub fn settle(&mut self, offset: u64) {
        let index = self
            .unsettled
            .iter()
            .position(|(at, _)| *at == offset as usize);
        let (at, data) = self.unsettled.remove(index.expect("the write has begun"));
        self.bytes[at..][..data.len()].copy_from_slice(&data);
    }
}

impl Medium for Platter {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome {
        assert!((offset as usize | bytes.len()) % LOG_BLOCK == 0);
        bytes.copy_from_slice(&self.bytes[offset as usize..][..bytes.len()]);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
        self.begin(offset, bytes);
        self.settle(offset);
        Ok(())
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}

/// The value of each sector in `data`.
pub fn values_of(data: &[u8]) -> impl Iterator<Item = u32> + '_ {
    data.chunks(SECTOR_SIZE).map(|sector| {
        let value = u32::from_le_bytes(sector[..4].try_into().unwrap());
        assert_eq!(sector, sector_of(value), "a sector is torn");
        value
    })
}

/// Fills `block` with the sectors that hold `values`.
pub fn fill_with(block: &mut [u8], values: &[u32]) {
    for (sector, &value) in block.chunks_mut(SECTOR_SIZE).zip(values) {
        sector.copy_from_slice(&sector_of(value));
    }
}

/// The region of a store of so many sectors.
pub fn region_of(sectors: usize) -> Region {
    let bytes = (sectors * SECTOR_SIZE) as u64;
    Region { offset: 0, bytes }
}

/// A store, as one value for each sector.
#[derive(Clone, Debug, PartialEq)]
pub struct Image(pub Vec<u32>);

impl Target for Image {
    fn region(&self) -> Region {
        region_of(self.0.len())
    }

    fn name(&self) -> &[u8] {
        b""
    }

    fn differs_from_file(&self, _: &[u8]) -> bool {
        false
    }

    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
        fill_with(block, &self.0[sector as usize..]);
        Ok(())
    }

    fn apply(&mut self, change: Change<'_>) -> Outcome {
        let values = values_of(change.data).chain(std::iter::repeat(0));
        let sectors = &mut self.0[change.extent.start as usize..change.extent.end as usize];
        sectors
            .iter_mut()
            .zip(values)
            .for_each(|(sector, value)| *sector = value);
        Ok(())
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}
