// SPDX-License-Identifier: GPL-2.0

//! `boot`: the other ends of the files in packaging/. They go together, and are no interface.

mod backing;
mod initramfs;
mod shutdown;
mod start;
mod units;

use std::{
    path::{Path, PathBuf},
    process::{Command, ExitCode},
    time::Duration,
};

use anyhow::{Context, Result};
use clap::Subcommand;

use self::{backing::Role, start::start};
use super::updown;
use crate::{
    conf::{self, Conf, Line, Record, StandIn},
    mounts, restart, sysfs, text,
};

/// Where systemd has its generators put their units.
const GENERATED: &str = "/run/systemd/generator";

#[derive(Subcommand)]
pub enum Boot {
    /// Write the units for the lines of /etc/v6blk.conf
    Generate { directory: PathBuf },
    /// Bring up the line of a unit, or else those that have none yet
    Start { name: Option<String> },
    /// Take down the line of a unit, or else all that v6blk.service waits for
    Stop { name: Option<String> },
    /// Warm the device of a unit
    Warm { name: String },
    /// Save its list
    Save { name: String },
    /// Bring up the lines for the initramfs whose stores and logs have appeared
    Initramfs,
    /// Check all the lines, and print the stores and logs of those for the initramfs
    InitramfsPlan,
    /// Print the name in front of the cache of a disk that a device has claimed; fail if none has
    CachedName { node: PathBuf },
    /// Fail if one of those stores could be mounted without its log, after waiting for that
    RequireLogs {
        #[arg(value_parser = super::seconds)]
        patience: Duration,
    },
    /// Print whether a block device is a store or a log, or is about to be; fail if it is neither
    Role { node: PathBuf, links: Vec<PathBuf> },
    /// Remove every device that is left
    Shutdown,
}

impl Boot {
    pub fn run(self) -> Result<ExitCode> {
        let path = Path::new(conf::DEFAULT);
        match self {
            Self::Generate { directory } => {
                units::generate(&directory, &Conf::read(path), &mounts::fstab())
            }
            Self::Start { name: Some(name) } => {
                let conf = Conf::read(path)?;
                let line = line(&conf, &name)?;
                start(&conf, line, || conf.up(line).map(drop))
            }
            Self::Start { name: None } => {
                let conf = Conf::read(path)?;
                let has_unit = |line: &&Line| Path::new(GENERATED).join(units::name(line)).exists();
                let new = conf.lines.iter().filter(|line| !has_unit(line));
                return Ok(text::report_all(
                    new.map(|line| start(&conf, line, || updown::up(&conf, line))),
                ));
            }
            Self::Stop { name: Some(name) } => match record(path, &name)? {
                Some(record) => stop(record),
                None => dismiss_stand_ins(path, &name),
            },
            // Each device's own unit knows when its turn has come.
            Self::Stop { name: None } if is_shutting_down() => Ok(()),
            Self::Stop { name: None } => return stop_early_ones(path),
            Self::Warm { name } => with_list(path, &name, |record, list| match list.exists() {
                true => restart::warm(record.device(), list, false),
                false => Ok(()),
            }),
            Self::Save { name } => with_list(path, &name, |record, list| {
                restart::save(record.device(), list).map(drop)
            }),
            Self::Initramfs => return Ok(initramfs::up_all(&Conf::read(path)?)),
            Self::InitramfsPlan => initramfs::plan(&Conf::read(path)?),
            Self::CachedName { node } => return answer(initramfs::cached_name(&node)),
            Self::RequireLogs { patience } => {
                return Ok(initramfs::require_logs(&Conf::read(path)?, patience))
            }
            Self::Role { node, links } => {
                let named = || backing::named_as(&Conf::read(path).ok()?, &node, &links);
                return answer(backing::held_as(&node).or_else(named).map(Role::word));
            }
            Self::Shutdown => return shutdown::remove_all(),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Prints an answer, or fails without a word if there is none.
fn answer(found: Option<impl AsRef<str>>) -> Result<ExitCode> {
    let printed = found.map(text::print).transpose()?;
    Ok(printed.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn line<'a>(conf: &'a Conf, name: &str) -> Result<&'a Line> {
    let line = conf.lines.iter().find(|line| line.name == name);
    line.with_context(|| {
        format!(
            "{} has no line for device {name}\n  Run `systemctl daemon-reload`.",
            conf::DEFAULT
        )
    })
}

/// That of a unit's device, even if its line has changed or gone.
fn record(path: &Path, name: &str) -> Result<Option<Record>> {
    let mut records = Conf::named(path)?.records().into_iter();
    Ok(records.find(|record| {
        record.name == name || (record.name.is_empty() && record.id.to_string() == name)
    }))
}

fn with_list(
    path: &Path,
    name: &str,
    then: impl FnOnce(Record, &Path) -> Result<()>,
) -> Result<()> {
    let conf = Conf::read(path)?;
    match record(path, name)?.zip(line(&conf, name)?.warm.as_ref()) {
        Some((record, list)) => then(record, list),
        None => Ok(()),
    }
}

fn stop(record: Record) -> Result<()> {
    let removed = record.down();
    if removed
        .as_ref()
        .is_err_and(|error| sysfs::refused_with(error) == Some(rustix::io::Errno::BUSY))
        && is_shutting_down()
    {
        // Whatever still uses it stops later, and so does its store.
        text::note(format!(
            "{} is still in use, and is left to v6blk-shutdown.service",
            record.device()
        ));
        return record.device().flush(false);
    }
    removed
}

/// A bare disk stays visible, because systemd would unmount it if it did not.
fn dismiss_stand_ins(path: &Path, name: &str) -> Result<()> {
    let conf = Conf::read(path)?;
    let stand_ins = line(&conf, name).map_or(Vec::new(), StandIn::replaced_by);
    stand_ins.iter().try_for_each(StandIn::dismiss)
}

/// The late ones are not ordered against v6blk.service, and may have been restarted already.
fn stop_early_ones(path: &Path) -> Result<ExitCode> {
    let (conf, fstab) = (Conf::read(path)?, mounts::fstab());
    let plan = units::Plan {
        lines: &conf.lines,
        fstab: &fstab,
    };
    let early = conf
        .records()
        .into_iter()
        .filter_map(|record| match line(&conf, &record.name) {
            Ok(line) if plan.is_late(line) => None,
            Ok(line) => Some(Record {
                warm: line.warm.clone(),
                ..record
            }),
            Err(_) => Some(record),
        });
    Ok(updown::down(early))
}

fn is_shutting_down() -> bool {
    let state = Command::new("systemctl").arg("is-system-running").output();
    state.is_ok_and(|state| state.stdout.starts_with(b"stopping"))
}
