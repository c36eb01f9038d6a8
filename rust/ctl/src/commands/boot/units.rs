// SPDX-License-Identifier: GPL-2.0

//! A systemd unit for each line, which waits for its own store and log, and fails alone.
//!
//! v6blk.service pulls them in. Whatever is ordered after that finds the *early* ones up: those
//! that need neither the network nor a mount that itself waits for v6blk. The rest are *late*.

use std::{
    fs,
    os::unix::{ffi::OsStrExt, fs::symlink},
    path::Path,
};

use anyhow::Result;

use crate::{
    conf::{self, is_disk, Conf, Line},
    device::Device,
    mounts::Mount,
    text,
};

const NETWORK_FILESYSTEMS: [&str; 8] = [
    "nfs",
    "nfs4",
    "cifs",
    "smb3",
    "ceph",
    "glusterfs",
    "fuse.sshfs",
    "sshfs",
];

/// Nothing else would be left to remove the devices that were made by hand.
const SHUTDOWN: &str = "\
[Unit]
Description=Remove the remaining v6blk devices
Documentation=man:v6blkctl(8)
ConditionPathExists=/sys/kernel/v6blk
DefaultDependencies=no
After=shutdown.target umount.target
Before=final.target

[Service]
Type=oneshot
ExecStart=v6blkctl boot shutdown
";

pub fn name(line: &Line) -> String {
    format!("v6blk@{}.service", line.name)
}

pub fn generate(directory: &Path, conf: &Result<Conf>, fstab: &[Mount]) -> Result<()> {
    let install = |name: &str, text: &str, wanted_by: &str| {
        let wants = directory.join(format!("{wanted_by}.wants"));
        fs::create_dir_all(&wants)?;
        fs::write(directory.join(name), text)?;
        symlink(format!("../{name}"), wants.join(name))
    };
    install("v6blk-shutdown.service", SHUTDOWN, "final.target")?;
    let Ok(conf) = conf.as_ref().inspect_err(|error| text::report(error)) else {
        return Ok(());
    };
    let plan = Plan {
        lines: &conf.lines,
        fstab,
    };
    for line in &conf.lines {
        install(&name(line), &plan.device_unit(line), "v6blk.service")?;
        if let Some(list) = &line.warm {
            install(
                &format!("v6blk-warm@{}.service", line.name),
                &warm_unit(line, list),
                &name(line),
            )?;
        }
    }
    Ok(())
}

pub struct Plan<'a> {
    pub lines: &'a [Line],
    pub fstab: &'a [Mount],
}

