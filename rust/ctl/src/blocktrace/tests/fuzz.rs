// SPDX-License-Identifier: GPL-2.0

//! Every format under seeded damage. A trace is refused, or else each of its lines or records is
//! counted once and each undamaged request is read as it was written.
//!
//! `TRACE_SEEDS=3000..100000` runs more.

use clap::ValueEnum;
use fastrand::Rng;
use v6blk_sim::seeds;

use super::{writers, *};

/// What is put into a line.
const JUNK: [&[u8]; 16] = [
    b"\"",
    b",\"",
    b"\"\"",
    b"#",
    b",",
    b";",
    b" ",
    b"\t",
    b"+",
    b"-",
    b"\0",
    b"\xff",
    b"\x1b[2J",
    b"{",
    b"CPU0",
    b"99999999999999999999",
];
/// Lines that no reader may mind.
const REMARKS: [&str; 6] = [
    "",
    " \t",
    "#",
    "# phase 2,\"warm",
    "#\"",
    "# \"a\";\"b\t|\"",
];

#[derive(PartialEq)]
enum Kind {
    Request(Access),
    Remark,
    Damaged,
}

fn access(rng: &mut Rng) -> Access {
    let (start, len) = (
        4096 * rng.u64(..1 << 30),
        [512, 4096, 4096, 1 << 20][rng.usize(..4)],
    );
    let op = [
        Op::Read,
        Op::Read,
        Op::Write,
        Op::Write,
        Op::Discard,
        Op::Zero,
    ][rng.usize(..6)];
    let mut flag = || op == Op::Write && rng.u8(..4) == 0;
    let access = Access {
        preflush: flag(),
        fua: flag(),
        ..Access::new(op, start, len)
    };
    if rng.u8(..8) == 0 {
        Access::FLUSH
    } else {
        access
    }
}

fn damage_line(line: &mut Vec<u8>, rng: &mut Rng) {
    line.pop();
    let at = rng.usize(..=line.len());
    match rng.u8(..4) {
        0 => line.truncate(at),
        1 => drop(line.drain(at..rng.usize(at..=line.len()))),
        _ => drop(line.splice(at..at, JUNK[rng.usize(..JUNK.len())].iter().copied())),
    }
    line.push(b'\n');
}

/// The lines or records of a trace, which begins with a read so that it has a request.
fn entries(format: Format, rng: &mut Rng) -> Vec<(Kind, Vec<u8>)> {
    let remark = |line: &str| (Kind::Remark, format!("{line}\n").into());
    let mut all: Vec<_> = writers::header(format).lines().map(remark).collect();
    let (variant, one_in) = (rng.u64(..4), [0, 3, 20, 40][rng.usize(..4)]);
    let (mut next, count) = (Access::new(Op::Read, 4096, 4096), rng.u64(1..40));
    let mut number = 1;
    while number <= count {
        let access = std::mem::replace(&mut next, access(rng));
        let Some(mut bytes) = writers::entry(format, &access, number, variant) else {
            continue;
        };
        number += 1;
        if !format.is_binary() && rng.u8(..8) == 0 {
            all.insert(
                rng.usize(..=all.len()),
                remark(REMARKS[rng.usize(..REMARKS.len())]),
            );
        }
        if one_in == 0 || rng.u8(..one_in) > 0 {
            all.push((Kind::Request(access), bytes));
            continue;
        }
        match (format.is_binary(), rng.usize(..bytes.len())) {
            (true, at) => bytes[at] ^= 1 << rng.u8(..8),
            (false, _) => damage_line(&mut bytes, rng),
        }
        all.push((Kind::Damaged, bytes));
    }
    all
}

/// Whether a damaged line may now be no operation. In a table, only a comment or an empty row can
/// be. A tracer has many kinds of line, and damage can turn one into another.
fn may_be_ignored(format: Format, line: &[u8]) -> bool {
    let first = line.iter().find(|byte| !b" \t\",;".contains(byte));
    let has_kinds = format.is_from_linux() || format == Format::V6blk;
    has_kinds || (!format.is_binary() && matches!(first, Some(b'#' | b'\n')))
}

/// The last line that a note says was taken for a title, or 0.
fn title_lines(summary: &Summary) -> u64 {
    let line = |note: &String| {
        note.split_once("begin after line ")?
            .1
            .split(',')
            .next()?
            .parse()
            .ok()
    };
    summary.assumptions.iter().find_map(line).unwrap_or(0)
}

fn run(seed: u64) {
    let (formats, mut rng) = (Format::value_variants(), Rng::with_seed(seed));
    let format = formats[seed as usize % formats.len()];
    let entries = entries(format, &mut rng);
    let mut bytes: Vec<u8> = entries
        .iter()
        .flat_map(|(_, bytes)| bytes.clone())
        .collect();
    if !format.is_binary() && rng.bool() {
        bytes = bytes
            .split(|&byte| byte == b'\n')
            .collect::<Vec<_>>()
            .join(&b"\r\n"[..]);
    }
    let options = TraceOptions {
        format: rng.bool().then_some(format),
        address_unit: (format == Format::OracleGeneral).then_some(512),
        ..TraceOptions::default()
    };
    let shown = String::from_utf8_lossy(&bytes);
    let (requests, summary) = match read_with(&options, &bytes) {
        Ok(read) => read,
        Err(error) => {
            let message = format!("{error:#}");
            assert!(
                entries.iter().any(|(kind, _)| *kind == Kind::Damaged),
                "{message}\n{shown}"
            );
            let is_raw =
                |c: char| (c.is_control() && c != '\n') || c == char::REPLACEMENT_CHARACTER;
            return assert!(
                !message.contains(is_raw) && message.len() < 500,
                "{message:?}"
            );
        }
    };

    let used = summary.requests + summary.others;
    assert_eq!(used, requests.len() as u64);
    assert_eq!(
        used + summary.skipped + summary.ignored,
        entries.len() as u64,
        "{shown}"
    );
    let mut ignorable = 0;
    for ((kind, bytes), line) in entries.iter().zip(1..) {
        let found = requests.iter().find(|request| request.line == line);
        let found = found.map(|request| &request.access);
        match kind {
            Kind::Request(access) => assert_eq!(found, Some(access), "line {line} of\n{shown}"),
            Kind::Remark => assert_eq!(found, None, "line {line} of\n{shown}"),
            Kind::Damaged if line <= title_lines(&summary) => (),
            Kind::Damaged if found.is_some() || !may_be_ignored(format, bytes) => continue,
            Kind::Damaged => (),
        }
        ignorable += u64::from(found.is_none());
    }
    assert!(summary.ignored <= ignorable, "{summary:?}\n{shown}");
}

#[test]
fn every_line_is_used_counted_or_refused() {
    seeds::each("TRACE_SEEDS", 0..3000, run);
}
