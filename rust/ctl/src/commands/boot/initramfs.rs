// SPDX-License-Identifier: GPL-2.0

//! The lines that are marked `initramfs`, whose devices are made before the root is mounted.

use std::{
    path::Path,
    process::ExitCode,
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Result};

use super::start::{advice, start};
use crate::{
    commands::{check, recover::is_empty},
    conf::{Conf, Line},
    disk::Disk,
    text,
};

const POLL: Duration = Duration::from_millis(200);

fn lines(conf: &Conf) -> impl Iterator<Item = &Line> {
    conf.lines.iter().filter(|line| line.initramfs)
}

/// The store and the log of a line that has both, once the store has appeared.
fn logged(line: &Line) -> Option<(&Path, &Path)> {
    let store = line.backing.as_deref().filter(|store| store.exists());
    store.zip(line.log.as_deref())
}

fn up(conf: &Conf, line: &Line) -> Result<()> {
    start(conf, line, || conf.up(line).map(drop))
}

/// Warns of every line that will fail, and fails if the initramfs had better not be made.
///
/// It prints the stores and logs whose drivers the initramfs needs, and `hide` for each other line
/// on a disk: LVM and md would otherwise take that disk there, before its unit can.
pub fn plan(conf: &Conf) -> Result<()> {
    let problems = check::problems(conf);
    for problem in &problems {
        let grade = if problem.is_fatal { 'E' } else { 'W' };
        eprintln!("{grade}: v6blk: {}", problem.message);
    }
    ensure!(
        !problems.iter().any(|problem| problem.is_fatal),
        "the machine might not boot with this initramfs, so it is not made"
    );
    for line in lines(conf) {
        let store = line.backing.as_deref().unwrap_or("ram".as_ref());
        for path in [store].into_iter().chain(line.log.as_deref()) {
            text::print(path.to_string_lossy())?;
        }
    }
    for _ in (conf.lines.iter()).filter(|line| !line.initramfs && line.has_disk()) {
        text::print("hide")?;
    }
    Ok(())
}

/// Brings up those whose disks have all appeared.
pub fn up_all(conf: &Conf) -> ExitCode {
    for line in lines(conf) {
        if let Some((store, log)) = logged(line).filter(|(_, log)| !log.exists()) {
            let advice = advice(line, store, log);
            text::note(format!("waiting for the log {}\n  {advice}", log.display()));
        }
    }
    let ready = lines(conf).filter(|line| line.paths().all(Path::exists));
    text::report_all(ready.map(|line| up(conf, line)))
}

/// Succeeds once no store that has appeared can be mounted without the writes in its log.
pub fn require_logs(conf: &Conf, patience: Duration) -> ExitCode {
    let deadline = Instant::now() + patience;
    let secure = |line: &Line| {
        let Some((_, log)) = logged(line) else {
            return Ok(());
        };
        while !log.exists() && Instant::now() < deadline {
            thread::sleep(POLL);
        }
        up(conf, line).or_else(|why| is_empty(log).unwrap_or(false).then_some(()).ok_or(why))
    };
    text::report_all(lines(conf).map(secure))
}

/// The name in front of the cache of a store, or of a partition of one, that a device has claimed.
pub fn cached_name(node: &Path) -> Option<String> {
    let disk = Disk::at(node)?;
    match disk.holder() {
        Some(device) => Some(device.to_string()),
        None => {
            let (device, number) = (disk.parent()?.holder()?, disk.number("partition")?);
            Some(format!("{device}p{number}"))
        }
    }
}
