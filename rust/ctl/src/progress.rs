// SPDX-License-Identifier: GPL-2.0

//! A progress bar on the standard error.

use std::io::{self, IsTerminal, Write};

use crate::{device::Device, text};

const WIDTH: u64 = 30;

/// Whether to show one: if asked to, or on a terminal.
pub fn is_wanted(asked: bool) -> bool {
    asked || io::stderr().is_terminal()
}

/// Draws it over the last. The amounts are bytes, of which `done` have been `verb`.
pub fn draw(device: Device, verb: &str, done: u64, left: u64) -> io::Result<()> {
    let filled = (WIDTH * done).checked_div(done + left).unwrap_or(WIDTH);
    let line = format!(
        "{} [{:<width$}] {} {verb}, {} left",
        device.name(),
        "#".repeat(filled as usize),
        text::size(done),
        text::size(left),
        width = WIDTH as usize,
    );
    write!(io::stderr(), "\r{line:<76}")
}

pub fn end() -> io::Result<()> {
    writeln!(io::stderr())
}
