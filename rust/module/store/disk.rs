// SPDX-License-Identifier: GPL-2.0

//! A block device as the store.

use kernel::prelude::*;

use super::{bounce::Bounce, SECTOR};
use crate::{
    cache::Op,
    refusal::unsupported,
    sys::block::{bdev::BlockDevice, io::Io, throttle::Throttle},
};

pub(super) struct DiskStore {
    pub(super) bdev: BlockDevice,
    bounce: Pin<KBox<Bounce>>,
}

impl DiskStore {
    pub(super) fn new(bdev: BlockDevice) -> Result<Self> {
        let bounce = Bounce::new(bdev.alignment())?;
        Ok(Self { bdev, bounce })
    }

    /// Whether the disk may put its submitter to sleep until its cgroup's turn. It then needs a
    /// thread of its own, since the worker serves every group, and so can an eager submitter.
    #[inline]
    fn may_sleep(&self, io: &Io) -> bool {
        io.can_be_held_back() && self.bdev.throttle() == Throttle::All
    }

    pub(super) fn start(&self, mut io: Io, at: u64) {
        match io.desc().op {
            None => self.bdev.submit(io, 0),
            Some(Op::Read | Op::Write)
                if !self.bounce.is_needed(&mut io) && !self.may_sleep(&io) =>
            {
                self.bdev.submit(io, at / SECTOR)
            }
            Some(_) => io.defer(),
        }
    }

    /// Does what [`DiskStore::start`] has deferred.
    pub(super) fn execute(&self, io: &mut Io, at: u64) -> Result {
        let sectors = io.desc().extent.sectors();
        match io.desc().op {
            Some(Op::Read | Op::Write) if !self.bounce.is_needed(io) => {
                self.bdev.transfer(io, at / SECTOR)
            }
            Some(Op::Read | Op::Write) => {
                self.bounce.transfer(io, at, |segments, at| {
                    self.bdev.transfer_segments(segments, at / SECTOR)
                })?;
                if io.desc().fua {
                    self.bdev.flush()?;
                }
                Ok(())
            }
            Some(Op::Discard) => self.bdev.discard(at / SECTOR, sectors),
            Some(Op::Zero) => self.bdev.zero(at / SECTOR, sectors, io.no_unmap()),
            _ => Err(unsupported()),
        }
    }
}
