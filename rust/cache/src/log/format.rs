// SPDX-License-Identifier: GPL-2.0

//! The bytes of a log, version 1, as docs/log.md gives them. Nothing here does I/O.

use super::{
    base::{
        ops::Op,
        units::{Extent, SECTOR_SIZE},
    },
    buffer::platform::Platform,
    witness::Witness,
};

/// Everything in a log begins at a multiple of this, so that a write disturbs no earlier one.
pub const LOG_BLOCK: usize = 4096;
/// Where the two copies of the head are, and where the ring begins.
pub(super) const HEADS: [u64; 2] = [0, LOG_BLOCK as u64];
pub(super) const RING: u64 = 2 * LOG_BLOCK as u64;
/// The lengths of a transaction's header and of a record without its data.
pub(super) const HEADER: usize = 40;
pub(super) const RECORD: usize = 16;

/// The smallest log.
pub const MIN_LOG_BYTES: u64 = 4 << 20;
/// How much of a larger one is used. Recovery reads all of that.
pub const MAX_LOG_BYTES: u64 = 1 << 30;
const MIN_TRANSACTION: u64 = 512 << 10;
/// The longest transaction, and so the longest read or write of a log.
pub const MAX_TRANSACTION: u64 = 16 << 20;
const MAX_WRITE: usize = 256 << 10;

const HEAD_MAGIC: u64 = u64::from_le_bytes(*b"v6blklog");
const COMMIT_MAGIC: u64 = u64::from_le_bytes(*b"v6commit");
const VERSION: u64 = 1;
const NAME_AT: usize = 120;
const NAME_BYTES: usize = 384;
const CHECKSUM_AT: usize = NAME_AT + NAME_BYTES;
/// No number in a head is larger, so sums of them cannot overflow.
const MAX_NUMBER: u64 = 1 << 62;

const KINDS: [(u64, Op); 3] = [(1, Op::Write), (2, Op::Zero), (3, Op::Discard)];

/// The first `N` numbers of `bytes`. Those past the end are 0.
fn numbers<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let mut chunks = bytes.chunks_exact(8);
    let mut next = || Some(u64::from_le_bytes(chunks.next()?.try_into().ok()?));
    core::array::from_fn(|_| next().unwrap_or(0))
}

fn put(bytes: &mut [u8], at: usize, numbers: &[u64]) {
    let chunks = bytes.get_mut(at..).unwrap_or_default().chunks_exact_mut(8);
    for (chunk, number) in chunks.zip(numbers) {
        chunk.copy_from_slice(&number.to_le_bytes());
    }
}

fn checksum_of_first<P: Platform>(bytes: &[u8], len: usize, seed: u64) -> u64 {
    P::checksum(bytes.get(..len).unwrap_or_default(), seed)
}

pub(super) fn padded(len: usize) -> usize {
    len.next_multiple_of(LOG_BLOCK)
}

/// The sizes of a log's parts, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    ring: u64,
    transaction: usize,
}

impl Geometry {
    /// `None` unless both are whole blocks, and there is always room to commit.
    pub fn new(ring: u64, transaction: u64) -> Option<Self> {
        let block = LOG_BLOCK as u64;
        let valid = (ring | transaction) % block == 0
            && (4 * block..=MAX_TRANSACTION).contains(&transaction)
            && (4 * transaction..=MAX_NUMBER).contains(&ring);
        valid.then_some(Self {
            ring,
            transaction: transaction as usize,
        })
    }

    /// For a log of `log_bytes` beside a cache of `cache_bytes`. `None` if the log is too small.
    pub fn fit(log_bytes: u64, cache_bytes: u64) -> Option<Self> {
        let whole = |bytes: u64| bytes - bytes % LOG_BLOCK as u64;
        let ring =
            whole((log_bytes >= MIN_LOG_BYTES).then_some(log_bytes.min(MAX_LOG_BYTES))? - RING);
        let wanted = (cache_bytes / 4).clamp(MIN_TRANSACTION, MAX_TRANSACTION);
        Self::new(ring, whole(wanted.min(ring / 4)))
    }

