// SPDX-License-Identifier: GPL-2.0

//! The lines that are marked `initramfs`, whose devices are made before the root is mounted.

use std::{
    path::Path,
    process::ExitCode,
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Context, Result};
use v6blk_cache::Recovery;

use super::load_module;
use crate::{
    commands::recover::{recover, Verdict},
    conf::{self, is_disk, Conf, Line},
    text,
};

const POLL: Duration = Duration::from_millis(200);

fn lines(conf: &Conf) -> impl Iterator<Item = &Line> {
    conf.lines.iter().filter(|line| line.initramfs)
}

fn place(line: &Line) -> String {
    format!("{}, line {}", conf::DEFAULT, line.number)
}

pub fn print_stores(conf: &Conf) -> Result<()> {
    let mut stores = lines(conf).map(|line| line.backing.as_deref().unwrap_or("ram".as_ref()));
    Ok(stores.try_for_each(|store| text::print(store.to_string_lossy()))?)
}

/// Fails on a line at which [`require_logs`] would stop every boot.
pub fn print_logs(conf: &Conf) -> Result<()> {
    for (line, log) in lines(conf).filter_map(|line| Some((line, line.log.as_ref()?))) {
        line.check_log().with_context(|| place(line))?;
        ensure!(
            is_disk(log),
            "{}: the log {} is a file, and the initramfs has only disks",
            place(line),
            log.display()
        );
        text::print(log.to_string_lossy())?;
    }
    Ok(())
}

/// Brings up those whose disks have all appeared.
pub fn start(conf: &Conf) -> ExitCode {
    for line in lines(conf).filter(|line| line.backing.as_deref().is_some_and(Path::exists)) {
        if let Some(log) = line.log.as_ref().filter(|log| !log.exists()) {
            text::note(format!("waiting for the log {}", log.display()));
        }
    }
    let ready = lines(conf).filter(|line| line.paths().all(Path::exists));
    text::report_all(ready.map(|line| load_module().and_then(|()| conf.up(line)).map(drop)))
}

/// Succeeds once no store that has appeared can be mounted without the writes in its log.
pub fn require_logs(conf: &Conf, patience: Duration) -> ExitCode {
    let deadline = Instant::now() + patience;
    let secure = |line: &Line| {
        let store = line.backing.as_ref().filter(|store| store.exists());
        let Some((store, log)) = store.zip(line.log.as_ref()) else {
            return Ok(());
        };
        while !log.exists() {
            ensure!(
                Instant::now() < deadline,
                "{}: the log {} is missing",
                place(line),
                log.display()
            );
            thread::sleep(POLL);
        }
        if load_module().is_ok() {
            return conf.up(line).map(drop);
        }
        // This kernel is going to use the bare store.
        let verdict = recover(log, store, Recovery::Replay)?;
        ensure!(
            verdict == Verdict::Empty,
            "{}: its log was not replayed",
            place(line)
        );
        Ok(())
    };
    text::report_all(lines(conf).map(secure))
}
