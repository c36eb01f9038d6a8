// SPDX-License-Identifier: GPL-2.0

//! A device: finding, adding and removing it, and its sysfs files.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    str::FromStr,
    thread,
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
};
use serde::{Serialize, Serializer};

use crate::sysfs;

const MAX_DEVICES: u32 = 256;
const UDEV_PATIENCE: Duration = Duration::from_secs(5);

/// A file from each of a device's directories, which the module adds and removes one at a time.
/// It adds the last of these after every other file.
const LANDMARKS: [&str; 4] = ["state", "bdflush/batch", "stats/flushes", "curve/lookups"];

/// The N of `/dev/v6blkN`, which need not exist.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Device(pub u32);

impl FromStr for Device {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let linked = || {
            Self::named(
                fs::canonicalize(text)
                    .ok()?
                    .strip_prefix("/dev")
                    .ok()?
                    .to_str()?,
            )
        };
        text.parse()
            .ok()
            .map(Self)
            .or_else(|| Self::named(text.strip_prefix("/dev/").unwrap_or(text)))
            .or_else(linked)
            .ok_or("must be a whole v6blk device, such as /dev/v6blk0 or v6blk0")
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/{}", self.name())
    }
}

impl Serialize for Device {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Device {
    pub fn all() -> Result<Vec<Self>> {
        sysfs::require_module()?;
        let mut devices: Vec<Self> = fs::read_dir("/sys/block")
            .context("cannot list /sys/block")?
            .filter_map(|entry| {
                let name = entry.ok()?.file_name();
                Self::named(name.to_str()?)
            })
            .collect();
        devices.sort();
        Ok(devices)
    }

    /// The one that the kernel calls `name`, such as `v6blk0`.
    pub fn named(name: &str) -> Option<Self> {
        name.strip_prefix("v6blk")?.parse().ok().map(Self)
    }

    /// The one that a path is, or is a partition of, judging by its name.
    pub fn under(path: &Path) -> Option<Self> {
        let name = path.to_str()?.strip_prefix("/dev/v6blk")?;
        name.split('p').next()?.parse().ok().map(Self)
    }

    /// Reads something from each device named, or else from each that stays while it is read.
    pub fn read_each<T>(named: &[Self], read: impl Fn(Self) -> Result<T>) -> Result<Vec<T>> {
        if !named.is_empty() {
            return named.iter().map(|&device| read(device)).collect();
        }
        let devices = Self::all()?.into_iter();
        devices
            .filter_map(|device| device.if_it_stays(|| read(device)))
            .collect()
    }

    /// What `read` gives, unless the device came, went or was replaced meanwhile.
    fn if_it_stays<T>(self, read: impl FnOnce() -> T) -> Option<T> {
        let sequence = self.sequence().ok()?;
        let value = self.exists().then(read)?;
        (self.exists() && self.sequence().ok()? == sequence).then_some(value)
    }

    /// Creates a device from options that name its `id`.
    pub fn add(options: &[u8]) -> Result<()> {
        sysfs::write(sysfs::ADD.as_ref(), options, add_remedy)
            .map_err(|error| sysfs::with_remedy_for("log", log_remedy, error))
    }

    /// Creates a device with the lowest number that is neither in use nor `reserved`.
    pub fn add_anywhere(options: &[u8], reserved: &[Self]) -> Result<Self> {
        let taken = [&Self::all()?, reserved].concat();
        for device in (0..MAX_DEVICES).map(Self).filter(|d| !taken.contains(d)) {
            match Self::add(&[format!("id={} ", device.0).as_bytes(), options].concat()) {
                Err(error) if sysfs::refused_with(&error) == Some(Errno::EXIST) => {}
                result => return result.map(|()| device),
            }
        }
        bail!("all {MAX_DEVICES} device numbers are taken\n  Remove a device first.")
    }

    pub fn remove(self, force: bool) -> Result<()> {
        self.require()?;
        let mut result = Ok(());
        outwait_udev(|| {
            result = self.try_remove(force);
            let refusal = result.as_ref().err().and_then(sysfs::refused_with);
            refusal != Some(Errno::BUSY) || is_claimed(&self.node())
        });
        result
    }

    fn try_remove(self, force: bool) -> Result<()> {
        let request = format!("{}{}", self.0, if force { " force" } else { "" });
        sysfs::write(sysfs::REMOVE.as_ref(), request.as_bytes(), |errno| {
            Some(match errno {
                Errno::BUSY => format!(
                    "Unmount it, or stop what uses it: see `lsblk {self}` and `fuser -v {self}`."
                ),
                Errno::IO => format!(
                    "{}\n  Or lose that data with `v6blkctl remove --force {self}`.",
                    self.store_remedy()
                ),
                Errno::PERM => NEEDS_ADMIN.into(),
                _ => return None,
            })
        })
    }

    pub fn name(self) -> String {
        format!("v6blk{}", self.0)
    }

    pub fn node(self) -> PathBuf {
        self.to_string().into()
    }

    pub fn directory(self) -> PathBuf {
        Path::new("/sys/block").join(self.name())
    }

    /// The path of a file below `cache/`.
    pub fn file(self, name: &str) -> PathBuf {
        self.directory().join("cache").join(name)
    }

    /// A device that is half made or half removed does not.
    pub fn exists(self) -> bool {
        LANDMARKS.iter().all(|name| self.file(name).exists())
    }

    pub fn require(self) -> Result<()> {
        sysfs::require_module()?;
        ensure!(
            self.exists(),
            "there is no {self}\n  `v6blkctl list` shows the devices."
        );
        Ok(())
    }

