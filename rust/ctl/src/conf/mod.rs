// SPDX-License-Identifier: GPL-2.0

//! v6blk.conf: bringing its lines up, and taking their devices down.
//!
//! Taking down goes by the records alone: it never removes someone else's device, and works after
//! an edit. Each line has its own lock, so a store that stalls holds up no other.

mod line;
mod record;
pub mod standin;

use std::{
    env,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result};

pub use self::{
    line::{is_by_content, is_disk, Line},
    record::Record,
    standin::StandIn,
};
use crate::{device::Device, rundir::Lock, sysfs, text};

pub const DEFAULT: &str = "/etc/v6blk.conf";

pub struct Conf {
    /// As it was given, for messages.
    given: PathBuf,
    /// One name for the file however it is reached, and even once it is deleted.
    path: PathBuf,
    pub lines: Vec<Line>,
}

impl Conf {
    /// Without its lines.
    pub fn named(given: &Path) -> Result<Self> {
        let path = path::absolute(given)?;
        let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        Ok(Self {
            given: given.into(),
            path: resolved().unwrap_or(path),
            lines: Vec::new(),
        })
    }

    pub fn read(given: &Path) -> Result<Self> {
        let text = match text::read(given) {
            Err(_) if given == Path::new(DEFAULT) && !given.exists() => Vec::new(),
            text => text.with_context(|| format!("cannot read {}", given.display()))?,
        };
        Ok(Self::named(given)?.with_text(&text))
    }

    pub fn with_text(self, text: &[u8]) -> Self {
        Self {
            lines: line::parse(text, self.directory()),
            ..self
        }
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// The lines whose stores are a line's device or its partitions, and the lines on those.
    pub fn above<'a>(&'a self, line: &'a Line) -> Vec<&'a Line> {
        let mut reached = vec![line];
        let is_on = |upper: &Line, lower: &Line| {
            let store = upper.backing.as_deref().and_then(Device::under);
            store.is_some_and(|store| lower.makes(store))
        };
        while let Some(next) = self.lines.iter().find(|upper| {
            !reached.contains(upper) && reached.iter().any(|lower| is_on(upper, lower))
        }) {
            reached.push(next);
        }
        reached.split_off(1)
    }

    /// Those of the devices that are up from it, newest first.
    pub fn records(&self) -> Vec<Record> {
        Record::load(&self.path)
    }

    /// The record of each line that is up, and the records of no line. Equal lines have one each.
    pub fn match_records(&self) -> (Vec<Option<Record>>, Vec<Record>) {
        let mut unclaimed = self.records();
        let mut claimed: Vec<_> = self.lines.iter().map(|_| None).collect();
        for by_name in [true, false] {
            for (line, claim) in self
                .lines
                .iter()
                .zip(&mut claimed)
                .filter(|(_, claim)| claim.is_none())
            {
                let fits = |record: &Record| {
                    record.options == String::from_utf8_lossy(&line.options)
                        && (!by_name || record.name == line.name)
                };
                *claim = unclaimed
                    .iter()
                    .position(fits)
                    .map(|at| unclaimed.remove(at));
            }
        }
        (claimed, unclaimed)
    }

    /// Read afresh, because another process may have brought the line up before its lock was had.
    fn record_of(&self, line: &Line) -> Option<Record> {
        let mut records = self.lines.iter().zip(self.match_records().0);
        records.find(|(other, _)| other.number == line.number)?.1
    }

    /// Creates a line's device, and prints its name. Gives `None` if it was up already.
    pub fn up(&self, line: &Line) -> Result<Option<Record>> {
        self.create(line).with_context(|| self.place(line))
    }

    /// Where a line is, for a message.
    pub fn place(&self, line: &Line) -> String {
        format!("{}, line {}", self.given.display(), line.number)
    }

    fn create(&self, line: &Line) -> Result<Option<Record>> {
        sysfs::require_module()?;
        let _lock = Lock::wait_for(&line.name)?;
        if self.record_of(line).is_some() {
            return Ok(None);
        }
        line.check_log()?;
        let stand_ins = StandIn::replaced_by(line);
        stand_ins.iter().try_for_each(StandIn::vacate)?;
        // The module resolves a relative path from the directory of whoever asks.
        env::set_current_dir(self.directory())?;
        let device = match &line.id {
            Some(id) => {
                let device = line
                    .device()
                    .with_context(|| format!("id={id}: must be from 0 to 255"))?;
                Device::add(&line.options).map(|()| device)?
            }
            None => Device::add_anywhere(&line.options, &self.reserved_from(line))?,
        };
        let record = Record {
            file: self.path.to_string_lossy().into(),
            options: String::from_utf8_lossy(&line.options).into(),
            id: device.0,
            sequence: device.sequence()?,
            name: line.name.clone(),
            initramfs: line.initramfs,
            warm: None,
        };
        record.store()?;
        stand_ins.iter().try_for_each(StandIn::forget)?;
        text::print(device.to_string())?;
        Ok(Some(record))
    }

    /// The numbers that a line without an `id` leaves to the others. It may be brought up before
    /// them, and keeps to its own number if it can.
    fn reserved_from(&self, line: &Line) -> Vec<Device> {
        let is_free = line.name.parse().is_ok_and(|own| !Device(own).exists());
        let others = self
            .lines
            .iter()
            .filter(|other| other.number != line.number);
        let others =
            others.filter(|other| is_free || other.id.is_some() || other.number < line.number);
        others
            .filter_map(|other| other.name.parse().ok().map(Device))
            .collect()
    }
}

impl Record {
    /// Removes its device, unless another process has meanwhile.
    pub fn down(&self) -> Result<()> {
        let _lock = Lock::wait_for(&self.name)?;
        match self.is_current() {
            true => self.device().remove(false),
            false => Ok(()),
        }
    }
}
