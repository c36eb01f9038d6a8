// SPDX-License-Identifier: GPL-2.0

//! What `blktrace` writes: the records of `include/uapi/linux/blktrace_api.h`, in the byte order of
//! the machine that was traced.
//!
//! Each CPU has a file of its own, and in a pipe the CPUs take turns, so events are sorted by time.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use v6blk_cache::Op;

use super::{number, Records};
use crate::blocktrace::{
    access::Entry, actions::Actions, fidelity, format::Format, input, units::Unit, Source,
};

/// How many events are held to be sorted.
const WINDOW: usize = 1 << 18;

/// `__blk_add_trace` takes the bit of FUA for a category that the older version lacks.
const NO_FUA: &str = "The trace has flushes but no FUA writes. Some kernels, such as Linux 7.3, leave those out of blktrace's version 1; `v6blkctl record` gets them.";

// The categories, which are the bits of an action above its lowest 16.
const WRITE: u64 = 1 << 1;
const FLUSH: u64 = 1 << 2;
const PASSTHROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;
const FUA: u64 = 1 << 15;
const ZONES: u64 = 0x3f << 16;
const WRITE_ZEROES: u64 = 1 << 22;

/// The fields are in the order by which events are sorted.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time: u64,
    /// How many were read before it, plus one.
    place: u64,
    action: u64,
    device: u64,
    cpu: u64,
    sequence: u64,
    sector: u64,
    bytes: u64,
    is_newer: bool,
}

/// Whether a record is of the newer version, and whether it is big-endian.
fn kind(record: &[u8]) -> Option<(bool, bool)> {
    match *record {
        [version @ 7..=8, b't', b'a', b'e', ..] => Some((version == 8, false)),
        [b'e', b'a', b't', version @ 7..=8, ..] => Some((version == 8, true)),
        _ => None,
    }
}

pub fn fits(head: &[u8]) -> bool {
    kind(head).is_some()
}

impl Event {
    fn read(records: &mut Records, place: u64) -> Result<Option<Self>> {
        let mut record = [0; 64];
        if !records.begin(&mut record[..48])? {
            return Ok(None);
        }
        let count = records.count;
        let (is_newer, is_big) = kind(&record)
            .with_context(|| format!("record {count}: lacks blktrace's magic number"))?;
        if is_newer {
            records.go_on(&mut record[48..])?;
        }
        let field = |at: usize, len: usize| match number(&record[at..at + len]) {
            number if is_big => number.swap_bytes() >> (64 - 8 * len),
            number => number,
        };
        let (action, device) = if is_newer {
            (field(32, 8), 40)
        } else {
            (field(28, 4), 36)
        };
        let event = Self {
            time: field(8, 8),
            place,
            action,
            device: field(device, 4),
            cpu: field(device + 4, 4),
            sequence: field(4, 4),
            sector: field(16, 8),
            bytes: field(24, 4),
            is_newer,
        };
        // Only the number of a cgroup follows a request's event, unless it is a driver's command.
        let extra = field(device + 10, 2);
        ensure!(
            extra <= 8 || event.letter().is_none() || event.is(PASSTHROUGH),
            "record {count}: is damaged"
        );
        records.go_on(&mut vec![0; extra as usize])?;
        Ok(Some(event))
    }

    fn is(&self, category: u64) -> bool {
        (self.action >> 16) & category != 0
    }

    /// blkparse's letter for its action, if that can stand for a request.
    fn letter(&self) -> Option<u8> {
        match self.action & 0xff {
            _ if self.is(NOTIFY) => None,
            1 => Some(b'Q'),
            4 => Some(b'G'),
            7 => Some(b'D'),
            8 => Some(b'C'),
            12 => Some(b'I'),
            _ => None,
        }
    }

    fn entry(&self) -> Entry {
        let ops = [
            (PASSTHROUGH | ZONES, None),
            (DISCARD, Some(Op::Discard)),
            (WRITE_ZEROES, Some(Op::Zero)),
            (WRITE, Some(Op::Write)),
        ];
        let found = ops.into_iter().find(|&(category, _)| self.is(category));
        let op = found.map_or(Some(Op::Read), |(_, op)| op);
        Entry::from_kernel(op, self.is(FLUSH), self.is(FUA), self.sector, self.bytes)
    }
}

/// The files of the other CPUs, if `path` has a name such as `sdb.blktrace.0` or `sdb.blktrace.0.gz`.
pub fn siblings(path: &Path) -> Vec<PathBuf> {
    let without_cpu = |path: &Path| {
        let (disk, rest) = path.file_name()?.to_str()?.rsplit_once(".blktrace.")?;
        let suffix = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        (suffix != rest).then(|| [disk, suffix].map(String::from))
    };
    let Some(own) = without_cpu(path) else {
        return Vec::new();
    };
    let entries = fs::read_dir(path.with_file_name("."))
        .into_iter()
        .flatten()
        .flatten();
    let mut paths: Vec<_> = entries
        .map(|entry| path.with_file_name(entry.file_name()))
        .collect();
    paths.retain(|other| other != path && without_cpu(other).as_ref() == Some(&own));
    paths.sort();
    paths
}

