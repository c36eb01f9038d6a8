// SPDX-License-Identifier: GPL-2.0

//! Opening a backend that has the same data as a store's own, and putting it in that one's place.

use kernel::prelude::*;

use super::{
    open::{open_path, Access},
    Backend, Medium, Store, SECTOR,
};
use crate::{
    options::Text,
    refusal::{refuse, ErrnoText, Refusal},
    sys::{
        mm::{memory::Memory, segments::Segments},
        system::poll_killable,
    },
};

impl Store {
    /// Reads the first sector, past the cache.
    pub(crate) fn probe(&self) -> Result {
        let len = self.sector_size as usize;
        let memory = Memory::new(len)?;
        let mut segments = Segments::of(&memory, len, false)?;
        let read = match &self.backend().medium {
            Medium::Ram(_) => Ok(()),
            Medium::File(file) => file.file().transfer_segments(&mut segments, self.offset),
            Medium::Disk(disk) => disk
                .bdev
                .transfer_segments(&mut segments, self.offset / SECTOR),
        };
        read.map_err(|_| EIO)
    }

    /// Opens `path`, if all that the device has told its users about itself stays true with it.
    pub(crate) fn open_replacement(&self, path: &[u8]) -> Result<Backend, Refusal> {
        let access = Access {
            offset: self.offset,
            sector_size: Some(self.sector_size),
            direct: self.direct,
            readonly: self.readonly,
        };
        let new = open_path(path, access, self.holder.clone())?;
        let (old, name) = (self.backend(), Text(path));
        let unfit = |why: core::fmt::Arguments<'_>| Err(refuse!(EINVAL, "backing={name}: {why}"));

        match (&old.medium, &new.medium) {
            (Medium::Disk(old), Medium::Disk(new)) => {
                let (ours, theirs) = (old.bdev.sector_size(), new.bdev.sector_size());
                if ours != theirs {
                    return unfit(format_args!(
                        "has sectors of {theirs} bytes, and must have {ours} as the old store has"
                    ));
                }
            }
            (Medium::File(_), Medium::File(_)) if self.readonly => (),
            (Medium::File(old), Medium::File(new)) if old.taints(new) => {
                return unfit(format_args!("its filesystem has lost track of it, and would lose the data again; give a copy of it"))
            }
            (Medium::File(_), Medium::File(new)) => {
                // A fresh copy may be in the page cache only. The first call can be told of an
                // error from before it was opened.
                let synced = new.file().sync().or_else(|_| new.file().sync());
                synced.map_err(|error| refuse!(error, "backing={name}: {}", ErrnoText(error)))?;
            }
            (Medium::File(_), _) => {
                return unfit(format_args!("must be a file, as the old store is"))
            }
            _ => return unfit(format_args!("must be a block device, as the old store is")),
        }
        let (bytes, end, alignment) =
            (new.stat_length()?, self.offset + self.size(), new.alignment);
        if bytes < end {
            unfit(format_args!(
                "is too small: it has {bytes} bytes, and the region ends at {end}"
            ))
        } else if alignment > self.sector_size
            || self.offset.checked_rem(alignment.into()) != Some(0)
        {
            unfit(format_args!(
                "needs a sector_size and an offset that are multiples of {alignment}"
            ))
        } else if new.needs_stable_writes() && !old.needs_stable_writes() {
            unfit(format_args!(
                "needs stable writes, which the old store does not"
            ))
        } else {
            Ok(new)
        }
    }

    /// Exchanges the backend with `other`, unless the caller is killed first. No request may be at
    /// the store meanwhile.
    pub(crate) fn swap(&self, other: &mut Backend) -> Result {
        poll_killable(|| self.backend.try_swap(other).then_some(()))?;
        self.presence.renew();
        // The cache knows which writes the old one never flushed.
        self.unflushed.forget();
        Ok(())
    }
}