    /// A number that no other disk has had since boot, even one of the same name.
    pub fn sequence(self) -> Result<u64> {
        Ok(sysfs::read(&self.directory().join("diskseq"))?.parse()?)
    }

    /// Reads a file below `cache/`.
    pub fn text(self, name: &str) -> Result<String> {
        sysfs::read(&self.file(name)).or_else(|error| self.require().and(Err(error)))
    }

    pub fn number(self, name: &str) -> Result<u64> {
        let text = self.text(name)?;
        text.parse()
            .map_err(|_| anyhow!("{name} of {self} is {text:?}, not a number"))
    }

    /// Writes a file below `cache/`.
    pub fn set(self, name: &str, value: &str) -> Result<()> {
        self.require()?;
        sysfs::write(&self.file(name), value.as_bytes(), |errno| match name {
            "backing" => replace_remedy(errno),
            "size" => grow_remedy(errno),
            "log" => (errno == Errno::PERM).then(|| NEEDS_ADMIN.into()),
            _ => self.set_remedy(errno),
        })
    }

    /// Writes everything back, and with `drop` empties the cache too.
    pub fn flush(self, drop: bool) -> Result<()> {
        self.require()?;
        let file = self.file(if drop { "drop" } else { "flush" });
        sysfs::write_out_of_turn(&file, b"1", |errno| self.set_remedy(errno))
    }

    fn set_remedy(self, errno: Errno) -> Option<String> {
        Some(match errno {
            Errno::IO => format!("The data is still in the cache.\n  {}", self.store_remedy()),
            Errno::NOMEM => SMALLER_CACHE.into(),
            Errno::INVAL | Errno::RANGE => "`v6blkctl set --help` describes the settings.".into(),
            _ => return None,
        })
    }

    fn store_remedy(self) -> String {
        let store = format!(
            "Repair the store and try again. If its data is now under another name, go on with \
             `v6blkctl set {self} backing=PATH`."
        );
        match self.text("log_state").as_deref() {
            Ok("failing") => format!(
                "{store}\n  If it is the log that has failed, `v6blkctl set {self} log='none force'` \
                 goes on without it."
            ),
            _ => store,
        }
    }
}

/// Whether a disk or one of its partitions is mounted, or has something else built on it.
pub fn is_claimed(node: &Path) -> bool {
    let exclusive = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
    rustix::fs::open(node, exclusive, Mode::empty()).is_err_and(|errno| errno == Errno::BUSY)
}

/// Calls `is_done` until it says so, or until udev would have closed a disk. It has one open for a
/// moment after that appears, and after each writer has closed it.
pub fn outwait_udev(mut is_done: impl FnMut() -> bool) {
    let has_udev = Path::new("/run/udev/control").exists();
    let deadline = Instant::now() + UDEV_PATIENCE;
    while !is_done() && has_udev && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(200));
    }
}

const SMALLER_CACHE: &str = "Ask for a smaller cache_size, or free some memory.";
const NEEDS_ADMIN: &str = "Run this as root with CAP_SYS_ADMIN.";

fn replace_remedy(errno: Errno) -> Option<String> {
    let remedy = match errno {
        Errno::PERM => NEEDS_ADMIN,
        Errno::BUSY => {
            "`v6blkctl flush` tries the old store, and `lsblk` shows what uses the new one."
        }
        Errno::NOENT | Errno::ISDIR | Errno::INVAL => {
            "Name the file or block device that now has the old store's data."
        }
        _ => return None,
    };
    Some(remedy.into())
}

fn grow_remedy(errno: Errno) -> Option<String> {
    let remedy = match errno {
        Errno::PERM => NEEDS_ADMIN,
        Errno::INVAL => "Enlarge the store first; size=max then takes all of it.",
        Errno::BUSY => "`v6blkctl list --json` shows the regions of the other devices.",
        _ => return None,
    };
    Some(remedy.into())
}

/// The module's other refusals of a log name their own remedies.
fn log_remedy(errno: Errno) -> Option<String> {
    let remedy = match errno {
        Errno::NOENT => {
            "If the store has had a log, find that one. `head -c 256M /dev/zero >FILE` makes one."
        }
        Errno::BUSY => "Release the log first: `lsblk` and `v6blkctl list` show what uses it.",
        _ => return None,
    };
    Some(remedy.into())
}

fn add_remedy(errno: Errno) -> Option<String> {
    let remedy = match errno {
        Errno::NOENT => "The store must exist: `truncate -s SIZE FILE` makes an empty image.",
        Errno::ISDIR => "Name an image file or a block device.",
        Errno::ACCESS | Errno::ROFS => "Make the store writable, or use readonly.",
        Errno::PERM => "Run this as root with CAP_SYS_ADMIN, on a store that can be written.",
        Errno::BUSY => "Release the store first: `lsblk` and `v6blkctl list` show what uses it.",
        Errno::EXIST => "Remove that device, or choose another id: see `v6blkctl list`.",
        Errno::NODEV => "`v6blkctl list` shows the devices whose cache can be shared.",
        Errno::NOSPC => "Remove a device first.",
        Errno::NOMEM => SMALLER_CACHE,
        Errno::TOOBIG | Errno::NAMETOOLONG => "Give the store a shorter path.",
        Errno::INVAL | Errno::RANGE => "`v6blkctl create --help` describes the options.",
        _ => return None,
    };
    Some(remedy.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_has_three_spellings() {
        for name in ["/dev/v6blk12", "v6blk12", "12"] {
            assert_eq!(name.parse(), Ok(Device(12)));
        }
        for name in ["", "v6blk", "v6blk0p1", "/dev/null", "/tmp/v6blk0", "-1"] {
            assert!(name.parse::<Device>().is_err(), "{name}");
        }
    }
}