    /// The ring's.
    pub fn ring(self) -> u64 {
        self.ring
    }

    /// The longest transaction's.
    pub fn transaction(self) -> usize {
        self.transaction
    }

    /// The heads' and the ring's together.
    pub fn total(self) -> u64 {
        RING + self.ring
    }

    /// The longest write that the log takes.
    pub fn max_write(self) -> usize {
        MAX_WRITE.min(self.transaction / 2 / LOG_BLOCK * LOG_BLOCK)
    }

    /// Where `len` bytes at `position` lie: the offset of their first piece, and its length. The rest
    /// is at [`RING`].
    pub(super) fn locate(self, position: u64, len: usize) -> (u64, usize) {
        let at = position.checked_rem(self.ring).unwrap_or(0);
        (RING + at, (self.ring - at).min(len as u64) as usize)
    }
}

/// The place between two transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mark {
    /// The number of the one after it.
    pub(super) sequence: u64,
    /// In bytes. It counts on past the end of the ring.
    pub(super) position: u64,
    /// What those before it have left in the witness sectors.
    pub(super) witness: Witness,
}

/// Which bytes of its store a log is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Region {
    /// Where it begins in the store.
    pub offset: u64,
    /// Its length.
    pub bytes: u64,
}

/// As much of a store's path as a head has room for: the end.
pub(super) fn kept_of_name(name: &[u8]) -> &[u8] {
    name.get(name.len().saturating_sub(NAME_BYTES)..)
        .unwrap_or_default()
}

/// The store's path in the block of a head. It stays there, since a kernel's stack is small.
pub(super) fn name_in(block: &[u8]) -> &[u8] {
    let padded = block.get(NAME_AT..CHECKSUM_AT).unwrap_or_default();
    padded.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub(super) fn put_name(block: &mut [u8], name: &[u8]) {
    block.fill(0);
    let field = block.iter_mut().skip(NAME_AT);
    field
        .zip(kept_of_name(name))
        .for_each(|(to, from)| *to = *from);
}

/// Why a block is not a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum NoHead {
    Foreign,
    Damaged,
    Version(u64),
}

/// What a log says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub(super) closed: bool,
    /// It is new each time the log is opened, so no transaction from before can pass for a later one.
    pub(super) identity: u64,
    pub(super) geometry: Geometry,
    pub(super) tail: Mark,
    /// The part of the store that it is for.
    pub region: Region,
}

impl Head {
    /// Puts it into a block that has the store's path.
    pub(super) fn encode<P: Platform>(&self, block: &mut [u8]) {
        let (geometry, tail, region) = (self.geometry, &self.tail, &self.region);
        let fields = [
            HEAD_MAGIC,
            VERSION,
            self.closed.into(),
            self.identity,
            geometry.ring,
            geometry.transaction as u64,
            tail.sequence,
            geometry.locate(tail.position, 0).0 - RING,
            region.offset,
            region.bytes,
        ];
        put(block, 0, &fields);
        put(block, size_of_val(&fields), &tail.witness.0);
        let checksum = checksum_of_first::<P>(block, CHECKSUM_AT, 0);
        put(block, CHECKSUM_AT, &[checksum]);
    }

    pub(super) fn decode<P: Platform>(block: &[u8]) -> Result<Self, NoHead> {
        let [magic, version, closed, identity, ring, transaction, sequence, position, offset, bytes, witness @ ..] =
            numbers::<{ NAME_AT / 8 }>(block);
        let [checksum] = numbers(block.get(CHECKSUM_AT..).unwrap_or_default());
        if magic != HEAD_MAGIC {
            return Err(NoHead::Foreign);
        } else if version > VERSION {
            return Err(NoHead::Version(version));
        }
        let whole = version == VERSION
            && checksum == checksum_of_first::<P>(block, CHECKSUM_AT, 0)
            && position < ring
            && position % LOG_BLOCK as u64 == 0
            && sequence < MAX_NUMBER;
        Ok(Self {
            closed: closed != 0,
            identity,
            geometry: Geometry::new(ring, transaction)
                .filter(|_| whole)
                .ok_or(NoHead::Damaged)?,
            tail: Mark {
                sequence,
                position,
                witness: Witness(witness),
            },
            region: Region { offset, bytes },
        })
    }
}

