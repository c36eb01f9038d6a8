// SPDX-License-Identifier: GPL-2.0

//! `create`, `remove` and `set`.

use std::{
    os::unix::ffi::OsStrExt,
    path::{self, Path, PathBuf},
    process::ExitCode,
};

use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use v6blk_options::{Name, Value, Word};

use crate::{
    device::Device,
    log::Log,
    options::{word, Flag, Options, Setting},
    text,
};

#[derive(Args)]
pub struct Create {
    /// The image file or block device to cache; without one, the store is RAM
    path: Option<PathBuf>,
    /// The same as PATH, but here `ram` means RAM
    #[arg(long, value_name = "PATH", conflicts_with = "path")]
    backing: Option<PathBuf>,
    #[command(flatten)]
    options: Options<false>,
}

impl Create {
    pub fn run(mut self) -> Result<()> {
        let mut words = Vec::new();
        if let Some(path) = self.store() {
            words.push(word("backing", absolute(&path)?.as_os_str().as_bytes())?);
        }
        let mut id = None;
        for (flag, value) in self.options.0 {
            if flag.0 == Name::Id {
                let number = value.parse().ok();
                id = Some(number.with_context(|| format!("id={value}: must be from 0 to 255"))?);
            }
            if flag.0 == Name::Log && !value.is_empty() && !value.eq_ignore_ascii_case("none") {
                words.push(word(
                    "log",
                    absolute(value.as_ref())?.as_os_str().as_bytes(),
                )?);
                continue;
            }
            let value = match value.parse::<Device>() {
                Ok(device) if matches!(flag.value(), Value::Device) => device.name(),
                _ => value,
            };
            words.push(word(flag.name(), value.as_bytes())?);
        }
        let line = words.join(&b' ');
        let device = match id {
            Some(id) => Device::add(&line).map(|()| Device(id))?,
            None => Device::add_anywhere(&line, &[])?,
        };
        warn_if_deferred(device);
        Ok(text::print(device.to_string())?)
    }

    /// The path of the store, unless it is RAM.
    fn store(&mut self) -> Option<PathBuf> {
        if let Some(backing) = self.backing.take() {
            return (!backing.as_os_str().eq_ignore_ascii_case("ram")).then_some(backing);
        }
        // In `--readonly disk.img`, the switch has taken the path for its value.
        self.path.take().or_else(|| {
            let mut options = self.options.0.iter_mut();
            let (_, value) = options.find(|(flag, value)| {
                matches!(flag.value(), Value::Switch) && !is_switch_word(value)
            })?;
            Some(std::mem::replace(value, "1".into()).into())
        })
    }
}

fn absolute(path: &Path) -> Result<PathBuf> {
    path::absolute(path).with_context(|| format!("cannot resolve {path:?}"))
}

/// The module also takes `y` and `n`, which here are likelier to be files.
fn is_switch_word(value: &str) -> bool {
    !["y", "n"].contains(&&*value.to_lowercase()) && bool::parse(value.as_bytes()).is_ok()
}

#[derive(Args)]
pub struct Remove {
    /// Drop the data that the store will not take
    #[arg(short, long)]
    force: bool,
    /// The devices, which must not be open
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<Device>,
}

impl Remove {
    pub fn run(self) -> ExitCode {
        text::report_all(self.devices.iter().map(|&device| self.remove(device)))
    }

    /// Force is the second resort, so that a loss can be told from a clean removal.
    fn remove(&self, device: Device) -> Result<()> {
        let result = device.remove(false);
        if result.is_ok() || !self.force || device.text("state")? != "failing" {
            return result;
        }
        let dirty = device.number("stats/buffers_dirty")?;
        device.remove(true)?;
        text::note(format!(
            "{device} was removed with {dirty} dirty buffers that its store had refused"
        ));
        Ok(())
    }
}

#[derive(Args)]
pub struct Set {
    /// The device to change
    device: Device,
    /// Settings by their sysfs names, such as cache_size=64M
    #[arg(value_name = "NAME=VALUE", value_parser = setting)]
    words: Vec<Setting>,
    #[command(flatten)]
    options: Options<true>,
}

impl Set {
    pub fn run(self) -> Result<()> {
        let mut settings: Vec<_> = self.words.into_iter().chain(self.options.0).collect();
        ensure!(
            !settings.is_empty(),
            "nothing to set\n  Name a setting, as in `v6blkctl set {} --cache-size 64M`.",
            self.device
        );
        let mut names: Vec<_> = settings.iter().map(|(flag, _)| flag.name()).collect();
        ensure!(
            !(names.contains(&"nbuf") && names.contains(&"cache_size")),
            "nbuf and cache_size both size the cache\n  Give one of the two."
        );
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("{} is given twice", pair[0]);
        }

        // The store comes first, because leaving `writeback` and shrinking need one that works.
        // `cache_min` comes last, because it must fit in the new size.
        settings.sort_by_key(|(flag, _)| (flag.0 != Name::Backing, flag.0 == Name::CacheMin));
        if let Some((Flag(Name::Backing), path)) = settings.first_mut() {
            if !path.is_empty() && !path.eq_ignore_ascii_case("ram") {
                // Quoted, as the module trims a bare value.
                *path = format!("\"{}\"", absolute(path.as_ref())?.display());
            }
        }

        for (done, (flag, value)) in settings.iter().enumerate() {
            self.device.set(&flag.file(), value).inspect_err(|_| {
                for (flag, value) in &settings[..done] {
                    text::note(format!("{}={value} has taken effect", flag.name()));
                }
            })?;
        }
        if settings.iter().any(|(flag, _)| flag.0 == Name::CommitMs) {
            warn_if_deferred(self.device);
        }
        Ok(())
    }
}

fn warn_if_deferred(device: Device) {
    let log = Log::of(device).ok().filter(|log| log.flushes_deferred);
    if let Some(promise) = log.and_then(|log| log.promise()) {
        text::note(format!("{device}: {promise}"));
    }
}

fn setting(word: &str) -> Result<Setting, String> {
    let (name, value) = word.split_once('=').ok_or("must be NAME=VALUE")?;
    let name = name.to_lowercase().replace('-', "_");
    let flags = Options::<true>::flags;
    match flags().find(|flag| flag.name() == name || flag.file() == name) {
        Some(flag) => Ok((flag, value.into())),
        None => {
            let names: Vec<_> = flags().map(|flag| flag.name()).collect();
            Err(format!("only these can change: {}", names.join(", ")))
        }
    }
}
