// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the module's files, and explaining its refusals.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{anyhow, ensure, Context, Result};
use rustix::{
    fs::{flock, FlockOperation},
    io::Errno,
};

const MODULE: &str = "/sys/kernel/v6blk";
pub const ADD: &str = "/sys/kernel/v6blk/add";
pub const REMOVE: &str = "/sys/kernel/v6blk/remove";
const ERROR: &str = "/sys/kernel/v6blk/error";

/// How long to wait for a turn. Its holder may be stuck on a dead store, and going ahead without
/// it risks only showing the wrong reason for a refusal.
const PATIENCE: Duration = Duration::from_secs(1);

/// A write that the module turned down.
#[derive(Debug)]
pub struct Refusal {
    errno: Option<Errno>,
    reason: String,
    remedy: Option<String>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)?;
        match &self.remedy {
            Some(remedy) => write!(f, "\n  {remedy}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Refusal {}

/// The errno of a refusal, if `error` is one.
pub fn refused_with(error: &anyhow::Error) -> Option<Errno> {
    error.downcast_ref::<Refusal>()?.errno
}

/// Gives a refusal another remedy, if it is of this option.
pub fn with_remedy_for(
    option: &str,
    remedy: impl Fn(Errno) -> Option<String>,
    mut error: anyhow::Error,
) -> anyhow::Error {
    let refusal = error.downcast_mut::<Refusal>();
    if let Some(refusal) = refusal.filter(|one| one.reason.split('=').next() == Some(option)) {
        refusal.remedy = refusal.errno.and_then(remedy);
    }
    error
}

pub fn require_module() -> Result<()> {
    ensure!(
        Path::new(MODULE).exists(),
        "the v6blk module is not loaded\n  Load it with `modprobe v6blk nr_devices=0`."
    );
    Ok(())
}

pub fn read(path: &Path) -> Result<String> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let value = bytes.strip_suffix(b"\n").unwrap_or(&bytes);
    Ok(String::from_utf8_lossy(value).into_owned())
}

/// Writes a value. If it is refused, the error has the module's reason and the errno's `remedy`.
pub fn write(path: &Path, value: &[u8], remedy: impl Fn(Errno) -> Option<String>) -> Result<()> {
    require_module()?;
    let _turn = take_turn();
    write_out_of_turn(path, value, remedy)
}

/// For a write that can take minutes, and must not hold up other tools meanwhile.
pub fn write_out_of_turn(
    path: &Path,
    value: &[u8],
    remedy: impl Fn(Errno) -> Option<String>,
) -> Result<()> {
    let file = File::options().write(true).open(path);
    let mut file = file.map_err(|error| denied(path, error))?;
    // One call, as sysfs would take the rest of a long line for another value.
    let Err(error) = file.write(&[value, b"\n"].concat()) else {
        return Ok(());
    };
    let errno = Errno::from_io_error(&error);
    // sysfs fails a write by itself once the device is gone, and `error` then tells of another.
    let reason = read(ERROR.as_ref()).ok();
    let reason = reason.filter(|reason| !reason.is_empty() && path.exists());
    Err(anyhow!(Refusal {
        errno,
        reason: reason.unwrap_or_else(|| format!("{}: {error}", path.display())),
        remedy: errno.and_then(remedy),
    }))
}

/// Explains why one of the kernel's files could not be changed.
pub fn denied(path: &Path, error: io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => "\n  Run this as root.",
        _ => "",
    };
    anyhow!("cannot write {}: {error}{remedy}", path.display())
}

/// The module keeps only its latest refusal, so tools take turns from a write to reading that.
/// Only root can open the file, and anyone else is about to be refused.
fn take_turn() -> Option<File> {
    let file = File::open(ERROR).ok()?;
    let start = Instant::now();
    while flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
        && start.elapsed() < PATIENCE
    {
        thread::sleep(Duration::from_millis(10));
    }
    Some(file)
}
