// SPDX-License-Identifier: GPL-2.0

//! The disks that a trace names. Requests for two would be mistaken for each other's hits.

use super::{rows::excerpt, Source};
use crate::text;

/// How many disks a message names, and how many more entries are read to find them.
const UNITS_NAMED: usize = 12;
const UNIT_SEARCH: usize = 100_000;

/// The disk of one entry. Its name is empty if the entry has none.
#[derive(Default)]
pub struct Unit {
    name: Vec<u8>,
    /// Where the last part of the name begins, which is enough for `--unit`.
    last: usize,
}

impl Unit {
    /// Names it by these parts, joined by `_`.
    pub fn set<'a>(&mut self, parts: impl IntoIterator<Item = &'a [u8]>) {
        self.clear();
        for part in parts {
            self.last = self.name.len();
            self.name.extend(part);
            self.name.push(b'_');
        }
        self.name.pop();
    }

    pub fn set_numbered(&mut self, prefix: &str, number: u32) {
        (self.name, self.last) = (format!("{prefix}{number}").into(), prefix.len());
    }

    pub fn clear(&mut self) {
        self.name.clear();
        self.last = 0;
    }
}

pub struct Units {
    /// The ways to read `--unit`, or none if it was not given.
    wanted: Vec<String>,
    taken: Vec<Vec<u8>>,
    others: Vec<Vec<u8>>,
}

impl Units {
    /// `wanted` may also be `8:16`, as lsblk prints it, or `/dev/sdb`.
    pub fn new(wanted: Option<&str>) -> Self {
        let spellings = |name: &str| {
            let bare = name.strip_prefix("/dev/").unwrap_or(name);
            [name.into(), name.replace(':', ","), bare.into()]
        };
        Self {
            wanted: wanted.into_iter().flat_map(spellings).collect(),
            taken: Vec::new(),
            others: Vec::new(),
        }
    }

    /// Whether an entry is for the disk that was asked for, or may be.
    pub fn is_wanted(&self, Unit { name, last }: &Unit) -> bool {
        let fits = |wanted: &String| [&name[..], &name[*last..]].contains(&wanted.as_bytes());
        self.wanted.is_empty() || name.is_empty() || self.wanted.iter().any(fits)
    }

    /// Notes a request that is taken, and returns for how many disks there have been such.
    pub fn note(&mut self, unit: &Unit) -> usize {
        remember(&mut self.taken, unit);
        self.taken.len()
    }

    pub fn note_unwanted(&mut self, unit: &Unit) {
        remember(&mut self.others, unit);
    }

    pub fn others(&self) -> Option<String> {
        (!self.others.is_empty()).then(|| names(&self.others))
    }

    /// Reads on a little, and says which disks there are.
    pub(super) fn several(&mut self, source: &mut dyn Source) -> String {
        let mut unit = Unit::default();
        for _ in 0..UNIT_SEARCH {
            let Ok(Some(entry)) = source.next(&mut unit) else {
                break;
            };
            if entry.is_transfer() && self.is_wanted(&unit) {
                self.note(&unit);
            }
        }
        format!(
            "the trace is of several disks, among them {}\n  Pick one with --unit.",
            names(&self.taken)
        )
    }
}

fn remember(units: &mut Vec<Vec<u8>>, unit: &Unit) {
    if !unit.name.is_empty() && units.len() < UNITS_NAMED && !units.contains(&unit.name) {
        units.push(unit.name.clone());
    }
}

fn names(units: &[Vec<u8>]) -> String {
    let name = |unit: &Vec<u8>| match std::str::from_utf8(unit) {
        // A file's name is of no use to `--unit` unless it is whole.
        Ok(name) if name.len() < 256 && excerpt(unit).is_some() => text::printable(name),
        _ => "(not text)".to_string(),
    };
    units.iter().map(name).collect::<Vec<_>>().join(" ")
}
