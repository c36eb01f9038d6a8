// SPDX-License-Identifier: GPL-2.0

//! Telling from its first lines which format a trace has.

use anyhow::{anyhow, bail, Context, Result};
use clap::ValueEnum;

use super::{
    formats::{Format, Parser},
    rows::{Rows, Separator, DELIMITERS},
};
use crate::text;

/// How far down to look for a header, past titles.
const PREAMBLE: u64 = 100;

/// How to read a trace.
pub struct Layout {
    pub format: Format,
    pub separator: Separator,
    pub parser: Parser,
    /// The lines that come before the data.
    pub preamble: u64,
}

/// `sample` is the trace's first lines. `action` is for blkparse.
pub fn layout(sample: &[u8], named: Option<Format>, action: Option<u8>) -> Result<Layout> {
    if let Some(format) = named {
        let mut tries =
            separators(format).map(|separator| fit(sample, format, separator, true, action));
        let first = tries.next().context("it has no separator")?;
        return first.or_else(|error| tries.find_map(Result::ok).ok_or(error));
    }
    let mut all = fitting(sample, action);
    match all.len() {
        0 => Err(near_miss(sample, action).unwrap_or_else(|| unknown(sample))),
        1 => Ok(all.remove(0)),
        _ => {
            let names: Vec<_> = all.iter().map(|layout| layout.format.name()).collect();
            bail!(
                "could be read as {}\n  Say which with --format.",
                names.join(" or as ")
            )
        }
    }
}

fn fitting(sample: &[u8], action: Option<u8>) -> Vec<Layout> {
    let layout = |&format: &Format| {
        separators(format).find_map(|separator| fit(sample, format, separator, false, action).ok())
    };
    Format::value_variants().iter().filter_map(layout).collect()
}

/// Says what is wrong with the first lines, if those after them have a format.
fn near_miss(sample: &[u8], action: Option<u8>) -> Option<anyhow::Error> {
    let ends = sample.iter().enumerate().filter(|(_, &byte)| byte == b'\n');
    let later = ends
        .take(5)
        .find_map(|(end, _)| fitting(&sample[end + 1..], action).pop())?;
    let error = fit(sample, later.format, later.separator, false, action).err()?;
    Some(anyhow!(
        "{error:#}, though the lines below could be {0}\n  \
         If they are, and that is a title or a header, --format {0} passes over it.",
        later.format.name()
    ))
}

fn separators(format: Format) -> impl Iterator<Item = Separator> {
    let delimiters = DELIMITERS
        .into_iter()
        .filter(move |_| format.is_delimited());
    delimiters
        .map(Separator::Delimiter)
        .chain((!format.is_delimited()).then_some(Separator::Spaces))
}

/// A format fits if its header is there, or else if a request comes before any row that it cannot
/// read. Other words above the data may name other columns, so they pass only if it was `named`.
fn fit(
    sample: &[u8],
    format: Format,
    separator: Separator,
    named: bool,
    action: Option<u8>,
) -> Result<Layout> {
    let layout = |parser, preamble| Layout {
        format,
        separator,
        parser,
        preamble,
    };
    let mut rows = Rows::new(sample, separator);
    while rows.advance()? && rows.line <= PREAMBLE {
        if let Some(parser) = format.below_header(&rows.row) {
            return Ok(layout(parser, rows.line));
        }
    }
    let mut parser = format
        .without_header(action)
        .map_err(|header| anyhow!("lacks {header}"))?;
    if let Parser::Blkparse(blkparse) = &mut parser {
        let mut rows = Rows::new(sample, separator);
        while rows.advance()? {
            blkparse.preview(&rows.row);
        }
    }
    let (mut rows, mut preamble, mut begun) = (Rows::new(sample, separator), 0, false);
    while rows.advance()? {
        begun |= !named || (0..rows.row.len()).any(|at| rows.row.is_numeric(at));
        if !begun {
            preamble = rows.line;
        } else if parser
            .parse(&rows.row)
            .with_context(|| format!("line {}", rows.line))?
            .is_transfer()
        {
            return Ok(layout(parser, preamble));
        }
    }
    named
        .then(|| layout(parser, preamble))
        .filter(|_| begun)
        .context("has no requests")
}

fn unknown(sample: &[u8]) -> anyhow::Error {
    if sample.get(257..262) == Some(b"ustar") {
        return anyhow!(
            "is a tar archive\n  Unpack it, or pipe one of its files in with `tar -xOf`."
        );
    }
    if sample.contains(&0) {
        return anyhow!("is not text, or is UTF-16 without a byte-order mark\n  Save it as UTF-8.");
    }
    let mut rows = Rows::new(sample, Separator::Spaces);
    if !rows.advance().unwrap_or(false) {
        return anyhow!("has no requests");
    }
    let line = sample
        .split(|&byte| byte == b'\n')
        .nth(rows.line as usize - 1);
    let line: String = String::from_utf8_lossy(line.unwrap_or_default())
        .chars()
        .take(80)
        .collect();
    anyhow!(
        "no header names the columns op, size and lbn, and no other format has a line like line {}: {}\n  \
         --format FORMAT says what is amiss for that format, and --help lists them.",
        rows.line,
        text::printable(&line),
    )
}
