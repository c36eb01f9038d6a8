// SPDX-License-Identifier: GPL-2.0

//! Bringing a line up at boot, where a cache that cannot be made costs speed and never the boot.

use std::{fs, path::Path, process::Command};

use anyhow::{anyhow, ensure, Context, Result};
use v6blk_cache::Recovery;

use crate::{
    commands::recover::{is_empty, recover, Verdict},
    conf::{self, Conf, Line, StandIn},
    device::Device,
    disk::Disk,
    identity::is_same,
    sysfs, text,
};

/// Whether the kernel's command line has `v6blk=off`.
pub fn is_off() -> bool {
    let line = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    let mut values = line
        .split_whitespace()
        .filter_map(|word| word.strip_prefix("v6blk="));
    values.next_back() == Some("off")
}

/// Makes a line's device with `up`, or else gives its store back. It fails if neither can be done.
pub fn start(conf: &Conf, line: &Line, up: impl FnOnce() -> Result<()>) -> Result<()> {
    let store = line.backing.as_deref().filter(|store| store.exists());
    let stand_in = store.and_then(|store| StandIn::serving(line, store));
    // What the initramfs has given back may be about to be mounted.
    if let Some(stand_in) = stand_in.as_ref().filter(|_| line.initramfs) {
        announce(conf, line, stand_in);
        return Ok(());
    }
    let loaded = load_module().with_context(|| conf.place(line));
    let Err(why) = loaded.and_then(|()| up()) else {
        return Ok(());
    };
    let Some(store) = store else {
        return Err(why);
    };
    if let Some(device) = user_of(line, store) {
        return outdated(conf, line, device).ok_or(why);
    }
    text::report(&why);
    let given = match StandIn::serving(line, store) {
        Some(stand_in) => Ok(stand_in),
        None => give_back(conf, line, store),
    };
    announce(conf, line, &given.with_context(|| conf.place(line))?);
    Ok(())
}

fn load_module() -> Result<()> {
    ensure!(!is_off(), "the kernel's command line has v6blk=off");
    if sysfs::require_module().is_err() {
        let status = Command::new("modprobe")
            .args(["v6blk", "nr_devices=0"])
            .status();
        ensure!(
            status.context("cannot run modprobe")?.success(),
            "cannot load the module"
        );
    }
    Ok(())
}

/// A device that has some of the line's region, or has claimed the store as its log.
fn user_of(line: &Line, store: &Path) -> Option<Device> {
    let holder = Disk::at(store).and_then(|disk| disk.holder());
    Device::all()
        .ok()?
        .into_iter()
        .find(|&device| match device.text("backing") {
            Ok(backing) if is_same(backing.as_ref(), store) => {
                let offset = device.number("offset").unwrap_or(0);
                line.view.overlaps(offset, device.number("size").ok())
            }
            _ => holder == Some(device),
        })
}

/// Accepts a device that an initramfs has made from an earlier form of the line.
fn outdated(conf: &Conf, line: &Line, device: Device) -> Option<()> {
    let mut records = conf.match_records().1.into_iter();
    records.find(|record| record.initramfs && record.device() == device)?;
    text::note(format!(
        "{}: {device} is up from an earlier form of this line\n  \
         Run `update-initramfs -u -k all`, and reboot.",
        conf.place(line)
    ));
    Some(())
}

fn give_back(conf: &Conf, line: &Line, store: &Path) -> Result<StandIn> {
    let misspelt = (line.strays.iter()).filter(|path| is_empty(path).is_ok_and(|empty| !empty));
    for log in line.log.iter().chain(misspelt) {
        replay(log, store).map_err(|why| anyhow!("{why:#}\n  {}", advice(line, store, log)))?;
    }
    for log in (conf.above(line).iter()).filter_map(|upper| upper.log.as_ref()) {
        ensure!(
            is_empty(log).unwrap_or(false),
            "{} stays hidden, because a device on this one may have writes in the log {}\n  \
             Make both devices, or replay that log with `v6blkctl recover`.",
            store.display(),
            log.display()
        );
    }
    ensure!(
        !line.view.foreign,
        "nothing stands in for a device that has partscan=off"
    );
    StandIn::make(line, store).with_context(|| format!("cannot give {} back", store.display()))
}

fn replay(log: &Path, store: &Path) -> Result<()> {
    ensure!(log.exists(), "the log {} is missing", log.display());
    // An empty log is asked nothing about its store, which may be mounted already.
    ensure!(
        is_empty(log)? || recover(log, store, Recovery::Replay)? == Verdict::Empty,
        "the log {} was not replayed",
        log.display()
    );
    Ok(())
}

/// What to do about a store whose log cannot be replayed.
pub fn advice(line: &Line, store: &Path, log: &Path) -> String {
    let again = match line.initramfs {
        true => "v6blkctl boot initramfs".into(),
        false => format!("systemctl restart {}", super::units::name(line)),
    };
    format!(
        "{0} stays hidden, because it may not be whole without its log.\n  \
         Attach the log, or examine it with `v6blkctl recover --check {1} {0}`.\n  \
         If it is lost for good, delete log= and commit_ms= from the line in {2}, and fsck.\n  \
         Then run `{again}`.",
        store.display(),
        log.display(),
        conf::DEFAULT
    )
}

fn announce(conf: &Conf, line: &Line, stand_in: &StandIn) {
    text::note(format!(
        "{}: going on without a cache, with {} in its place",
        conf.place(line),
        stand_in.node.display()
    ));
}
