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
    options::{self, word, Flag, Options, Setting},
    text,
};

#[derive(Args)]
pub struct Create {
    /// The image file or block device to cache; without one, the store is RAM. Any option can also
    /// be given here as set and v6blk.conf write it, such as cache_size=64M
    #[arg(value_name = "PATH|NAME=VALUE")]
    arguments: Vec<PathBuf>,
    /// The same as PATH, but here `ram` means RAM
    #[arg(long, value_name = "PATH")]
    backing: Option<PathBuf>,
    #[command(flatten)]
    options: Options<false>,
}

impl Create {
    pub fn run(mut self) -> Result<()> {
        let mut words = Vec::new();
        if let Some(path) = self.store()? {
            words.push(word("backing", absolute(&path)?.as_os_str().as_bytes())?);
        }
        let mut id = None;
        for (flag, value) in self.options.0 {
            if flag.0 == Name::Id {
                let device = value.parse::<Device>().ok();
                id = Some(device.with_context(|| format!("id={value}: must be from 0 to 255"))?);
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
            Some(device) => Device::add(&line).map(|()| device)?,
            None => Device::add_anywhere(&line, &[])?,
        };
        warn_if_deferred(device);
        Ok(text::print(device.to_string())?)
    }

    /// Sorts the arguments, and returns the path of the store unless that is RAM.
    fn store(&mut self) -> Result<Option<PathBuf>> {
        let is_word = |word: &Path| options::setting_unless_file(word).is_some();
        let mut has_path =
            self.backing.is_some() || !self.arguments.iter().all(|word| is_word(word));
        // In `--readonly disk.img`, the switch has taken the next argument for its value.
        for (flag, value) in &mut self.options.0 {
            let is_path = !is_word(value.as_ref());
            if matches!(flag.value(), Value::Switch)
                && !is_switch_word(value)
                && !(is_path && has_path)
            {
                self.arguments
                    .push(std::mem::replace(value, "1".into()).into());
                has_path |= is_path;
            }
        }
        let path = self.options.absorb(&self.arguments)?;
        let place = self
            .options
            .0
            .iter()
            .position(|(flag, _)| flag.0 == Name::Backing);
        let worded = place.map(|place| PathBuf::from(self.options.0.remove(place).1));
        match (path, self.backing.take(), worded) {
            (path, None, None) => Ok(path),
            (None, Some(backing), None) | (None, None, Some(backing)) => {
                Ok((!backing.as_os_str().eq_ignore_ascii_case("ram")).then_some(backing))
            }
            _ => bail!("the store is given twice\n  Give either PATH or backing."),
        }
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
    let flags = Options::<true>::flags;
    match options::setting(word) {
        Some(setting) if flags().any(|flag| flag == setting.0) => Ok(setting),
        None if !word.contains('=') => Err("must be NAME=VALUE".into()),
        _ => {
            let names: Vec<_> = flags().map(|flag| flag.name()).collect();
            Err(format!("only these can change: {}", names.join(", ")))
        }
    }
}
