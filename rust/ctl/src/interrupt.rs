// SPDX-License-Identifier: GPL-2.0

//! Turning Ctrl-C and its kin into a flag, for the commands that have something to finish.

use std::{
    io,
    sync::{
        atomic::{AtomicBool, Ordering},
        Arc,
    },
    thread,
    time::{Duration, Instant},
};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

/// How long to wait for anything before looking at the flag again.
pub const TICK: Duration = Duration::from_millis(100);

pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn catch() -> io::Result<Self> {
        let flag = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&flag))?;
        }
        Ok(Self(flag))
    }

    pub fn arrived(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Sleeps, but not past an interrupt.
    pub fn sleep(&self, time: Duration) {
        let start = Instant::now();
        while !self.arrived() && start.elapsed() < time {
            thread::sleep(TICK.min(time.saturating_sub(start.elapsed())));
        }
    }
}