/// What a transaction begins with.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) sequence: u64,
    /// With the header, and without the padding.
    pub(super) len: usize,
    checksum: u64,
}

impl Header {
    /// Finishes the transaction in the first `len` bytes of `image`, and gives what is to be written.
    pub(super) fn seal<P: Platform>(
        image: &mut [u8],
        len: usize,
        sequence: u64,
        identity: u64,
    ) -> &[u8] {
        let records = P::checksum(image.get(HEADER..len).unwrap_or_default(), identity);
        put(image, 0, &[COMMIT_MAGIC, sequence, len as u64, records]);
        let own = checksum_of_first::<P>(image, HEADER - 8, identity);
        put(image, HEADER - 8, &[own]);
        image.get_mut(len..padded(len)).unwrap_or_default().fill(0);
        image.get(..padded(len)).unwrap_or_default()
    }

    /// The header that `bytes` begin with, if it is one of the log that has `head`.
    pub(super) fn decode<P: Platform>(bytes: &[u8], head: &Head) -> Option<Self> {
        let [magic, sequence, len, checksum, own] = numbers(bytes);
        let whole = magic == COMMIT_MAGIC
            && own == checksum_of_first::<P>(bytes, HEADER - 8, head.identity)
            && (HEADER as u64..=head.geometry.transaction as u64).contains(&len)
            && sequence < MAX_NUMBER;
        whole.then_some(Self {
            sequence,
            len: len as usize,
            checksum,
        })
    }

    /// The records of the transaction in `image`, if that is whole.
    pub(super) fn records<P: Platform>(self, image: &[u8], identity: u64) -> Option<Records<'_>> {
        let bytes = image.get(HEADER..self.len)?;
        let mut rest = Records(bytes);
        rest.by_ref().for_each(drop);
        (rest.0.is_empty() && P::checksum(bytes, identity) == self.checksum)
            .then_some(Records(bytes))
    }
}

/// One change to the device.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    /// A write, a zeroing or a discard.
    pub op: Op,
    /// Its sectors.
    pub extent: Extent,
    /// A write's data.
    pub data: &'a [u8],
}

/// Puts a record, without its data, at `at` in `image`.
pub(super) fn put_record(image: &mut [u8], at: usize, op: Op, extent: Extent) {
    let kind = KINDS
        .iter()
        .find(|kind| kind.1 == op)
        .map_or(0, |kind| kind.0);
    put(image, at, &[extent.start, extent.sectors() | (kind << 32)]);
}

/// What is left of a transaction's records. It stops at one that is malformed.
#[derive(Clone)]
pub(super) struct Records<'a>(&'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Change<'a>;

    fn next(&mut self) -> Option<Change<'a>> {
        let (record, rest) = self.0.split_at_checked(RECORD)?;
        let [start, sectors_and_kind] = numbers(record);
        let sectors = sectors_and_kind as u32;
        let &(_, op) = KINDS.iter().find(|kind| kind.0 == sectors_and_kind >> 32)?;
        let extent = Extent {
            start,
            end: start
                .checked_add(sectors.into())
                .filter(|&end| end > start)?,
        };
        let len = match op {
            Op::Write => (sectors as usize).checked_mul(SECTOR_SIZE)?,
            _ => 0,
        };
        let (data, rest) = rest.split_at_checked(len)?;
        self.0 = rest;
        Some(Change { op, extent, data })
    }
}
