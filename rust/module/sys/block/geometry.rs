// SPDX-License-Identifier: GPL-2.0

//! Cylinders, heads and sectors, which partitioners and boot loaders still ask a disk for.

use kernel::{bindings, prelude::*};

use crate::sys::helpers::v6blk_bdev_nr_bytes;

/// `struct hd_geometry`, which the bindings leave opaque. It is part of the kernel's ABI.
#[repr(C)]
struct Geometry {
    heads: u8,
    sectors: u8,
    cylinders: u16,
    start: c_ulong,
}

/// Answers `HDIO_GETGEO` as a SCSI disk does: with cylinders of 1 MiB up to 1 GiB, and with the
/// largest that a partition table can describe beyond that.
///
/// # Safety
///
/// Only as a disk's `getgeo`.
pub(super) unsafe extern "C" fn getgeo(
    disk: *mut bindings::gendisk,
    geometry: *mut bindings::hd_geometry,
) -> c_int {
    // SAFETY: The caller has the disk open, and lends us a structure that it has initialised.
    let (bytes, geometry) = unsafe {
        (
            v6blk_bdev_nr_bytes((*disk).part0),
            &mut *geometry.cast::<Geometry>(),
        )
    };
    let (heads, sectors) = if bytes <= 1 << 30 {
        (64, 32)
    } else {
        (255, 63)
    };
    let cylinders = (bytes >> bindings::SECTOR_SHIFT) / (i64::from(heads) * i64::from(sectors));
    geometry.heads = heads;
    geometry.sectors = sectors;
    geometry.cylinders = cylinders.try_into().unwrap_or(u16::MAX);
    0
}
