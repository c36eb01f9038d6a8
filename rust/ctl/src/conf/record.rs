// SPDX-License-Identifier: GPL-2.0

//! Which line made which device. Nothing about a RAM device tells that, so it is kept under /run.

use std::{
    cmp::Reverse,
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{device::Device, rundir, sysfs};

/// One that an earlier version wrote lacks the last three.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Record {
    pub file: String,
    pub options: String,
    pub id: u32,
    pub sequence: u64,
    /// That of its line, then.
    pub name: String,
    pub initramfs: bool,
    /// The list that `down` saves.
    pub warm: Option<PathBuf>,
}

impl Record {
    pub fn device(&self) -> Device {
        Device(self.id)
    }

    fn path(&self) -> PathBuf {
        Path::new(rundir::PATH).join(self.device().name())
    }

    /// Those from `file` whose devices still exist, newest first.
    pub fn load(file: &Path) -> Vec<Self> {
        let read = |entry: io::Result<fs::DirEntry>| {
            serde_json::from_slice::<Self>(&fs::read(entry.ok()?.path()).ok()?).ok()
        };
        let mut records: Vec<_> = (fs::read_dir(rundir::PATH).into_iter().flatten())
            .filter_map(read)
            .filter(|record| record.file == file.to_string_lossy())
            .filter(Self::is_current)
            .collect();
        records.sort_by_key(|record| Reverse(record.sequence));
        records
    }

    /// Whether its device is still there. If not, the record means nothing and may be overwritten.
    pub fn is_current(&self) -> bool {
        self.device().sequence().ok() == Some(self.sequence)
    }

    pub fn store(&self) -> Result<()> {
        let path = self.path();
        fs::write(&path, serde_json::to_vec(self)?).map_err(|error| sysfs::denied(&path, error))
    }
}
