// SPDX-License-Identifier: GPL-2.0

//! Numbers, and the limits on each.

use core::ops::RangeInclusive;

use super::{
    cache::{BlockSize, MAX_BUFFERS, MIN_BUFFERS},
    Fault,
};

const OVERFLOW: Fault = Fault::range("too large: overflows 63 bits");
const MAX_READAHEAD: u64 = 64 << 20;

/// Splits the leading digits, as a number, from what follows them.
pub(super) fn digits(text: &[u8], otherwise: Fault) -> Result<(u64, &[u8]), Fault> {
    let text = text.trim_ascii();
    let len = text.iter().take_while(|c| c.is_ascii_digit()).count();
    let (digits, rest) = text
        .split_at_checked(len)
        .filter(|_| len > 0)
        .ok_or(otherwise)?;
    let number = digits.iter().try_fold(0u64, |number, digit| {
        number.checked_mul(10)?.checked_add((digit & 0xf).into())
    });
    Ok((number.ok_or(OVERFLOW)?, rest.trim_ascii()))
}

/// A plain number within `range`, which `allowed` describes.
fn count(text: &[u8], range: RangeInclusive<u32>, allowed: &'static str) -> Result<u32, Fault> {
    match digits(text, Fault::invalid(allowed)) {
        Ok((number, [])) => u32::try_from(number)
            .ok()
            .filter(|number| range.contains(number)),
        Err(OVERFLOW) => None,
        _ => return Err(Fault::invalid(allowed)),
    }
    .ok_or(Fault::range(allowed))
}

/// A number of bytes, with or without a unit. It fits a file offset.
///
/// With a unit it may have decimals, as `v6blkctl` prints it. It is then rounded down to a multiple
/// of 4K, or of 512 bytes if the unit is K, so that it is a whole number of sectors.
pub fn size(text: &[u8]) -> Result<u64, Fault> {
    const MALFORMED: Fault = Fault::invalid("must be a number, with K, M, G or T if wanted");
    let (number, rest) = digits(text, MALFORMED)?;
    let (hundredths, unit) = decimals(rest)?;
    let factor = factor(unit)?;
    let step = match (factor, hundredths) {
        (1, 1..) => return Err(Fault::invalid("a fraction needs a unit: K, M, G or T")),
        (..=1024, _) => 512,
        _ => 4096,
    };
    let steps = factor
        .checked_div(step)
        .and_then(|steps| steps.checked_mul(hundredths));
    let fraction = steps.and_then(|steps| (steps / 100).checked_mul(step));
    let bytes = number.checked_mul(factor);
    bytes
        .and_then(|bytes| bytes.checked_add(fraction?))
        .filter(|&bytes| i64::try_from(bytes).is_ok())
        .ok_or(OVERFLOW)
}

/// Splits any decimals, in hundredths, from what follows them. A dot before three digits may
/// separate thousands, so it is refused.
fn decimals(text: &[u8]) -> Result<(u64, &[u8]), Fault> {
    const DECIMALS: Fault = Fault::invalid("must have one or two digits after the point");
    let Some(text) = text.strip_prefix(b".") else {
        return Ok((0, text));
    };
    let (number, rest) = digits(text, DECIMALS)?;
    match text.iter().take_while(|c| c.is_ascii_digit()).count() {
        1 => Ok((number.saturating_mul(10), rest)),
        2 => Ok((number, rest)),
        _ => Err(DECIMALS),
    }
}

/// The bytes in a unit.
fn factor(unit: &[u8]) -> Result<u64, Fault> {
    const UNIT: Fault = Fault::invalid("unknown unit; use K, M, G, T or none");
    let is_one_of = |text: &[u8], all: &[&[u8]]| all.iter().any(|a| text.eq_ignore_ascii_case(a));
    match unit {
        _ if is_one_of(unit, &[b"", b"b"]) => Ok(1),
        [prefix, rest @ ..] if is_one_of(rest, &[b"", b"b", b"ib"]) => {
            match prefix.to_ascii_lowercase() {
                b'k' => Ok(1 << 10),
                b'm' => Ok(1 << 20),
                b'g' => Ok(1 << 30),
                b't' => Ok(1 << 40),
                b'p' => Ok(1 << 50),
                b'e' => Ok(1 << 60),
                _ => Err(UNIT),
            }
        }
        _ => Err(UNIT),
    }
}

