// SPDX-License-Identifier: GPL-2.0

//! A tracefs instance of our own, which leaves other users of tracing undisturbed.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process,
};

use anyhow::{bail, Context, Result};
use rustix::fs::OFlags;

use crate::{device::Device, sysfs, text};

const INSTANCES: &str = "/sys/kernel/tracing/instances";
const PREFIX: &str = "v6blkctl-";

/// Removes the instance when dropped.
struct Directory(PathBuf);

impl Directory {
    fn create() -> Result<Self> {
        remove_abandoned();
        let path = Path::new(INSTANCES).join(format!("{PREFIX}{}", process::id()));
        match fs::create_dir(&path) {
            Ok(()) => Ok(Self(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => bail!(
                "tracefs is not mounted\n  \
                 Mount it with `mount -t tracefs tracefs /sys/kernel/tracing`."
            ),
            Err(error) => Err(sysfs::denied(&path, error)),
        }
    }

    fn set(&self, file: &str, value: &str) -> Result<()> {
        let path = self.0.join(file);
        fs::write(&path, value).map_err(|error| sysfs::denied(&path, error))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            text::note(format!("cannot remove {}: {error}", self.0.display()));
        }
    }
}

/// A tracer that was killed outright leaves its instance recording.
fn remove_abandoned() {
    for entry in fs::read_dir(INSTANCES).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let pid = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
        if pid.is_some_and(|pid| !Path::new("/proc").join(pid).exists()) {
            // The kernel refuses while it is being read, as from another PID namespace.
            let _ = fs::remove_dir(entry.path());
        }
    }
}

pub struct Instance {
    // Fields drop in order, and the directory cannot go while its pipe is open.
    pipe: BufReader<File>,
    directory: Directory,
}

impl Instance {
    /// Starts recording the named events, of one device or of all.
    pub fn start(events: &[String], device: Option<Device>, buffer_kb: u32) -> Result<Self> {
        let directory = Directory::create()?;
        let pipe = File::options()
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32)
            .open(directory.0.join("trace_pipe"))
            .context("cannot open the trace")?;
        let instance = Self {
            pipe: BufReader::new(pipe),
            directory,
        };
        let set = |file: &str, value: &str| instance.directory.set(file, value);
        set("buffer_size_kb", &buffer_kb.to_string())?;
        // The default clock does not order the events of different CPUs.
        set("trace_clock", "mono")?;
        // An instance inherits the options of the top level, and these change the lines.
        for option in [
            "nolatency-format",
            "context-info",
            "noraw",
            "nohex",
            "nobin",
            "nofields",
        ] {
            set("trace_options", option)?;
        }
        for event in events {
            if let Some(Device(id)) = device {
                set(
                    &format!("events/v6blk/v6blk_{event}/filter"),
                    &format!("dev == {id}"),
                )?;
            }
            set(&format!("events/v6blk/v6blk_{event}/enable"), "1")?;
        }
        Ok(instance)
    }

    /// Stops recording. What was recorded can still be read.
    pub fn stop(&self) -> Result<()> {
        self.directory.set("tracing_on", "0")
    }

    /// The next line, if there is one now. The kernel hands out only whole lines.
    pub fn next_line(&mut self) -> io::Result<Option<String>> {
        let mut line = Vec::new();
        match self.pipe.read_until(b'\n', &mut line) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok((!line.is_empty()).then(|| String::from_utf8_lossy(&line).into_owned())),
        }
    }
}