impl Plan<'_> {
    fn line_of(&self, device: Device) -> Option<&Line> {
        self.lines.iter().find(|line| line.makes(device))
    }

    /// The lines of the devices that it stands on, or shares a cache with.
    fn below<'a>(&'a self, line: &'a Line) -> impl Iterator<Item = &'a Line> {
        let devices = [
            line.backing.as_deref().and_then(Device::under),
            line.shared(),
        ]
        .into_iter()
        .flatten();
        devices
            .filter_map(|device| self.line_of(device))
            .filter(move |&other| other != line)
    }

    pub fn is_late(&self, line: &Line) -> bool {
        let mut reached = vec![line];
        for index in 0.. {
            let Some(&next) = reached.get(index) else {
                break;
            };
            let sources = self
                .mounts_under(next)
                .filter_map(|mount| self.line_of(Device::under(&mount.source)?));
            for lower in self.below(next).chain(sources) {
                if !reached.contains(&lower) {
                    reached.push(lower);
                }
            }
        }
        let comes_late = |mount: &Mount| {
            ["v6blk", "_netdev"]
                .iter()
                .any(|word| mount.options.contains(word))
                || NETWORK_FILESYSTEMS.contains(&&*mount.kind)
        };
        !line.initramfs
            && reached
                .into_iter()
                .any(|line| line.needs_network() || self.mounts_under(line).any(comes_late))
    }

    fn mounts_under<'a>(&'a self, line: &'a Line) -> impl Iterator<Item = &'a Mount> {
        self.fstab.iter().filter(|mount| {
            line.paths()
                .any(|path| !is_disk(path) && path.starts_with(&mount.target))
        })
    }

    fn device_unit(&self, line: &Line) -> String {
        let mut unit = vec![
            format!(
                "Description=v6blk device {} (line {} of {})",
                line.name,
                line.number,
                conf::DEFAULT
            ),
            format!(
                "Documentation=man:v6blkctl(8)\nSourcePath={}",
                conf::DEFAULT
            ),
            "DefaultDependencies=no\nIgnoreOnIsolate=yes".into(),
            "After=systemd-remount-fs.service systemd-udevd.service".into(),
            // A mount of the device is ordered after this, and so is unmounted first.
            format!(
                "Wants=blockdev@dev-v6blk{0}.target\nBefore=blockdev@dev-v6blk{0}.target",
                line.name
            ),
        ];
        // Only a missing store keeps the unit from running. In any other case it gives the store
        // back, or says why it cannot.
        unit.extend(
            self.below(line)
                .map(|lower| format!("Wants={0}\nPartOf={0}\nAfter={0}", name(lower))),
        );
        unit.extend(line.backing.iter().map(|store| wait_for(store, "Requires")));
        unit.extend(line.log.iter().map(|log| wait_for(log, "Wants")));
        unit.extend((!self.is_late(line)).then(|| "Before=v6blk.service".into()));
        if line.needs_network() && !line.initramfs {
            unit.push("Wants=network-online.target\nAfter=network-online.target remote-fs-pre.target\nBefore=remote-fs.target".into());
        }
        let mut service = vec![format!("Type=oneshot\nRemainAfterExit=yes\nSlice=system.slice\nStandardError=journal+console\nExecStart=v6blkctl boot start {}", line.name)];
        if !line.initramfs {
            unit.push("PartOf=v6blk.service\nConflicts=umount.target\nBefore=umount.target".into());
            // Writing a large cache to a slow disk takes as long as it takes.
            service.push(format!(
                "ExecStop=v6blkctl boot stop {}\nTimeoutStopSec=infinity",
                line.name
            ));
        }
        format!(
            "[Unit]\n{}\n\n[Service]\n{}\n",
            unit.join("\n"),
            service.join("\n")
        )
    }
}

/// Orders a unit after a store or a log, which therefore also outlasts it.
fn wait_for(path: &Path, dependency: &str) -> String {
    if !is_disk(path) {
        return wait_for_mounts(path);
    }
    // A device unit has no part in the order of a shutdown, so what provides the disk is named too.
    let provider = path.to_str().and_then(|path| {
        let number = path.strip_prefix("/dev/nbd")?.split('p').next()?;
        Some(format!(" nbd@nbd{number}.service"))
    });
    format!(
        "{dependency}={0}.device\nAfter={0}.device blockdev@{0}.target{1}",
        escape(path),
        provider.unwrap_or_default()
    )
}

fn wait_for_mounts(path: &Path) -> String {
    let path = path
        .to_string_lossy()
        .replace('%', "%%")
        .replace('\\', "\\\\");
    format!("RequiresMountsFor=\"{path}\"")
}

/// As `systemd-escape --path` does.
fn escape(path: &Path) -> String {
    let part = |part: &std::ffi::OsStr| {
        let byte = |&byte: &u8| match byte {
            b':' | b'_' | b'.' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
                char::from(byte).to_string()
            }
            _ => format!("\\x{byte:02x}"),
        };
        part.as_bytes().iter().map(byte).collect::<String>()
    };
    path.iter().skip(1).map(part).collect::<Vec<_>>().join("-")
}