/// `size`. `None` is `max`: all that the store has.
pub fn region_size(text: &[u8]) -> Result<Option<u64>, Fault> {
    let is_max = text.trim_ascii().eq_ignore_ascii_case(b"max");
    (!is_max).then(|| size(text)).transpose()
}

/// `nbuf`.
pub fn nbuf(text: &[u8]) -> Result<u32, Fault> {
    count(
        text,
        MIN_BUFFERS..=MAX_BUFFERS,
        "must be from 4 to 268435456 buffers",
    )
}

/// The buffers that fit a `cache_size`.
pub fn buffers_in(bytes: u64, block_size: BlockSize) -> Result<u32, Fault> {
    let buffers = bytes.checked_div(block_size.bytes().into());
    buffers
        .and_then(|buffers| u32::try_from(buffers).ok())
        .filter(|buffers| (MIN_BUFFERS..=MAX_BUFFERS).contains(buffers))
        .ok_or(Fault::range(
            "must hold from 4 to 268435456 buffers of block_size bytes",
        ))
}

/// `cache_min` in buffers, for a cache of `nbuf`. `None` is `max`: whatever size the cache has.
pub fn cache_min(text: &[u8], block_size: BlockSize, nbuf: u32) -> Result<Option<u32>, Fault> {
    let in_buffers = |bytes: u64| {
        let buffers = bytes.checked_div(block_size.bytes().into());
        buffers
            .and_then(|buffers| u32::try_from(buffers).ok())
            .filter(|&buffers| buffers <= nbuf)
            .ok_or(Fault::range("must be from 0 to the cache_size, or max"))
    };
    region_size(text)?.map(in_buffers).transpose()
}

/// `block_size`.
pub fn block_size(text: &[u8]) -> Result<BlockSize, Fault> {
    let valid = size(text).ok().and_then(BlockSize::new);
    valid.ok_or(Fault::invalid("must be 512, 1024, 2048, 4096 or 8192"))
}

/// `sector_size`.
pub fn sector_size(text: &[u8]) -> Result<u32, Fault> {
    match size(text) {
        Ok(bytes @ (512 | 1024 | 2048 | 4096)) => Ok(bytes as u32),
        _ => Err(Fault::invalid("must be 512, 1024, 2048 or 4096")),
    }
}

/// `readahead`.
pub fn readahead(text: &[u8]) -> Result<u64, Fault> {
    let bytes = Some(size(text)?).filter(|&bytes| bytes <= MAX_READAHEAD);
    bytes.ok_or(Fault::range("must be from 0 to 64M"))
}

/// A device: `3`, `v6blk3` or `/dev/v6blk3`.
pub fn device(text: &[u8]) -> Result<u8, Fault> {
    let text = text.trim_ascii();
    let name = text.strip_prefix(b"/dev/").unwrap_or(text);
    let number = match name.split_at_checked(b"v6blk".len()) {
        Some((prefix, number)) if prefix.eq_ignore_ascii_case(b"v6blk") => number,
        _ => text,
    };
    let allowed = "must be a device from 0 to 255, written N or v6blkN";
    count(number, 0..=u8::MAX.into(), allowed).map(|number| number as u8)
}

/// `nr_devices`, as whether there is a device.
pub fn nr_devices(text: &[u8]) -> Result<bool, Fault> {
    let allowed = "must be 0 or 1; create more through /sys/kernel/v6blk/add";
    count(text, 0..=1, allowed).map(|number| number == 1)
}

/// `interval_ms` and `batch`.
pub fn positive(text: &[u8]) -> Result<u32, Fault> {
    count(text, 1..=i32::MAX as u32, "must be from 1 to 2147483647")
}

/// `age_ms`.
pub fn age(text: &[u8]) -> Result<u32, Fault> {
    count(text, 0..=i32::MAX as u32, "must be from 0 to 2147483647")
}

/// `dirty_percent`.
pub fn percent(text: &[u8]) -> Result<u32, Fault> {
    count(text, 0..=100, "must be from 0 to 100")
}

/// What sets off `flush`, `drop` and `reset_stats`.
pub fn trigger(text: &[u8]) -> Result<(), Fault> {
    let is_one = text.trim_ascii() == b"1";
    is_one.then_some(()).ok_or(Fault::invalid("must be 1"))
}
