// SPDX-License-Identifier: GPL-2.0

//! `simulate --step`: which of `getblk`'s five cases each reference meets.
//!
//! Nothing here decides anything. It words the events that the real cache reports.

use std::sync::mpsc;

use anyhow::{bail, ensure, Context, Result};
use serde::Serialize;
use v6blk_cache::{Block, Cause, Event, Flags, Op, Record, Stat};
use v6blk_options::Name;
use v6blk_sim::{host::Bells, model::Model, rig::buffers_of, timed::Simulation};

use super::setup::{self, Setup};
use crate::{
    options::{Flag, Setting},
    text,
};

/// More would not fit on a line.
const MOST_BUFFERS: u32 = 64;

/// In the order of the textbooks, which number them from 1.
const CASES: [&str; 5] = [
    "found and free",
    "absent, take a free buffer",
    "the victim is a delayed write",
    "no free buffer",
    "found but busy",
];

struct Reference<'a> {
    word: &'a str,
    /// `None` for `sync`.
    block: Option<u64>,
    write: bool,
    waits: bool,
}

fn parse(word: &str) -> Result<Reference<'_>> {
    let lower = word.to_lowercase();
    let rest = lower.strip_suffix('&').unwrap_or(&lower);
    let number = rest
        .strip_prefix(['r', 'w'])
        .unwrap_or(rest)
        .parse::<u32>()
        .ok();
    ensure!(
        number.is_some() || rest == "sync",
        "--refs: {word:?} is not a reference\n  Write 3 to read block 3, w3 to write it, 3& to go on without waiting, or sync."
    );
    Ok(Reference {
        word,
        block: number.map(Into::into),
        write: !rest.starts_with(|c: char| c == 'r' || c.is_ascii_digit()),
        waits: rest.len() == lower.len(),
    })
}

/// What one reference met, and the buffers after it.
#[derive(Serialize)]
struct Step<'a> {
    reference: &'a str,
    /// In the order that it met them.
    cases: Vec<usize>,
    evicted: Vec<u64>,
    written: Vec<u64>,
    /// It went to the disk without a buffer.
    around: bool,
    /// The next victim first. Null is a buffer without a block.
    free_list: Vec<Option<u64>>,
    delayed: Vec<u64>,
    busy: Vec<u64>,
}

pub fn run(mut given: Vec<Setting>, refs: &str, json: bool) -> Result<()> {
    let words = refs
        .split(|c: char| c.is_whitespace() || c == ',')
        .filter(|word| !word.is_empty());
    let references = words.map(parse).collect::<Result<Vec<_>>>()?;
    ensure!(!references.is_empty(), "--refs: there is no reference");
    let has = |given: &[Setting], name| given.iter().any(|(flag, _)| flag.0 == name);
    for (name, value) in [
        (Name::Readahead, "0"),
        (Name::DirtyPercent, "100"),
        (Name::Nbuf, "4"),
    ] {
        if !(has(&given, name) || (name == Name::Nbuf && has(&given, Name::CacheSize))) {
            given.push((Flag(name), value.into()));
        }
    }
    let [setup] = &setup::all(&given)?[..] else {
        bail!("--step shows one cache, so no option can be a list");
    };
    ensure!(
        setup.log.is_none(),
        "--step shows getblk, which knows nothing of a log\n  Leave out --log."
    );
    ensure!(
        setup.nbuf <= MOST_BUFFERS,
        "--step shows {MOST_BUFFERS} buffers at most\n  Try --nbuf 4."
    );

    let (events, heard) = mpsc::channel();
    let bells = Bells {
        events: Some(events),
        ..Bells::default()
    };
    let mut sim = setup.cached(Model::FIFO, bells)?;
    let steps = references
        .iter()
        .map(|reference| take(&mut sim, setup, reference, &heard));
    let steps = steps.collect::<Result<Vec<_>>>()?;
    if json {
        return steps.iter().try_for_each(text::print_json);
    }
    let mut lines = vec!["REF\tCASE\tWHAT GETBLK MET\tFREE LIST AFTER IT".into()];
    lines.extend(steps.iter().map(Step::line));
    lines.push(
        "\nThe next victim is on the left. - is a buffer without a block, and * a delayed write."
            .into(),
    );
    Ok(text::print_table(&lines)?)
}

