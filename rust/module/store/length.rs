// SPDX-License-Identifier: GPL-2.0

//! How long a store is: fitting a region into it, and following it when it grows or shrinks.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;

use super::{Backend, Medium, Store, SECTOR};
use crate::{
    cache::Extent,
    options::Text,
    refusal::{refuse, ErrnoText, Refusal},
};

const MAX_RAM_SIZE: u64 = 1 << 50;

impl Backend {
    /// Its length, fresh from a file's filesystem.
    pub(super) fn stat_length(&self) -> Result<u64, Refusal> {
        match &self.medium {
            Medium::File(file) => file.file().stat_size().map_err(|error| {
                refuse!(error, "backing={}: {}", Text(self.name()), ErrnoText(error))
            }),
            Medium::Ram(_) | Medium::Disk(_) => Ok(self.length()),
        }
    }

    /// Its length as last known. This never sleeps.
    fn length(&self) -> u64 {
        match &self.medium {
            Medium::Ram(_) => MAX_RAM_SIZE,
            Medium::File(file) => file.file().size(),
            Medium::Disk(disk) => disk.bdev.bytes(),
        }
    }
}

/// The length, in whole sectors, of a region of `wanted` bytes, or else of all that there is.
pub(super) fn fit_region(
    backend: &Backend,
    offset: u64,
    wanted: Option<u64>,
    sector_size: u32,
) -> Result<u64, Refusal> {
    let (name, bytes) = (Text(backend.name()), backend.stat_length()?);
    let Some(rest) = bytes.checked_sub(offset) else {
        return Err(refuse!(
            EINVAL,
            "offset={offset}: is past the end of {name}, which has {bytes} bytes"
        ));
    };
    let (size, is_ram) = (
        wanted.unwrap_or(rest),
        matches!(backend.medium, Medium::Ram(_)),
    );
    let whole = size - size.checked_rem(sector_size.into()).unwrap_or(size);
    let refusal = match wanted {
        None if is_ram => refuse!(EINVAL, "size=max: RAM has no end; give a size"),
        Some(_) if size > rest && is_ram => {
            refuse!(ERANGE, "size={size}: must be at most 1024T for RAM")
        }
        Some(_) if size > rest => refuse!(
            EINVAL,
            "size={size}: runs past the end of {name}, which has {rest} bytes from offset={offset}"
        ),
        Some(_) if whole == 0 => refuse!(
            EINVAL,
            "size={size}: must be at least one sector of {sector_size} bytes"
        ),
        None if whole == 0 => refuse!(
            EINVAL,
            "backing={name}: its size from offset={offset} is {rest} bytes, less than one sector of {sector_size}"
        ),
        _ => return Ok(whole),
    };
    Err(refusal)
}

impl Store {
    /// What a `size` of `wanted` comes to, if the store has that much and it is no less than now.
    pub(crate) fn fit_growth(&self, wanted: Option<u64>) -> Result<u64, Refusal> {
        let now = self.size();
        match fit_region(&self.backend(), self.offset, wanted, self.sector_size)? {
            size if size < now => Err(refuse!(
                EINVAL,
                "size={size}: a device cannot shrink, and this one has {now} bytes"
            )),
            size => Ok(size),
        }
    }

    /// Takes a size that [`Store::fit_growth`] has given.
    pub(crate) fn grow(&self, size: u64) {
        self.size.fetch_max(size, Relaxed);
    }
}

/// How far the writes since the last flush reach.
///
/// A store that shrinks refuses later writes past its end, but takes the earlier ones with it and
/// says nothing. Their flush must not succeed.
#[derive(Default)]
pub(super) struct Unflushed(AtomicU64);

impl Unflushed {
    /// Further than any store, so that it stays.
    const LOST: u64 = u64::MAX;

    /// Whether they are all still within `backend`, as a flush begins.
    pub(super) fn is_within(&self, backend: &Backend) -> bool {
        let end = self.0.swap(0, Relaxed);
        if end <= backend.length() {
            return true;
        }
        self.0.store(Self::LOST, Relaxed);
        if end != Self::LOST {
            pr_crit!(
                "{} has shrunk, and lost writes that were never flushed; every flush will fail until the store is replaced or the device removed by force\n",
                format_args!("{}", Text(backend.name()))
            );
        }
        false
    }

    pub(super) fn forget(&self) {
        self.0.store(0, Relaxed);
    }
}

impl Store {
    /// Notes a write that the store has taken, and that is not yet durable.
    #[inline]
    pub(crate) fn note_written(&self, extent: Extent) {
        let end = extent
            .end
            .saturating_mul(SECTOR)
            .saturating_add(self.offset);
        if end > self.unflushed.0.load(Relaxed) {
            self.unflushed.0.fetch_max(end, Relaxed);
        }
    }
}
