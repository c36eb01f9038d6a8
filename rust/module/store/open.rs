// SPDX-License-Identifier: GPL-2.0

//! Opening a store, and fitting the options to it.

use kernel::{new_mutex, prelude::*, str::CString, sync::Arc};

use super::{
    disk::DiskStore,
    file::FileStore,
    length::{fit_region, Unflushed},
    Backend, Medium, PresenceCell, Store,
};
use crate::{
    options::{Backing, Direct, Name, Options, Text},
    refusal::{refuse, ErrnoText, Refusal},
    sys::{
        block::{bdev::BlockDevice, holder::Holder},
        fs::file::{kind_of, File, Kind},
        mm::sparse::SparsePages,
        task::replaceable::Replaceable,
    },
};

const SMALL_SECTOR: u32 = 512;
const LARGE_SECTOR: u32 = 4096;

/// The options that bear on how a path is opened.
#[derive(Clone, Copy)]
pub(super) struct Access {
    pub(super) offset: u64,
    pub(super) sector_size: Option<u32>,
    pub(super) direct: Direct,
    pub(super) readonly: bool,
}

impl Store {
    pub(crate) fn open(options: &Options<'_>, holder: Arc<Holder>) -> Result<Self, Refusal> {
        let access = Access {
            offset: options.offset,
            sector_size: options.sector_size,
            direct: options.direct,
            readonly: options.readonly,
        };
        let backend = match options.backing {
            Backing::Ram => open_ram()?,
            Backing::Path(path) => open_path(path, access, holder.clone())?,
        };
        let name = Text(backend.name());
        let sector_size = sector_size(options, &name, backend.alignment)?;
        Ok(Self {
            size: fit_region(&backend, options.offset, options.size, sector_size)?.into(),
            backend: Replaceable::new(backend),
            offset: options.offset,
            sector_size,
            readonly: options.readonly,
            presence: PresenceCell::new(),
            unflushed: Unflushed::default(),
            direct: options.direct,
            holder,
        })
    }
}

pub(super) fn c_string(bytes: &[u8]) -> Result<CString> {
    let mut terminated = KVec::new();
    terminated.extend_from_slice(bytes, GFP_KERNEL)?;
    terminated.push(0, GFP_KERNEL)?;
    let path = CStr::from_bytes_with_nul(&terminated).map_err(|_| EINVAL)?;
    Ok(CString::try_from(path)?)
}

fn open_ram() -> Result<Backend> {
    let pages = KBox::pin_init(new_mutex!(SparsePages::new()?), GFP_KERNEL)?;
    Ok(Backend {
        medium: Medium::Ram(pages),
        path: None,
        alignment: 1,
    })
}

/// A disk, or a file and what its direct I/O must be aligned to, if it was opened for that.
pub(super) enum Opened {
    Disk(BlockDevice),
    File(File, Option<u32>),
}

pub(super) fn open_path(
    path: &[u8],
    access: Access,
    holder: Arc<Holder>,
) -> Result<Backend, Refusal> {
    let path = c_string(path)?;
    let (alignment, medium) = match open_for(Name::Backing, &path, access, holder)? {
        Opened::Disk(disk) => (disk.alignment(), Medium::Disk(DiskStore::new(disk)?)),
        Opened::File(file, alignment) => (
            alignment.unwrap_or(1),
            Medium::File(FileStore::new(file, &path, alignment)?),
        ),
    };
    Ok(Backend {
        medium,
        alignment,
        path: Some(path),
    })
}

/// Opens the disk or file that `option` names.
pub(super) fn open_for(
    option: Name,
    path: &CStr,
    access: Access,
    holder: Arc<Holder>,
) -> Result<Opened, Refusal> {
    let allowed = match option {
        Name::Backing => "must be ram, a regular file or a block device",
        _ => "must be a regular file or a block device",
    };
    let (option, name) = (Text(option.word().to_bytes()), Text(path.to_bytes()));
    let cannot_open = |error| refuse!(error, "{option}={name}: {}", ErrnoText(error));
    match kind_of(path).map_err(cannot_open)? {
        Kind::Directory => Err(refuse!(
            EISDIR,
            "{option}={name}: is a directory; {allowed}"
        )),
        Kind::Other => Err(refuse!(EINVAL, "{option}={name}: {allowed}")),
        Kind::BlockDevice => {
            let disk = BlockDevice::claim(path, !access.readonly, holder).map_err(cannot_open)?;
            if disk.is_zoned() && !access.readonly {
                return Err(refuse!(
                    EINVAL,
                    "{option}={name}: is zoned, and write-back needs to write in any order"
                ));
            }
            Ok(Opened::Disk(disk))
        }
        Kind::Regular => {
            let (file, alignment) = match open_direct(path, access).map_err(cannot_open)? {
                Some((file, alignment)) => (file, Some(alignment)),
                None if access.direct == Direct::On => {
                    return Err(refuse!(
                        EINVAL,
                        "direct=on: {name} does not support direct I/O; use auto or off"
                    ))
                }
                None => (
                    File::open(path, !access.readonly, false).map_err(cannot_open)?,
                    None,
                ),
            };
            if let Some(defect) = file.defect() {
                return Err(refuse!(EINVAL, "{option}={name}: {defect}"));
            }
            Ok(Opened::File(file, alignment))
        }
    }
}

/// Opens a file for direct I/O, if it and the options allow, and gives the alignment that needs.
fn open_direct(path: &CStr, access: Access) -> Result<Option<(File, u32)>> {
    if access.direct == Direct::Off {
        return Ok(None);
    }
    let file = match File::open(path, !access.readonly, true) {
        Err(error) if error == EINVAL => return Ok(None),
        file => file?,
    };
    // `auto` never changes the sector size: the filesystem in an image may depend on it.
    let fits = |&alignment: &u32| {
        let sector_size = access.sector_size.unwrap_or(SMALL_SECTOR);
        access.direct == Direct::On
            || (alignment <= sector_size && access.offset.checked_rem(alignment.into()) == Some(0))
    };
    Ok(file
        .direct_alignment()
        .filter(fits)
        .map(|alignment| (file, alignment)))
}

fn sector_size(options: &Options<'_>, name: &Text<'_>, alignment: u32) -> Result<u32, Refusal> {
    let least = alignment.max(SMALL_SECTOR);
    if least > LARGE_SECTOR {
        return Err(refuse!(
            EINVAL,
            "backing={name}: needs sectors of {alignment} bytes; the largest sector_size is 4096"
        ));
    }
    if options.offset.checked_rem(alignment.into()) != Some(0) {
        return Err(refuse!(
            EINVAL,
            "offset={}: must be a multiple of {alignment} for {name}",
            options.offset
        ));
    }
    match options.sector_size {
        Some(size) if size < least => Err(refuse!(
            EINVAL,
            "sector_size={size}: must be at least {least} for {name}"
        )),
        Some(size) => Ok(size),
        // A partition table counts in sectors, and those made on a writable store assume these two.
        None if least > SMALL_SECTOR && !options.readonly => Ok(LARGE_SECTOR),
        None => Ok(least.next_power_of_two()),
    }
}
