// SPDX-License-Identifier: GPL-2.0

//! What stands in for a device that could not be made at boot, so that its filesystems are found.
//!
//! That is the bare store if it is a disk that looks as the device would have, and otherwise a loop
//! device. Each has a note under /run, which udev's rule and the next attempt at the line go by.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

use super::Line;
use crate::{device, disk::Disk, identity::is_same, rundir, text};

#[derive(Deserialize, Serialize)]
pub struct StandIn {
    /// That of its line.
    name: String,
    store: PathBuf,
    offset: u64,
    /// The log that was empty when it was made.
    log: Option<PathBuf>,
    /// The store itself, or a loop device.
    pub node: PathBuf,
    sequence: u64,
}

impl StandIn {
    /// The caller has seen to it that the line's log, if it has one, is empty.
    pub fn make(line: &Line, store: &Path) -> Result<Self> {
        let store = store.canonicalize()?;
        let node = match is_alike(line, &store) {
            true => store.clone(),
            false => attach_loop(line, &store)?,
        };
        let disk = Disk::at(&node).context("its disk has gone")?;
        let stand_in = Self {
            name: line.name.clone(),
            store,
            offset: line.view.offset,
            log: line.log.clone(),
            node,
            sequence: disk.sequence().context("its disk has gone")?,
        };
        fs::create_dir_all(directory())?;
        fs::write(stand_in.note(), serde_json::to_vec(&stand_in)?)?;
        // LVM looks at a disk only when it is added, and at an md array only when it has changed.
        for action in ["--action=add", "--action=change"] {
            run(Command::new("udevadm")
                .args(["trigger", action, "--subsystem-match=block"])
                .arg("--parent-match")
                .arg(disk.directory()))?;
        }
        Ok(stand_in)
    }

    /// The one that serves a line whose store is at `store`.
    pub fn serving(line: &Line, store: &Path) -> Option<Self> {
        Self::on(store).find(|found| found.offset == line.view.offset && found.log == line.log)
    }

    /// Those that a line's device is to replace, though the line may have been corrected since.
    pub fn replaced_by(line: &Line) -> Vec<Self> {
        let all = line.backing.iter().flat_map(|store| Self::on(store));
        all.filter(|found| found.offset == line.view.offset || found.name == line.name)
            .collect()
    }

    fn on(store: &Path) -> impl Iterator<Item = Self> + '_ {
        let notes = fs::read_dir(directory()).into_iter().flatten();
        notes
            .filter_map(|note| serde_json::from_slice(&fs::read(note.ok()?.path()).ok()?).ok())
            .filter(|found: &Self| is_same(&found.store, store) && found.is_current())
    }

    fn is_current(&self) -> bool {
        Disk::at(&self.node).and_then(|disk| disk.sequence()) == Some(self.sequence)
    }

    pub fn is_loop(&self) -> bool {
        self.node != self.store
    }

    /// Has a loop device go once its last user has.
    pub fn dismiss(&self) -> Result<()> {
        if self.is_loop() {
            run(Command::new("losetup").arg("--detach").arg(&self.node))?;
        }
        Ok(())
    }

    /// Makes way for the device. The module sees that a bare disk is in use, but not that a loop
    /// device is.
    pub fn vacate(&self) -> Result<()> {
        let is_gone = || !self.is_loop() || !self.is_current();
        if !is_gone() && !device::is_claimed(&self.node) {
            self.dismiss()?;
            device::outwait_udev(is_gone);
        }
        ensure!(
            is_gone(),
            "{0} stands in for its device, and is in use\n  Unmount it first: see `lsblk {0}`.",
            self.node.display()
        );
        Ok(())
    }

    /// The device has been made, so udev hides the store again.
    pub fn forget(&self) -> Result<()> {
        Ok(fs::remove_file(self.note())?)
    }

    fn note(&self) -> PathBuf {
        directory().join(format!("{}-{}", self.name, self.sequence))
    }
}

fn directory() -> PathBuf {
    Path::new(rundir::PATH).join("stand-ins")
}

/// Whether the store is a disk that shows just what the line's device would.
pub fn is_alike(line: &Line, store: &Path) -> bool {
    let (view, Some(disk)) = (&line.view, Disk::at(store)) else {
        return false;
    };
    let same_sectors =
        (view.sector_size).is_none_or(|size| Some(size.into()) == sector_size(&disk));
    let is_whole =
        view.offset == 0 && (view.size).is_none_or(|size| Some(size / 512) >= disk.number("size"));
    let shows_partitions = disk.number("partscan") == Some(1) || !may_have_partitions(store);
    is_whole && !view.readonly && same_sectors && shows_partitions
}

fn sector_size(disk: &Disk) -> Option<u64> {
    disk.whole().number("queue/logical_block_size")
}

fn may_have_partitions(store: &Path) -> bool {
    let mut signature = [0; 2];
    let read = File::open(store).and_then(|file| file.read_exact_at(&mut signature, 510));
    read.is_ok() && signature == [0x55, 0xaa]
}

fn attach_loop(line: &Line, store: &Path) -> Result<PathBuf> {
    let view = &line.view;
    let sectors = (view.sector_size.map(u64::from)).or_else(|| sector_size(&Disk::at(store)?));
    // The initramfs makes no node that would load the driver on demand.
    run(Command::new("modprobe").arg("loop")).ok();
    let node = run(Command::new("losetup")
        .args(["--find", "--show", "--nooverlap", "--partscan"])
        .arg(format!("--offset={}", view.offset))
        .args(view.size.map(|size| format!("--sizelimit={size}")))
        .args(sectors.map(|size| format!("--sector-size={size}")))
        .args(view.readonly.then_some("--read-only"))
        .arg(store))?;
    Ok(node.trim_end().into())
}

/// Gives what a program prints, or fails with its complaint.
fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = (command.output()).with_context(|| format!("cannot run {program}"))?;
    let complaint = text::printable(String::from_utf8_lossy(&output.stderr).trim_end());
    ensure!(output.status.success(), "{program} failed: {complaint}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
