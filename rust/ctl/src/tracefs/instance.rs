// SPDX-License-Identifier: GPL-2.0

//! A tracefs instance of our own, which leaves other users of tracing undisturbed.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    iter,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process,
};

use anyhow::{bail, Context, Result};
use rustix::fs::OFlags;

use crate::{interrupt::Interrupt, sysfs, text};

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
    /// While the instance exists, a signal must not end the process.
    interrupt: Interrupt,
}

impl Instance {
    /// One that records no event yet, with a buffer of that size for each CPU.
    pub fn create(buffer_kb: u32) -> Result<Self> {
        let interrupt = Interrupt::catch()?;
        let directory = Directory::create()?;
        let pipe = File::options()
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32)
            .open(directory.0.join("trace_pipe"))
            .context("cannot open the trace")?;
        let instance = Self {
            pipe: BufReader::new(pipe),
            directory,
            interrupt,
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
        Ok(instance)
    }

    /// Starts recording an event, such as `block/block_bio_queue`, where it passes the filter.
    pub fn enable(&self, event: &str, filter: Option<&str>) -> Result<()> {
        let set = |file, value| self.directory.set(&format!("events/{event}/{file}"), value);
        filter.map_or(Ok(()), |filter| set("filter", filter))?;
        set("enable", "1")
    }

    /// How many events have found no room in the buffers.
    pub fn lost(&self) -> Result<u64> {
        let mut lost = 0;
        for cpu in fs::read_dir(self.directory.0.join("per_cpu"))? {
            for line in sysfs::read(&cpu?.path().join("stats"))?.lines() {
                if let Some(("overrun" | "commit overrun" | "dropped events", count)) =
                    line.split_once(": ")
                {
                    lost += count.parse::<u64>()?;
                }
            }
        }
        Ok(lost)
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.arrived()
    }

    /// Stops recording. What was recorded can still be read.
    pub(super) fn stop(&self) -> Result<()> {
        self.directory.set("tracing_on", "0")
    }

    /// The lines that there are now. The kernel hands out only whole ones.
    pub(super) fn lines(&mut self) -> impl Iterator<Item = io::Result<String>> + '_ {
        iter::from_fn(|| {
            let mut line = Vec::new();
            match self.pipe.read_until(b'\n', &mut line) {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => Some(Err(error)),
                _ => (!line.is_empty()).then(|| Ok(String::from_utf8_lossy(&line).into_owned())),
            }
        })
    }
}
