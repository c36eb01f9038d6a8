// SPDX-License-Identifier: GPL-2.0

//! `save` and `warm`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::{device::Device, progress, restart, text};

#[derive(Args)]
pub struct Save {
    /// The device whose blocks are listed
    device: Device,
    /// The list to write, or to replace
    file: PathBuf,
}

impl Save {
    pub fn run(self) -> Result<()> {
        let listed = text::size(restart::save(self.device, &self.file)?);
        Ok(text::print(format!("{}: listed {listed}", self.device))?)
    }
}

#[derive(Args)]
pub struct Warm {
    /// Show the progress even if stderr is not a terminal
    #[arg(long)]
    progress: bool,
    /// The device to warm
    device: Device,
    /// A list that save wrote
    file: PathBuf,
}

impl Warm {
    pub fn run(self) -> Result<()> {
        restart::warm(self.device, &self.file, progress::is_wanted(self.progress))
    }
}
