// SPDX-License-Identifier: GPL-2.0

//! Text going in and out: decoding files, and formatting for people.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
    process::ExitCode,
};

use anyhow::Result;
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Serialize;
use tabwriter::TabWriter;

/// A text with `\n` line ends, in UTF-8 if it had a byte-order mark.
pub fn decode(source: impl Read) -> impl Read {
    let mut decoder = DecodeReaderBytesBuilder::new();
    Newlines {
        source: decoder.utf8_passthru(true).strip_bom(true).build(source),
        previous: 0,
    }
}

struct Newlines<R> {
    source: R,
    previous: u8,
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, mut kept) = (self.source.read(buffer)?, 0);
            for index in 0..count {
                let byte = buffer[index];
                if (std::mem::replace(&mut self.previous, byte), byte) != (b'\r', b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

/// All of such a file.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decode(File::open(path)?).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Unlike `println!`, this returns the error of a closed pipe.
pub fn print(line: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", line.as_ref())
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(print(serde_json::to_string(value)?)?)
}

/// Prints lines with their tab-separated cells in columns.
pub fn print_table(lines: &[String]) -> io::Result<()> {
    let mut table = TabWriter::new(io::stdout());
    writeln!(table, "{}", lines.join("\n"))?;
    table.flush()
}

/// A remark beside the output.
pub fn note(message: impl AsRef<str>) {
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "v6blkctl: {}", message.as_ref());
}

pub fn report(error: &anyhow::Error) {
    note(format!("{error:#}"));
}

/// Goes through all the results, reports the errors, and fails if there was one.
pub fn report_all(results: impl Iterator<Item = Result<()>>) -> ExitCode {
    match results.filter_map(Result::err).inspect(report).count() {
        0 => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

/// Escapes control characters, so that a path cannot break a table or drive the terminal.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// A size in the units that the options take, to one decimal.
pub fn size(bytes: u64) -> String {
    let units = ["B", "K", "M", "G", "T", "P", "E"];
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    let number = format!("{:.1}", bytes as f64 / 1024_u64.pow(power) as f64);
    format!("{}{}", number.trim_end_matches(".0"), units[power as usize])
}

pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".into(), |ratio| format!("{:.1}%", ratio * 100.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_short() {
        let sizes = [0, 1023, 1024, 1536, 100 << 20, 1 << 50, u64::MAX].map(size);
        assert_eq!(sizes, ["0B", "1023B", "1K", "1.5K", "100M", "1P", "16E"]);
    }

    #[test]
    fn a_size_that_is_printed_can_be_typed() {
        for bytes in (0..190).map(|step| 1.25_f64.powi(step) as u64) {
            let typed = v6blk_options::value::size(size(bytes).as_bytes()).unwrap();
            assert!(typed.abs_diff(bytes) < bytes / 16 + 512, "{bytes}");
        }
    }

    #[test]
    fn only_control_characters_are_escaped() {
        assert_eq!(printable("é \\\t\x1b"), "é \\\\t\\u{1b}");
    }
}
