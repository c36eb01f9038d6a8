// SPDX-License-Identifier: GPL-2.0

//! `/run/v6blkctl`, where one run of the tool leaves word for the next, until the system stops.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use anyhow::Result;
use rustix::{
    fs::{flock, FlockOperation},
    io::Errno,
};

use crate::sysfs;

pub const PATH: &str = "/run/v6blkctl";

/// Held until it is dropped, or the process ends.
pub struct Lock(#[allow(dead_code)] File);

impl Lock {
    pub fn wait_for(name: &str) -> Result<Self> {
        Self::take(name, FlockOperation::LockExclusive)
            .map_err(|error| sysfs::denied(PATH.as_ref(), error))
    }

    pub fn is_held(name: &str) -> bool {
        let taken = Self::take(name, FlockOperation::NonBlockingLockShared);
        taken.is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::WOULDBLOCK))
    }

    fn take(name: &str, how: FlockOperation) -> io::Result<Self> {
        fs::create_dir_all(PATH)?;
        let path = Path::new(PATH).join(format!("{name}.lock"));
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)?;
        flock(&file, how)?;
        Ok(Self(file))
    }
}