/// Nothing waits for it, and its failures are ignored. It stops before the device and the list's
/// filesystem do.
fn warm_unit(line: &Line, list: &Path) -> String {
    let (device, name, mounts) = (name(line), &line.name, wait_for_mounts(list));
    format!(
        "[Unit]
Description=Warm v6blk device {name}, and save its list
Documentation=man:v6blkctl(8)
DefaultDependencies=no
IgnoreOnIsolate=yes
Requires={device}
After={device}
{mounts}
Conflicts=shutdown.target
Before=shutdown.target

[Service]
Type=exec
RemainAfterExit=yes
Slice=system.slice
StateDirectory=v6blk
ExecStart=-v6blkctl boot warm {name}
ExecStop=-v6blkctl boot save {name}
"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mounts;

    fn units(conf: &str, fstab: &str) -> Vec<String> {
        let conf = Conf::named(conf::DEFAULT.as_ref())
            .unwrap()
            .with_text(conf.as_bytes());
        let plan = Plan {
            lines: &conf.lines,
            fstab: &mounts::parse(fstab.as_bytes()),
        };
        conf.lines
            .iter()
            .map(|line| plan.device_unit(line))
            .collect()
    }

    #[test]
    fn each_waits_for_its_own_store() {
        let conf = "backing=/dev/disk/by-id/a-b\nbacking=\"50% of\"\nbacking=/dev/v6blk0p2 share=v6blk1\nbacking=/dev/nbd3p1";
        for (unit, expected) in units(conf, "").iter().zip([
            &["Requires=dev-disk-by\\x2did-a\\x2db.device"][..],
            &["RequiresMountsFor=\"/etc/50%% of\""],
            &[
                "Wants=v6blk@0.service\nPartOf=v6blk@0.service\nAfter=v6blk@0.service",
                "Wants=v6blk@1.service\nPartOf=v6blk@1.service\nAfter=v6blk@1.service",
                "Requires=dev-v6blk0p2.device",
            ],
            &["After=network-online.target", " nbd@nbd3.service"],
        ]) {
            assert!(expected.iter().all(|text| unit.contains(text)), "{unit}");
        }
    }

    #[test]
    fn a_log_is_waited_for_as_a_store_is() {
        let conf = "backing=/dev/sda log=/dev/sdb1\nbacking=/dev/sdc log=/fast/log\nbacking=/dev/sdd log=/dev/nbd2";
        for (unit, expected) in units(conf, "").iter().zip([
            [
                "Requires=dev-sda.device",
                "Wants=dev-sdb1.device\nAfter=dev-sdb1.device blockdev@dev-sdb1.target",
            ],
            ["Requires=dev-sdc.device", "RequiresMountsFor=\"/fast/log\""],
            ["After=network-online.target", " nbd@nbd2.service"],
        ]) {
            assert!(expected.iter().all(|text| unit.contains(text)), "{unit}");
        }
    }

    #[test]
    fn v6blk_service_waits_only_for_what_can_come_before_it() {
        let fstab = "LABEL=a /srv/an\\040fs ext4 x-systemd.requires=v6blk.service\nhost:/ /net nfs4 defaults\n/dev/v6blk3 /far xfs\n/dev/v6blk0 /near xfs\n/dev/v6blk3 /dev/shm/fs xfs";
        let lines = [
            ("backing=/dev/sda", false),
            ("backing=\"/srv/an fs/image\"", true),
            ("backing=/net/image", true),
            ("backing=/dev/sdb _netdev", true),
            ("backing=/dev/v6blk3", true),
            ("backing=/far/image", true),
            ("backing=/near/image", false),
            ("backing=/dev/v6blk8", false),
            ("backing=/dev/v6blk7", false),
            ("backing=/dev/shm/fs/image", true),
            ("backing=/dev/sdc log=/net/log", true),
            ("backing=/dev/sdd log=/dev/sde", false),
        ];
        let units = units(&lines.map(|(line, _)| line).join("\n"), fstab);
        for (unit, (line, late)) in units.iter().zip(lines) {
            assert_eq!(unit.contains("Before=v6blk.service"), !late, "{line}");
        }
    }
}
