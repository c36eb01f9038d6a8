// SPDX-License-Identifier: GPL-2.0

//! What `record` says about a trace, in the lines that blkparse has for messages.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message {
    /// Linux drops such a disk's flushes and FUA before its tracepoints.
    NoWriteCache,
    /// So many events are missing.
    Lost(u64),
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoWriteCache => write!(f, "v6blkctl write_cache=off"),
            Self::Lost(events) => write!(f, "v6blkctl lost_events={events}"),
        }
    }
}
