// SPDX-License-Identifier: GPL-2.0

//! What would go wrong with the lines at the next boot. It needs neither the module nor root.

use std::{
    fs,
    path::{Path, PathBuf},
};

use v6blk_options::Options;

use super::recover;
use crate::{
    conf::{is_by_content, is_disk, Conf, Line},
    device::Device,
    disk::Disk,
    identity::is_same,
    mounts::{self, Mount},
};

const GRUB: &str = "/boot/grub";
const GRUB_INSTALL: &str = "/usr/sbin/grub-install";
/// Where the partitions that firmware reads are mounted.
const FIRMWARE: [&str; 3] = ["/boot/efi", "/efi", "/boot/firmware"];

pub struct Problem {
    pub message: String,
    /// An initramfs that had this line might never reach the root.
    pub is_fatal: bool,
}

pub fn problems(conf: &Conf) -> Vec<Problem> {
    let fstab = mounts::fstab();
    let mut problems = Vec::new();
    for line in &conf.lines {
        let mut report = |is_fatal, found: Option<String>| {
            problems.extend(found.map(|text| Problem {
                message: format!("{}: {text}", conf.place(line)),
                is_fatal,
            }));
        };
        report(false, options(line));
        report(false, clash(conf, line));
        report(false, store(line));
        // The boot does not wait for the log of a store that is absent.
        report(line.initramfs && store(line).is_none(), log(conf, line));
        report(line.initramfs, boot_loader(line));
        // udev would hide the root in the initramfs.
        report(true, root(line));
        for mount in fstab.iter().filter(|mount| is_needed(mount)) {
            report(false, mounted_by_name(line, mount));
        }
    }
    problems
}

/// The initramfs of the running kernel, if it was made before the lines that it must know.
pub fn outdated_initramfs(conf: &Conf, file: &Path) -> Option<PathBuf> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
    let image = PathBuf::from(format!("/boot/initrd.img-{}", release.trim_end()));
    let modified = |path: &Path| fs::metadata(path).ok()?.modified().ok();
    let matters = (conf.lines.iter()).any(|line| line.initramfs || line.has_disk());
    (matters && modified(&image)? < modified(file)?).then_some(image)
}

fn options(line: &Line) -> Option<String> {
    let refusal = Options::from_line(&line.options).err()?;
    Some(refusal.to_string())
}

/// With the other lines.
fn clash(conf: &Conf, line: &Line) -> Option<String> {
    let overlaps = |other: &Line| {
        let stores = line.backing.as_deref().zip(other.backing.as_deref());
        stores.is_some_and(|(one, other)| is_same(one, other))
            && !(line.view.readonly && other.view.readonly)
            && line.view.overlaps(other.view.offset, other.view.size)
    };
    let mut earlier = (conf.lines.iter()).take_while(|other| other.number < line.number);
    let taken = earlier.find_map(|other| match () {
        () if line.device().is_some() && line.device() == other.device() => {
            Some(format!("line {} has the same id", other.number))
        }
        () if line.log.is_some() && line.log == other.log => {
            Some(format!("line {} has the same log", other.number))
        }
        () => overlaps(other).then(|| format!("line {} has the same store", other.number)),
    });
    taken.or_else(|| {
        let shared = line.shared()?;
        let is_made = |other: &Line| other != line && other.makes(shared);
        (!conf.lines.iter().any(is_made)).then(|| format!("share: no other line makes {shared}"))
    })
}

fn store(line: &Line) -> Option<String> {
    let store = line.backing.as_deref()?;
    unusable(line, store).map(|why| format!("the store {} {why}", store.display()))
}

fn log(conf: &Conf, line: &Line) -> Option<String> {
    if let Err(error) = line.check_log() {
        return Some(error.to_string());
    }
    let log = line.log.as_deref()?;
    let under_log = Disk::at(log).or_else(|| Disk::holding(log));
    let is_on_store_of = |line: &Line| {
        line.backing.as_deref().is_some_and(|store| {
            let disks = under_log.as_ref().zip(Disk::at(store));
            is_same(store, log) || disks.is_some_and(|(log, store)| log.lies_on(&store))
        })
    };
    let is_cached = Device::under(log).is_some() || conf.lines.iter().any(is_on_store_of);
    let why = match unusable(line, log) {
        Some(why) => why.into(),
        None if is_on_store_of(line) => "lies on its own store".into(),
        None if is_cached => "lies on a v6blk device".into(),
        None => recover::fault_of(log)?,
    };
    Some(format!(
        "the log {} {why}\n  The store would stay hidden.",
        log.display()
    ))
}

