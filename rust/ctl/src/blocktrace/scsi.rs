// SPDX-License-Identifier: GPL-2.0

//! What a SCSI command is to a cache.

use anyhow::Result;

use super::access::{Access, Entry, SECTOR};

/// `extent` gives the first sector and the bytes, which only a read or a write needs. UNMAP is
/// skipped, because its ranges are in its data, which no trace has.
pub fn entry(opcode: u8, extent: impl FnOnce() -> Result<(u64, u64)>) -> Result<Entry> {
    let write = match opcode {
        // There is a READ and a WRITE for each length of command: 6, 10, 12 and 16 bytes.
        0x08 | 0x28 | 0xa8 | 0x88 => false,
        0x0a | 0x2a | 0xaa | 0x8a => true,
        // WRITE AND VERIFY.
        0x2e | 0xae | 0x8e => true,
        // SYNCHRONIZE CACHE.
        0x35 | 0x91 => return Ok(Entry::Access(Access::FLUSH)),
        _ => return Ok(Entry::Other),
    };
    let (sector, bytes) = extent()?;
    Ok(Entry::access(
        Some(write),
        sector.saturating_mul(SECTOR),
        bytes,
    ))
}
