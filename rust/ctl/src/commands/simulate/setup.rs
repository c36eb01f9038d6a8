// SPDX-License-Identifier: GPL-2.0

//! The caches that the options describe.

use anyhow::{anyhow, bail, ensure, Result};
use v6blk_cache::{BlockSize, Cache, Settings, MAX_TRANSACTION};
use v6blk_options::{CacheSize, Name, Options};
use v6blk_sim::{
    host::Bells,
    model::Model,
    timed::{LogDisk, Simulation},
};

use super::disk;
use crate::{
    options::{word, Setting},
    text,
};

const MOST_SETUPS: usize = 64;
/// The length of a disk that no `--size` limits. Seeks are reckoned over `USUAL_DISK` then.
const ENDLESS: u64 = 1 << 62;
const USUAL_DISK: u64 = 1 << 40;

/// One cache.
#[derive(Clone)]
pub struct Setup {
    /// The options that have several values, and this one's.
    pub varied: Vec<Setting>,
    pub nbuf: u32,
    pub block_size: BlockSize,
    pub sector_size: u32,
    pub size: Option<u64>,
    pub log: Option<LogDisk>,
    pub settings: Settings,
}

/// One for each combination of the values in the lists. The last list varies fastest.
pub fn all(given: &[Setting]) -> Result<Vec<Setup>> {
    let mut combinations = vec![Vec::new()];
    let mut varied = Vec::new();
    for (flag, values) in given {
        let name = flag.name();
        match flag.0 {
            Name::Share => bail!("share: there is no other device to share with"),
            Name::Backing
            | Name::Offset
            | Name::CacheMin
            | Name::Direct
            | Name::Readonly
            | Name::Partscan
            | Name::Advise
            | Name::Id => {
                text::note(format!("{name} has no effect on a simulation"));
                continue;
            }
            Name::Size | Name::BlockSize | Name::SectorSize => {
                ensure!(
                    !values.contains(','),
                    "{name}={values}: takes one value, not a list"
                );
            }
            _ if values.contains(',') => varied.push(*flag),
            _ => (),
        }
        let extend = |before: &Vec<Setting>| {
            let with = |value: &str| [&before[..], &[(*flag, value.trim().into())]].concat();
            values.split(',').map(with).collect::<Vec<_>>()
        };
        combinations = combinations.iter().flat_map(extend).collect();
        ensure!(
            combinations.len() <= MOST_SETUPS,
            "the lists make more than {MOST_SETUPS} caches\n  Shorten them."
        );
    }
    let setup = |mut settings: Vec<Setting>| {
        let setup = Setup::parse(&settings)?;
        settings.retain(|(flag, _)| varied.contains(flag));
        Ok(Setup {
            varied: settings,
            ..setup
        })
    };
    combinations.into_iter().map(setup).collect()
}

impl Setup {
    pub fn parse(settings: &[Setting]) -> Result<Self> {
        let words = settings
            .iter()
            .map(|(flag, value)| word(flag.name(), value.as_bytes()));
        // Any path will do, so that the store is not taken for RAM.
        let line = [b"backing=/".into()].map(Ok).into_iter().chain(words);
        let line = line.collect::<Result<Vec<_>>>()?.join(&b' ');
        let options = Options::from_line(&line).map_err(|refusal| anyhow!("{refusal}"))?;
        let CacheSize::Buffers(nbuf) = options.cache else {
            bail!("the cache has no size");
        };
        let (block_size, sector_size) = (
            options.block_size.unwrap_or(BlockSize::DEFAULT),
            options.sector_size.unwrap_or(512),
        );
        ensure!(
            sector_size <= block_size.bytes(),
            "block_size={}: must be at least the sector_size",
            block_size.bytes()
        );
        let log = options.log.map(String::from_utf8_lossy);
        Ok(Self {
            varied: Vec::new(),
            nbuf,
            block_size,
            sector_size,
            size: options.size,
            log: log.map(|word| disk::for_log(&word)).transpose()?,
            settings: Settings {
                sector_size,
                ..options.settings
            },
        })
    }

    pub fn bytes(&self) -> u64 {
        self.size.unwrap_or(ENDLESS)
    }

    pub fn bare(&self, model: Model) -> Simulation {
        Simulation::bare(model, self.size.unwrap_or(USUAL_DISK))
    }

    pub fn cached(&self, model: Model, bells: Bells) -> Result<Simulation> {
        let cache = Cache::binit(self.block_size, self.nbuf);
        let cache = cache.map_err(|_| anyhow!("nbuf={}: out of memory", self.nbuf))?;
        let sim = Simulation::behind(
            cache,
            bells,
            model,
            self.size.unwrap_or(USUAL_DISK),
            self.settings,
        );
        sim.device()
            .inspect(|device| device.grow(self.bytes() / 512));
        Ok(sim)
    }

    /// The same with its log, if it has one.
    pub fn logged(&self, model: Model, log_bytes: u64) -> Result<Simulation> {
        let sim = self.cached(model, Bells::default())?;
        let Some(disk) = self.log else {
            return Ok(sim);
        };
        sim.with_log(disk, log_bytes)
            .ok_or_else(|| anyhow!("log: out of memory"))
    }

    /// About how much memory it takes to simulate: the bookkeeping, a word for each sector, and a
    /// log's two transactions.
    pub fn memory(&self) -> u64 {
        u64::from(self.nbuf) * (80 + u64::from(self.block_size.bytes()) / 128)
            + self.log.map_or(0, |_| 2 * MAX_TRANSACTION)
    }
}
