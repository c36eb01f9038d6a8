// SPDX-License-Identifier: GPL-2.0

//! `up` and `down`.

use std::{
    env,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
};

use anyhow::{anyhow, Result};
use clap::Args;

use super::check;
use crate::{
    conf::{self, Conf, Line, Record},
    device::Device,
    restart::{self, Warming},
    sysfs, text,
};

#[derive(Args)]
pub struct Config {
    /// The list of devices
    #[arg(default_value = conf::DEFAULT)]
    file: PathBuf,
}

#[derive(Args)]
pub struct Up {
    /// Create nothing, and report what would go wrong at the next boot. It needs no module or root
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    config: Config,
}

impl Up {
    pub fn run(self) -> Result<ExitCode> {
        let conf = Conf::read(&self.config.file)?;
        if self.check {
            if let Some(image) = check::outdated_initramfs(&conf, &self.config.file) {
                text::note(format!(
                    "{} is older than these lines\n  Run `update-initramfs -u -k all`.",
                    image.display()
                ));
            }
            let problems = check::problems(&conf).into_iter();
            return Ok(text::report_all(
                problems.map(|problem| Err(anyhow!(problem.message))),
            ));
        }
        if conf.lines.is_empty() {
            return Ok(ExitCode::SUCCESS);
        }
        sysfs::require_module()?;
        let status = text::report_all(conf.lines.iter().map(|line| up(&conf, line)));
        for record in conf.match_records().1 {
            text::note(format!(
                "{} is up from a line that has changed or gone\n  \
                 `v6blkctl down`, then `up`, applies the change.",
                record.device()
            ));
        }
        Ok(status)
    }
}

impl Config {
    pub fn down(self) -> Result<ExitCode> {
        let records = Conf::named(&self.file)?.records();
        if records.is_empty() {
            text::note(format!("nothing is up from {}", self.file.display()));
        }
        Ok(down(records.into_iter()))
    }
}

/// Brings a line up, and starts warming its device. A list that is of no use fails nothing.
pub fn up(conf: &Conf, line: &Line) -> Result<()> {
    if let (Some(record), Some(list)) = (conf.up(line)?, &line.warm) {
        let record = Record {
            warm: Some(list.clone()),
            ..record
        };
        record.store()?;
        if list.exists() {
            warm_in_background(record.device(), list).unwrap_or_else(|error| text::report(&error));
        }
    }
    Ok(())
}

fn warm_in_background(device: Device, list: &Path) -> Result<()> {
    // Nobody will hear the child, so a bad list is reported here.
    Warming::plan(device, list)?;
    let mut command = Command::new(env::current_exe()?);
    command
        .arg("warm")
        .arg(device.name())
        .arg(list)
        .process_group(0);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    Ok(())
}

/// Saves and removes devices, but for those that the system itself may stand on.
pub fn down(records: impl Iterator<Item = Record>) -> ExitCode {
    let records = records.filter(|record| !record.initramfs);
    text::report_all(records.map(|record| {
        if let Some(Err(error)) = record
            .warm
            .as_ref()
            .map(|list| restart::save(record.device(), list))
        {
            text::report(&error);
        }
        record.down()
    }))
}