fn unusable(line: &Line, path: &Path) -> Option<&'static str> {
    // The network's disks and our own may well be absent now, and there at boot.
    let comes_later = line.needs_network() || Device::under(path).is_some();
    match fs::metadata(path) {
        _ if line.initramfs && !is_disk(path) => {
            Some("is a file, and the initramfs has only disks")
        }
        Ok(found) if found.is_file() || Disk::at(path).is_some() => None,
        Ok(_) => Some("is neither a file nor a block device"),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound && !comes_later => {
            Some("does not exist")
        }
        Err(_) => None,
    }
}

/// Whether a directory keeps its data on the line's store, with the device or without it.
fn holds(line: &Line, directory: &str) -> bool {
    let disks = Disk::holding(directory.as_ref()).zip(line.backing.as_deref().and_then(Disk::at));
    disks.is_some_and(|(disk, store)| disk.lies_on(&store))
}

fn root(line: &Line) -> Option<String> {
    let needed = ["/", "/usr"].into_iter().find(|path| holds(line, path))?;
    (!line.initramfs)
        .then(|| format!("{needed} is on this store, so the line needs the word initramfs"))
}

/// A boot loader reads the bare store, and its installer sees only the device.
fn boot_loader(line: &Line) -> Option<String> {
    let has_grub = Path::new(GRUB).join("grub.cfg").exists();
    let firmware = mounts::present();
    let firmware = FIRMWARE
        .into_iter()
        .filter(|path| firmware.iter().any(|mount| mount.target == Path::new(path)));
    let mut read = [GRUB, "/boot"]
        .into_iter()
        .filter(|_| has_grub)
        .chain(firmware);
    let directory = read.find(|path| holds(line, path))?;
    if line.log.is_some() {
        return Some(format!(
            "{directory} is on this store, and a boot loader would read it without the log\n  \
             Keep {directory} on a partition that has no log."
        ));
    }
    let installer = Path::new(GRUB_INSTALL).canonicalize().ok()?;
    (directory == GRUB && !installer.ends_with("v6blk/grub-install")).then(|| {
        format!(
            "{GRUB} is on this store, and grub-install would leave the machine unable to boot\n  \
             Run {}, which corrects that.",
            beside_tool("lib/v6blk/wrap-grub").display()
        )
    })
}

/// A path under the prefix at which this program is installed.
fn beside_tool(path: &str) -> PathBuf {
    let tool = std::env::current_exe().unwrap_or_default();
    tool.ancestors()
        .nth(2)
        .unwrap_or("/usr".as_ref())
        .join(path)
}

/// Whether the boot stops without it. The initramfs finds the root, whatever fstab calls it.
fn is_needed(mount: &Mount) -> bool {
    let mut options = mount.options.split(',');
    mount.target != Path::new("/")
        && !options.any(|option| ["nofail", "noauto", "_netdev"].contains(&option))
}

/// A filesystem's UUID and label lead to it with the device and without. No other name does.
fn mounted_by_name(line: &Line, mount: &Mount) -> Option<String> {
    let source = mount.node();
    let (name, target) = (mount.source.display(), mount.target.display());
    if Device::under(&source).is_some_and(|device| line.makes(device)) {
        return Some(format!(
            "/etc/fstab mounts {name} on {target}, so the boot would stop without the module\n  \
             Name the filesystem by its UUID, or add the option nofail."
        ));
    }
    let (disk, store) = Disk::at(&source).zip(Disk::at(line.backing.as_deref()?))?;
    let moves_to_device = ["/dev/disk/by-partuuid", "/dev/disk/by-partlabel"]
        .iter()
        .any(|links| source.starts_with(links));
    let is_bare = disk == store || (disk.parent() == Some(store) && !moves_to_device);
    (is_bare && !is_by_content(&source)).then(|| {
        format!(
            "/etc/fstab mounts {name} on {target}, which the device would have claimed\n  \
             Name the filesystem by its UUID."
        )
    })
}
