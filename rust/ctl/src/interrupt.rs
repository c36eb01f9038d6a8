// SPDX-License-Identifier: GPL-2.0

//! Turning Ctrl-C and its kin into a flag, for the commands that have something to finish.

use std::{
    fs, io,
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
        let hangup = (!ignores_hangups()).then_some(SIGHUP);
        for signal in [SIGINT, SIGQUIT, SIGTERM].into_iter().chain(hangup) {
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

/// Whether this process was started by `nohup`, and so is meant to outlive its terminal.
fn ignores_hangups() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}