fn take<'a>(
    sim: &mut Simulation,
    setup: &Setup,
    reference: &Reference<'a>,
    heard: &mpsc::Receiver<Event>,
) -> Result<Step<'a>> {
    let per_block = u64::from(setup.block_size.bytes()) / 512;
    let sectors = reference
        .block
        .map_or(0..0, |block| block * per_block..(block + 1) * per_block);
    ensure!(
        sectors.end * 512 <= setup.bytes(),
        "--refs: {} is past --size",
        reference.word
    );
    let flags = Flags {
        preflush: reference.block.is_none(),
        ..Flags::default()
    };
    let stat = |sim: &Simulation, stat| sim.device().map_or(0, |device| device.stat(stat));
    let bypassed = stat(sim, Stat::Bypassed);

    let receipt = sim.begin(
        if reference.write { Op::Write } else { Op::Read },
        flags,
        sectors,
    );
    let mut events: Vec<_> = heard.try_iter().collect();
    let met = events.len();
    if reference.waits {
        sim.wait(&receipt);
        sim.settle();
    }
    events.extend(heard.try_iter());

    let buffers = buffers_of(sim.device().context("there is no cache")?);
    let having = |flag: u16, has: bool| {
        buffers
            .iter()
            .filter(move |buf| (buf.flags & flag != 0) == has)
            .map(|buf| buf.block.0)
    };
    let unassigned = (0..stat(sim, Stat::BuffersFree)).map(|_| None);
    let around = stat(sim, Stat::Bypassed) > bypassed;
    let blocks = |pick: fn(&Event) -> Option<Block>| {
        events
            .iter()
            .filter_map(pick)
            .map(|block| block.0)
            .collect()
    };
    Ok(Step {
        reference: reference.word,
        cases: reference.block.map_or_else(Vec::new, |block| {
            cases(Block(block), &events[..met], around)
        }),
        evicted: blocks(|event| match *event {
            Event::Evict { block } => Some(block),
            _ => None,
        }),
        written: blocks(|event| match *event {
            Event::Writeback { block, .. } => Some(block),
            _ => None,
        }),
        around,
        free_list: unassigned
            .chain(having(Record::BUSY, false).map(Some))
            .collect(),
        delayed: having(Record::DELWRI, true).collect(),
        busy: having(Record::BUSY, true).collect(),
    })
}

/// From what happened before any time had passed.
fn cases(own: Block, events: &[Event], around: bool) -> Vec<usize> {
    let any = |test: &dyn Fn(Event) -> bool| events.iter().any(|&event| test(event));
    let looked_up = |found| {
        any(
            &|event| matches!(event, Event::Getblk { block, hit, .. } if block == own && hit == found),
        )
    };
    let waited = |free| any(&|event| event == Event::Wait { block: own, free });
    let met = [
        (
            3,
            any(&|event| {
                matches!(
                    event,
                    Event::Writeback {
                        cause: Cause::Evict,
                        ..
                    }
                )
            }),
        ),
        (4, waited(true)),
        (5, waited(false)),
        (1, looked_up(true) && !waited(false) && !waited(true)),
        (2, looked_up(false) && !waited(true) && !around),
    ];
    met.into_iter()
        .filter_map(|(case, met)| met.then_some(case))
        .collect()
}

fn join(items: impl Iterator<Item = impl ToString>, between: &str) -> String {
    items
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(between)
}

impl Step<'_> {
    fn line(&self) -> String {
        let mut story = join(self.cases.iter().map(|case| CASES[case - 1]), "; ");
        let mut effects = Vec::new();
        for (verb, blocks) in [("writes", &self.written), ("evicts", &self.evicted)] {
            effects.extend(
                (!blocks.is_empty()).then(|| format!("{verb} {}", join(blocks.iter(), " "))),
            );
        }
        effects.extend(self.around.then(|| "goes around the cache".into()));
        match (story.is_empty(), effects.join(", ")) {
            (_, effects) if effects.is_empty() => (),
            (true, effects) => story = effects,
            (false, effects) => story += &format!(" ({effects})"),
        }
        let name = |buffer: &Option<u64>| match buffer {
            Some(block) if self.delayed.contains(block) => format!("{block}*"),
            Some(block) => block.to_string(),
            None => "-".into(),
        };
        let mut list = join(self.free_list.iter().map(name), " ");
        if !self.busy.is_empty() {
            list = format!("{list} (busy: {})", join(self.busy.iter(), " "));
        }
        format!(
            "{}\t{}\t{story}\t{}",
            self.reference,
            join(self.cases.iter(), ","),
            list.trim_start()
        )
    }
}
