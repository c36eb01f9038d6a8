// SPDX-License-Identifier: GPL-2.0

//! Linux traces a request once for each thing that is done to it. One of those must stand for it.

use anyhow::{bail, Result};

use super::access::Entry;

/// The actions that can, by blkparse's letters and the best first: queued, sent to the driver,
/// completed, inserted, and given a request structure.
const ACTIONS: [u8; 5] = *b"QDCIG";

pub struct Actions {
    /// The index in `ACTIONS` of the one that counts.
    counted: usize,
    /// The user chose it.
    chosen: bool,
    has_completions: bool,
}

fn rank(letter: u8) -> Option<usize> {
    ACTIONS.iter().position(|&known| known == letter)
}

impl Actions {
    pub fn new(chosen: Option<u8>) -> Self {
        let chosen = chosen.and_then(rank);
        Self {
            counted: chosen.unwrap_or(ACTIONS.len()),
            chosen: chosen.is_some(),
            has_completions: false,
        }
    }

    /// Looks ahead at an event, to find the best action that was captured.
    pub fn preview(&mut self, letter: u8) {
        self.has_completions |= letter == b'C';
        if let Some(rank) = rank(letter).filter(|_| !self.chosen) {
            self.counted = self.counted.min(rank);
        }
    }

    /// Whether both the start and the end of each request are in the trace.
    pub fn is_timed(&self) -> bool {
        self.has_completions && matches!(ACTIONS.get(self.counted), Some(b'Q' | b'D'))
    }

    /// What an event with this action is, given the request that it describes and its sector.
    pub fn entry(&self, letter: u8, request: Entry, sector: u64) -> Entry {
        match self.completes(letter) {
            true => request.completed(sector),
            false => request,
        }
    }

    fn completes(&self, letter: u8) -> bool {
        letter == b'C' && self.is_timed()
    }

    /// Whether an event with this action stands for its request, or for the end of one.
    pub fn counts(&self, letter: u8) -> Result<bool> {
        match rank(letter) {
            Some(rank) if rank < self.counted && !self.chosen => bail!(
                "is the first with the action {0}, so the events before it are another kind of capture\n  \
                 Say which action to count, as in --action {0}.",
                char::from(letter)
            ),
            rank => Ok(rank == Some(self.counted) || self.completes(letter)),
        }
    }
}
