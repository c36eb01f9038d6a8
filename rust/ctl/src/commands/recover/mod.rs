// SPDX-License-Identifier: GPL-2.0

//! `recover`: the module's recovery, on files and disks that this process opens.

mod store;
mod users;
mod volume;

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{anyhow, ensure, Result};
use clap::Args;
use v6blk_cache::{
    discard_log, read_head, recover_from_log, Errno, Recovery, Region, Report, Unusable,
};
use v6blk_sim::host::Host;

use self::{
    store::{NoStore, Store},
    volume::Volume,
};
use crate::{identity::is_same, text};

#[derive(Args)]
pub struct Recover {
    /// Only report, and write nothing
    #[arg(long, group = "how")]
    check: bool,
    /// Replay every whole commit, even of a damaged log or to a store that seems to be another
    #[arg(long, group = "how")]
    force: bool,
    /// Empty the log and lose its writes. The store is not opened, and need not be named
    #[arg(long, group = "how")]
    discard: bool,
    /// The log's file or block device
    log: PathBuf,
    /// The whole image file or block device that was cached; the log knows the offset
    #[arg(required_unless_present = "discard")]
    store: Option<PathBuf>,
}

/// How a log is left, as an exit status.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Empty = 0,
    /// It has writes that fit the store.
    Pending = 3,
    /// It has writes, and there is an objection to them.
    Refused = 4,
}

impl Recover {
    pub fn run(self) -> Result<ExitCode> {
        let verdict = match &self.store {
            Some(store) if self.check => recover(&self.log, store, Recovery::Check),
            Some(store) if self.force => recover(&self.log, store, Recovery::Force),
            Some(store) if !self.discard => recover(&self.log, store, Recovery::Replay),
            _ => discard(&self.log),
        }?;
        Ok(ExitCode::from(verdict as u8))
    }
}

/// The store that a log's head names.
struct Owner {
    path: PathBuf,
    region: Region,
}

/// Gives `None` for a blank log.
fn owner_of(log: &mut Volume) -> Result<Option<Owner>, Unusable> {
    Ok(read_head::<Host>(log)?.map(|(head, block)| Owner {
        path: OsStr::from_bytes(block.store_name()).into(),
        region: head.region,
    }))
}

/// Does to a log and its store what `how` says, and prints what came of it.
pub fn recover(log: &Path, store: &Path, how: Recovery) -> Result<Verdict> {
    ensure!(
        !is_same(log, store),
        "{} is named as both the log and the store",
        shown(log)
    );
    let writable = how != Recovery::Check;
    let (mut medium, volume) = (Volume::open(log, writable)?, Volume::open(store, writable)?);
    let Some(owner) = owner_of(&mut medium).map_err(|why| unusable(log, why))? else {
        return Ok(say_empty(log));
    };
    users::refuse_if_logging(log, &owner)?;
    let mut target = Store::new(volume, store, &owner)?;
    let report = recover_from_log::<Host>(&mut medium, &mut target, how)
        .map_err(|why| unusable(log, why))?;

    if report.torn {
        say(
            log,
            "its last commit was cut short by the crash, and does not count",
        );
    }
    if report.transactions + report.damaged == 0 {
        return Ok(say_empty(log));
    }
    let (commits, store) = (commits(&report), shown(store));
    if report.emptied {
        say(
            log,
            &format!("replayed {commits} to {store}; it is now empty"),
        );
        if report.objection.is_some() {
            text::note(format!(
                "that was forced, so check the filesystem on {store} before it is used"
            ));
        }
        return Ok(Verdict::Empty);
    }
    let Some(objection) = report.objection else {
        say(log, &format!("holds {commits} to replay to {store}"));
        return Ok(Verdict::Pending);
    };
    text::note(format!(
        "{} {objection}\n  It has {commits} for {}, offset={} size={}. Nothing was written.",
        shown(log),
        shown(&owner.path),
        owner.region.offset,
        report.region_bytes,
    ));
    Ok(Verdict::Refused)
}

/// Why a file or disk cannot be a log. One that cannot be opened now gets the benefit of the doubt.
pub fn fault_of(log: &Path) -> Option<String> {
    let mut medium = Volume::open(log, false).ok()?;
    owner_of(&mut medium).err().map(|why| why.to_string())
}

/// Whether a log has nothing to replay, to any store.
pub fn is_empty(log: &Path) -> Result<bool> {
    let mut medium = Volume::open(log, false)?;
    if owner_of(&mut medium)
        .map_err(|why| unusable(log, why))?
        .is_none()
    {
        return Ok(true);
    }
    let held = recover_from_log::<Host>(&mut medium, &mut NoStore, Recovery::Check);
    Ok(held.is_ok_and(|report| report.emptied))
}

fn discard(log: &Path) -> Result<Verdict> {
    let mut medium = Volume::open(log, true)?;
    let owner = match owner_of(&mut medium) {
        Ok(None) => return Ok(say_empty(log)),
        Ok(owner) => owner,
        Err(Unusable::Head | Unusable::Short) => None,
        Err(why) => return Err(unusable(log, why)),
    };
    if let Some(owner) = &owner {
        users::refuse_if_logging(log, owner)?;
    }
    // A log that has failed may be unreadable past its head, and must be emptied all the same.
    let held = recover_from_log::<Host>(&mut medium, &mut NoStore, Recovery::Check);
    discard_log::<Host>(&mut medium).map_err(|why| unusable(log, why))?;
    let dropped = match owner.zip(held.ok()) {
        Some((_, report)) if report.emptied => return Ok(say_empty(log)),
        Some((owner, report)) => format!("{} for {}", commits(&report), shown(&owner.path)),
        None => "whatever it held".into(),
    };
    say(log, &format!("dropped {dropped}; it is now empty"));
    text::note("unless the store had those writes already, check its filesystem before it is used");
    Ok(Verdict::Empty)
}

fn commits(report: &Report) -> String {
    let (count, data) = (report.transactions, text::size(report.bytes));
    let whole = format!(
        "{count} commit{} with {data}",
        if count == 1 { "" } else { "s" }
    );
    match report.damaged {
        0 => whole,
        damaged => format!("{whole} (and not {damaged} damaged)"),
    }
}

fn unusable(log: &Path, why: Unusable) -> anyhow::Error {
    let (log, cause) = (shown(log), |Errno(errno)| {
        io::Error::from_raw_os_error(-i32::from(errno))
    });
    match why {
        Unusable::Log(errno) => anyhow!("{log} cannot be read or written: {}", cause(errno)),
        Unusable::Store(errno) => anyhow!(
            "the store cannot be read or written: {}\n  {log} is as it was. Repair the store, and run this again.",
            cause(errno)
        ),
        _ => anyhow!("{log} {why}"),
    }
}

/// The exit status tells the outcome, even if nobody reads this.
fn say(log: &Path, what: &str) {
    text::print(format!("{}: {what}", shown(log))).ok();
}

fn say_empty(log: &Path) -> Verdict {
    say(log, "is empty, so there is nothing to replay");
    Verdict::Empty
}

fn shown(path: &Path) -> String {
    text::printable(&path.to_string_lossy())
}
