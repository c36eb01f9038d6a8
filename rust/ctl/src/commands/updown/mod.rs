// SPDX-License-Identifier: GPL-2.0

//! `up` and `down`.
//!
//! Nothing about a RAM device tells which line made it, so `up` keeps a record under /run. `down`
//! goes by that record alone: it never removes someone else's device, and works after an edit.

mod conf;

use std::{
    env,
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{self, Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::Args;
use rustix::fs::{flock, FlockOperation};
use serde::{Deserialize, Serialize};

use self::conf::Line;
use crate::{device::Device, sysfs, text};

const DEFAULT: &str = "/etc/v6blk.conf";
const RECORDS: &str = "/run/v6blkctl";

#[derive(Args)]
pub struct Config {
    /// The list of devices
    #[arg(default_value = DEFAULT)]
    file: PathBuf,
}

/// A device that `up` created.
#[derive(Deserialize, Serialize)]
struct Record {
    file: String,
    options: String,
    id: u32,
    sequence: u64,
}

impl Record {
    fn path(&self) -> PathBuf {
        Path::new(RECORDS).join(Device(self.id).name())
    }

    /// Those from `file` whose devices still exist, newest first.
    fn load(file: &Path) -> Result<Vec<Self>> {
        let read = |entry: io::Result<fs::DirEntry>| {
            serde_json::from_slice::<Self>(&fs::read(entry.ok()?.path()).ok()?).ok()
        };
        let mut records: Vec<_> = fs::read_dir(RECORDS)?
            .filter_map(read)
            .filter(|record| record.file == file.to_string_lossy())
            .filter(|record| Device(record.id).sequence().ok() == Some(record.sequence))
            .collect();
        records.sort_by_key(|record| std::cmp::Reverse(record.sequence));
        Ok(records)
    }
}

impl Config {
    pub fn up(self) -> Result<ExitCode> {
        let text = match text::read(&self.file) {
            Err(_) if self.file == Path::new(DEFAULT) && !self.file.exists() => Vec::new(),
            text => text.with_context(|| format!("cannot read {}", self.file.display()))?,
        };
        let lines = conf::parse(&text);
        if lines.is_empty() {
            return Ok(ExitCode::SUCCESS);
        }
        sysfs::require_module()?;
        let _lock = lock()?;
        let file = self.identity()?;
        // The module resolves a relative path from the directory of whoever asks.
        env::set_current_dir(file.parent().unwrap_or(&file))?;

        let mut unclaimed = Record::load(&file)?;
        let reserved: Vec<_> = lines.iter().filter_map(Line::device).collect();
        let status = text::report_all(lines.iter().map(|line| {
            let options = String::from_utf8_lossy(&line.options);
            if let Some(index) = unclaimed.iter().position(|r| r.options == options) {
                unclaimed.remove(index);
                return Ok(());
            }
            create(&file, line, &reserved)
                .with_context(|| format!("{}, line {}", self.file.display(), line.number))
        }));
        for record in unclaimed {
            text::note(format!(
                "{} is up from a line that has changed or gone\n  \
                 `v6blkctl down`, then `up`, applies the change.",
                Device(record.id)
            ));
        }
        Ok(status)
    }

    pub fn down(self) -> Result<ExitCode> {
        let _lock = lock()?;
        let records = Record::load(&self.identity()?)?;
        if records.is_empty() {
            text::note(format!("nothing is up from {}", self.file.display()));
        }
        Ok(text::report_all(records.iter().map(|record| {
            Device(record.id).remove(false)?;
            Ok(fs::remove_file(record.path())?)
        })))
    }

    /// One name for the file however it is reached, and even once it is deleted.
    fn identity(&self) -> Result<PathBuf> {
        let file = path::absolute(&self.file)?;
        let resolved = || Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?));
        Ok(resolved().unwrap_or(file))
    }
}

fn create(file: &Path, line: &Line, reserved: &[Device]) -> Result<()> {
    let device = match &line.id {
        None => Device::add_anywhere(&line.options, reserved)?,
        Some(id) => {
            let device = line.device();
            let device = device.with_context(|| format!("id={id}: must be from 0 to 255"))?;
            Device::add(&line.options).map(|()| device)?
        }
    };
    let record = Record {
        file: file.to_string_lossy().into(),
        options: String::from_utf8_lossy(&line.options).into(),
        id: device.0,
        sequence: device.sequence()?,
    };
    let path = record.path();
    fs::write(&path, serde_json::to_vec(&record)?).map_err(|error| sysfs::denied(&path, error))?;
    Ok(text::print(device.to_string())?)
}

/// Keeps any other `up` or `down` waiting.
fn lock() -> Result<File> {
    let path = Path::new(RECORDS).join("lock");
    let open = || {
        fs::create_dir_all(RECORDS)?;
        let mut options = File::options();
        let file = options.append(true).create(true).mode(0o600).open(&path)?;
        flock(&file, FlockOperation::LockExclusive)?;
        Ok(file)
    };
    open().map_err(|error| sysfs::denied(&path, error))
}
