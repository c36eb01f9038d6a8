// SPDX-License-Identifier: GPL-2.0

//! A device's log, and what it makes of a flush.

use anyhow::Result;
use serde::Serialize;

use crate::{device::Device, text};

#[derive(Clone, Serialize)]
pub struct Log {
    /// `none` if there is no log.
    #[serde(rename = "log")]
    pub path: String,
    #[serde(rename = "log_state")]
    pub state: String,
    pub commit_ms: u64,
    pub flushes_deferred: bool,
}

impl Log {
    pub fn of(device: Device) -> Result<Self> {
        let (state, commit_ms) = (device.text("log_state")?, device.number("commit_ms")?);
        Ok(Self {
            path: device.text("log")?,
            flushes_deferred: commit_ms > 0 && state == "open",
            state,
            commit_ms,
        })
    }

    pub fn exists(&self) -> bool {
        self.state != "none"
    }

    pub fn is_failing(&self) -> bool {
        matches!(&*self.state, "failing" | "stranded")
    }

    /// What becomes of a flush, in a word.
    pub fn flushes(&self) -> &'static str {
        match &*self.state {
            _ if self.flushes_deferred => "deferred",
            _ if self.is_failing() => "at risk",
            "open" => "to log",
            _ => "to store",
        }
    }

    /// The same in a sentence, if there is a log.
    pub fn promise(&self) -> Option<String> {
        Some(match &*self.state {
            "none" => return None,
            _ if self.flushes_deferred => format!(
                "flushes are deferred: a crash loses the last {} ms, even if synced",
                self.commit_ms
            ),
            "open" => "a flush ends when its data is in the log".into(),
            "closed" => "the log is closed, so a flush waits for the store".into(),
            "stranded" => "every request fails until the log has been replayed".into(),
            _ => "the log cannot be written or emptied, so flushes and writes may fail".into(),
        })
    }

    /// Says how full it is.
    pub fn fill(&self, pending: u64, size: u64) -> String {
        let path = text::printable(&self.path);
        match size {
            0 => format!("the log {path} is empty"),
            _ => format!(
                "the log {path} is {} full: {} of {}",
                text::percent(Some(pending as f64 / size as f64)),
                text::size(pending),
                text::size(size)
            ),
        }
    }
}