pub struct Blktrace {
    /// The file that was named, and then those of the other CPUs with their names.
    files: Vec<(Records, Option<PathBuf>)>,
    /// The index of each file that has more, with the time that it has been read up to.
    unfinished: BinaryHeap<Reverse<(u64, usize)>>,
    window: BinaryHeap<Reverse<Event>>,
    actions: Actions,
    /// The latest number that each device has given an event on each CPU.
    sequences: HashMap<(u64, u64), u64>,
    /// The time of the latest event that has left the window.
    latest: Option<u64>,
    read: u64,
    position: u64,
    lost: u64,
    late: u64,
    /// The categories of all events in the older version.
    older: u64,
}

impl Blktrace {
    pub fn open(path: &Path, bytes: Box<dyn Read>, actions: Actions) -> Result<Self> {
        let mut files = vec![(Records::new(bytes), None)];
        for sibling in siblings(path) {
            let bytes = input::open(&sibling).with_context(|| sibling.display().to_string())?;
            files.push((Records::new(bytes), Some(sibling)));
        }
        Ok(Self {
            unfinished: (0..files.len()).map(|index| Reverse((0, index))).collect(),
            files,
            window: BinaryHeap::new(),
            actions,
            sequences: HashMap::new(),
            latest: None,
            read: 0,
            position: 0,
            lost: 0,
            late: 0,
            older: 0,
        })
    }

    /// The next event of the file that is furthest behind.
    fn read(&mut self) -> Result<Option<Event>> {
        while let Some(Reverse((time, index))) = self.unfinished.pop() {
            let (records, name) = &mut self.files[index];
            let event = Event::read(records, self.read + 1).map_err(|error| match name {
                Some(name) => error.context(name.display().to_string()),
                None => error,
            });
            let Some(event) = event? else { continue };
            self.read += 1;
            self.older |= if event.is_newer {
                0
            } else {
                event.action >> 16
            };
            // A notice has no number, and blkparse leaves its time on another scale.
            let time = if event.is(NOTIFY) {
                time
            } else {
                self.note(&event)
            };
            self.unfinished.push(Reverse((time, index)));
            return Ok(Some(event));
        }
        Ok(None)
    }

    /// Counts the events that are missing before one, and returns its time.
    fn note(&mut self, event: &Event) -> u64 {
        if let Some(before) = self
            .sequences
            .insert((event.device, event.cpu), event.sequence)
        {
            self.lost = self
                .lost
                .saturating_add(event.sequence.saturating_sub(before + 1));
        }
        event.time
    }
}

impl Source for Blktrace {
    fn format(&self) -> Format {
        Format::Blktrace
    }

    fn next(&mut self, unit: &mut Unit) -> Result<Option<Entry>> {
        while self.window.len() < WINDOW {
            let Some(event) = self.read()? else { break };
            let Some(letter) = event.letter() else {
                return Ok(Some(Entry::Nothing));
            };
            if self.latest.is_none() {
                self.actions.preview(letter);
            }
            self.window.push(Reverse(event));
        }
        let Some(Reverse(event)) = self.window.pop() else {
            return Ok(None);
        };
        let is_late = Some(event.time) < self.latest;
        (self.position, self.latest) = (event.place, self.latest.max(Some(event.time)));
        let letter = event.letter().unwrap_or_default();
        let counts = self.actions.counts(letter);
        if !counts.with_context(|| format!("record {}", event.place))? {
            return Ok(Some(Entry::Nothing));
        }
        let entry = self.actions.entry(letter, event.entry(), event.sector);
        self.late += u64::from(is_late && matches!(entry, Entry::Access(_)));
        unit.set([format!("{},{}", event.device >> 20, event.device & 0xfffff).as_bytes()]);
        Ok(Some(entry))
    }

    fn position(&self) -> u64 {
        self.position
    }

    fn seconds(&self) -> Result<Option<f64>> {
        let nanoseconds = self.latest.filter(|_| self.actions.is_timed());
        Ok(nanoseconds.map(|nanoseconds| nanoseconds as f64 / 1e9))
    }

    fn assumptions(&self) -> Vec<String> {
        let (files, late) = (self.files.len(), self.late);
        let all = [
            (files > 1).then(|| format!("The files of {files} CPUs were read as one trace.")),
            fidelity::gaps(self.lost),
            (self.older & (FLUSH | FUA) == FLUSH).then(|| NO_FUA.into()),
            (late > 0).then(|| {
                format!("{late} requests came too late in the file to be put in order; name one of blktrace's own files instead.")
            }),
        ];
        all.into_iter().flatten().collect()
    }
}
