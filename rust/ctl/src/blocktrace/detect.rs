// SPDX-License-Identifier: GPL-2.0

//! Telling from its first lines which format a trace in text has.

use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::ValueEnum;

use super::{
    format::Format,
    parser::Parser,
    rows::{excerpt, Rows, Separator, DELIMITERS},
    units::Unit,
    TraceOptions,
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
    /// No header that the format knows ends them, so the last may be a damaged request.
    pub is_preamble_guessed: bool,
}

/// `sample` is the trace's first lines.
pub fn layout(sample: &[u8], options: &TraceOptions) -> Result<Layout> {
    if let Some(format) = options.format {
        let mut tries = separators(format).map(|separator| fit(sample, format, separator, options));
        let first = tries.next().context("it has no separator")?;
        return first.or_else(|error| tries.find_map(Result::ok).ok_or(error));
    }
    let mut all = fitting(sample, options);
    match all.len() {
        0 => Err(near_miss(sample, options).unwrap_or_else(|| unknown(sample))),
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

fn fitting(sample: &[u8], options: &TraceOptions) -> Vec<Layout> {
    let layout = |&format: &Format| {
        separators(format).find_map(|separator| fit(sample, format, separator, options).ok())
    };
    Format::value_variants()
        .iter()
        .filter(|format| !format.is_binary())
        .filter_map(layout)
        .collect()
}

/// Says what is wrong with the first lines, if those after them have a format.
fn near_miss(sample: &[u8], options: &TraceOptions) -> Option<anyhow::Error> {
    let ends = sample.iter().enumerate().filter(|(_, &byte)| byte == b'\n');
    let later = ends
        .take(5)
        .find_map(|(end, _)| fitting(&sample[end + 1..], options).pop())?;
    let error = fit(sample, later.format, later.separator, options).err()?;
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
/// read. Other words above the data may name other columns, so they pass only if it was named.
fn fit(
    sample: &[u8],
    format: Format,
    separator: Separator,
    options: &TraceOptions,
) -> Result<Layout> {
    let layout = |parser, preamble, is_preamble_guessed| Layout {
        format,
        separator,
        parser,
        preamble,
        is_preamble_guessed,
    };
    if let Some((parser, header)) = find_header(sample, format, separator)? {
        return Ok(layout(parser, header, false));
    }
    let mut parser = format
        .without_header(options)
        .map_err(|header| anyhow!("lacks {header}"))?;
    let mut rows = Rows::new(sample, separator);
    while parser.previews() && rows.next_line()? {
        parser.preview(&rows.row);
    }
    let named = options.format.is_some();
    let (mut rows, mut preamble) = (Rows::new(sample, separator), 0);
    let mut begun = !named || format == Format::V6blk;
    while rows.next_line()? {
        let row = &rows.row;
        begun |= !row.is_remark() && (0..row.len()).any(|at| row.is_numeric(at));
        if !begun && !row.is_remark() {
            preamble = rows.line;
            continue;
        }
        let entry = parser.parse(row, &mut Unit::default());
        if entry
            .with_context(|| format!("line {}", rows.line))?
            .is_transfer()
        {
            return Ok(layout(parser, preamble, preamble > 0));
        }
    }
    ensure!(named && begun, "has no requests");
    Ok(layout(parser, preamble, preamble > 0))
}

/// The parser that a format's header asks for, and the header's line. Only titles may be above it.
fn find_header(
    sample: &[u8],
    format: Format,
    separator: Separator,
) -> Result<Option<(Parser, u64)>> {
    let mut rows = Rows::new(sample, separator);
    while rows.advance()? && rows.line <= PREAMBLE {
        let Some(mut parser) = format.below_header(&rows.row) else {
            continue;
        };
        let mut above = Rows::new(sample, separator);
        while above.advance()? && above.line < rows.line {
            let entry = parser.parse(&above.row, &mut Unit::default());
            ensure!(
                !entry.is_ok_and(|entry| entry.is_transfer()),
                "line {}: is a request, but is above the header in line {}",
                above.line,
                rows.line
            );
        }
        return Ok(Some((parser, rows.line)));
    }
    Ok(None)
}

fn unknown(sample: &[u8]) -> anyhow::Error {
    let mut rows = Rows::new(sample, Separator::Spaces);
    if !rows.advance().unwrap_or(false) {
        return anyhow!("has no requests");
    }
    let (number, line) = (rows.line, excerpt(rows.row.line()));
    for _ in 0..5 {
        let row = &rows.row;
        if row.find(["lat(ms)"]).is_some() && row.find(["time(ms)"]).is_some() {
            return anyhow!("is from the biosnoop of bpftrace, which prints no sectors\n  Use that of bcc or libbpf-tools.");
        }
        if row
            .find(["block"])
            .is_some_and(|[at]| at >= 2 && row.cell(at - 2).starts_with(b"v6blk"))
        {
            return anyhow!(
                "is what `v6blkctl trace` prints for people\n  Trace again with --json."
            );
        }
        rows.advance().ok();
    }
    let Some(line) = line else {
        return anyhow!("line {number} is not text in UTF-8, and the file is in no known format\n  --help lists the formats.");
    };
    anyhow!(
        "no header names the columns op, size and lbn, and no other format has a line like line {number}: {}\n  \
         --format FORMAT says what is amiss for that format, and --help lists them.",
        text::printable(&line),
    )
}
