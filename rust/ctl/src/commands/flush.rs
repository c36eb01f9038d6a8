// SPDX-License-Identifier: GPL-2.0

//! `flush`, with its progress.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::Result;
use clap::Args;

use crate::{device::Device, progress};

const REFRESH: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Flush {
    /// Then empty the cache of this device's blocks
    #[arg(long)]
    drop: bool,
    /// Show the progress even if stderr is not a terminal
    #[arg(long)]
    progress: bool,
    /// The device to flush
    device: Device,
}

impl Flush {
    pub fn run(self) -> Result<()> {
        let flush = || self.device.flush(self.drop);
        if !progress::is_wanted(self.progress) {
            return flush();
        }
        let progress = Progress::start(self.device)?;
        let (finished, until_finished) = mpsc::channel();
        thread::scope(|scope| {
            // The flush decides the outcome, whatever becomes of its display.
            scope.spawn(move || progress.follow(&until_finished).ok());
            let result = flush();
            finished.send(()).ok();
            result
        })
    }
}

struct Progress {
    device: Device,
    block_size: u64,
    /// What the store had taken before, in bytes.
    before: u64,
}

impl Progress {
    fn start(device: Device) -> Result<Self> {
        Ok(Self {
            device,
            block_size: device.number("block_size")?,
            before: device.number("stats/backing_write_bytes")?,
        })
    }

    fn follow(&self, finished: &Receiver<()>) -> Result<()> {
        loop {
            let last = finished.recv_timeout(REFRESH) != Err(RecvTimeoutError::Timeout);
            self.draw()?;
            if last {
                return Ok(progress::end()?);
            }
        }
    }

    fn draw(&self) -> Result<()> {
        let stat = |name| self.device.number(&format!("stats/{name}"));
        let written = stat("backing_write_bytes")?.saturating_sub(self.before);
        let left = (stat("buffers_dirty")? + stat("buffers_locked")?) * self.block_size;
        Ok(progress::draw(self.device, "written", written, left)?)
    }
}
