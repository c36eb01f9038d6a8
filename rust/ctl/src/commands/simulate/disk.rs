// SPDX-License-Identifier: GPL-2.0

//! The names of the models of a disk.

use anyhow::{anyhow, Result};
use clap::ValueEnum;
use v6blk_sim::{model::Model, timed::LogDisk};

#[derive(Clone, Copy, ValueEnum)]
pub enum Disk {
    /// 7,200 rpm and 150 MB/s, with seeks over --size or else 1T
    Rotating,
    /// 150 requests or 100 MB a second, in any order
    Fifo,
    /// A gigabit link, 4 ms away
    Network,
    /// 64 requests at once, in 100 µs each, and 3 GB/s
    #[value(alias = "fast")]
    Nvme,
    /// An SD card of 20 MB/s, which one write in 100 stalls for 250 ms
    Sd,
    /// 256 requests at once, in 1 ms or one time in 100 in 20 ms, and 1 GB/s
    Cloud,
    /// 24 rotating disks, striped in chunks of 512K
    Raid,
}

impl Disk {
    /// As `--disk` takes it.
    pub fn word(self) -> String {
        let value = self.to_possible_value();
        value.map_or_else(String::new, |value| value.get_name().into())
    }

    pub fn model(self) -> Model {
        match self {
            Self::Rotating => Model::ROTATING,
            Self::Fifo => Model::FIFO,
            Self::Network => Model::NETWORK,
            Self::Nvme => Model::NVME,
            Self::Sd => Model::SD,
            Self::Cloud => Model::CLOUD,
            Self::Raid => Model::RAID,
        }
    }
}

/// Reads the value of `--log`.
pub fn for_log(word: &str) -> Result<LogDisk> {
    if word.eq_ignore_ascii_case("same") {
        return Ok(LogDisk::Same);
    }
    let disk = Disk::from_str(word, true).map_err(|_| {
        anyhow!(
            "log={word}: a simulation has no paths\n  \
             Name a disk as for --disk, such as nvme, or same for the store's own."
        )
    })?;
    Ok(LogDisk::Own(disk.model()))
}
