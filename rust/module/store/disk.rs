// SPDX-License-Identifier: GPL-2.0

//! A block device as the store.

use kernel::prelude::*;

use super::SECTOR;
use crate::{
    cache::Op,
    hotplug::Claimant,
    refusal::unsupported,
    sys::{
        bdev::BlockDevice,
        io::{Client, Io},
    },
};

pub(super) struct DiskStore {
    pub(super) bdev: BlockDevice<Claimant>,
}

impl DiskStore {
    pub(super) fn start<T: Client>(&self, io: Io<T>, at: u64) {
        match io.job().op {
            None => self.bdev.submit(io, 0),
            Some(Op::Read | Op::Write) => self.bdev.submit(io, at / SECTOR),
            Some(_) => io.defer(),
        }
    }

    /// Does what [`DiskStore::start`] has deferred.
    pub(super) fn execute<T: Client>(&self, io: &mut Io<T>, at: u64) -> Result {
        let sectors = io.job().extent.sectors();
        match io.job().op {
            Some(Op::Discard) => self.bdev.discard(at / SECTOR, sectors),
            Some(Op::Zero) => self.bdev.zero(at / SECTOR, sectors, io.keeps_space()),
            _ => Err(unsupported()),
        }
    }
}
