// SPDX-License-Identifier: GPL-2.0

//! Recovery, for the driver and for `v6blkctl` alike.
//!
//! It reads the log twice: once to see that all is well, and once to replay it. The log is marked
//! empty only after the store has been flushed, so it can be interrupted and repeated.

use super::{
    base::{
        heap::NoMemory,
        ops::{Errno, Outcome},
        units::{Extent, SECTOR_SIZE},
    },
    buffer::platform::Platform,
    format::{
        kept_of_name, padded, Change, Geometry, Head, Header, Mark, NoHead, Region, LOG_BLOCK,
        MAX_LOG_BYTES, RING,
    },
    medium::{read_ring, HeadBlock, Medium},
    witness::{Trial, Witness},
};

/// How much is read at once in a search.
const STRIDE: usize = 1 << 20;

/// The store that a log is replayed to.
pub trait Target {
    /// Its path.
    fn name(&self) -> &[u8];
    /// Which of its bytes are meant.
    fn region(&self) -> Region;
    /// Whether `path` leads to a regular file, and that is not this store. Only disks change names.
    fn differs_from_file(&self, path: &[u8]) -> bool;
    /// Fills a block of `LOG_BLOCK` bytes from a sector of the region.
    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome;
    /// Makes a change within the region.
    fn apply(&mut self, change: Change<'_>) -> Outcome;
    /// Makes the changes durable.
    fn flush(&mut self) -> Outcome;
}

/// What is to be done with a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Only report, and write nothing.
    Check,
    /// Replay it, unless there is an [`Objection`].
    Replay,
    /// The same for a store that the administrator has vouched for. All transactions before the one
    /// with this number are known to have been committed.
    Repair(u64),
    /// Replay all that is whole, in spite of blocks that cannot be read and of any objection but
    /// [`Objection::Region`].
    Force,
}

/// Why a log should not be replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    /// It is for a region at another offset, or for a longer one.
    Region,
    /// The store is another, or has been written without the log.
    Store,
    /// A transaction that was committed is no longer whole.
    Damage,
}

/// Why a log cannot be used at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// It is neither blank nor a log.
    Foreign,
    /// It has a later format.
    Version(u64),
    /// Neither copy of its head is whole.
    Head,
    /// It is shorter than its head says, or than any log.
    Short,
    /// Reading or writing it has failed.
    Log(Errno),
    /// Reading or writing the store has.
    Store(Errno),
    /// Memory ran out.
    NoMemory,
}

impl From<NoMemory> for Unusable {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// What a log held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The whole transactions.
    pub transactions: u64,
    /// The data in them.
    pub bytes: u64,
    /// The transactions that were committed and are not whole.
    pub damaged: u64,
    /// The last one was begun and never finished.
    pub torn: bool,
    /// The length that the region must have.
    pub region_bytes: u64,
    /// Why it should not be replayed.
    pub objection: Option<Objection>,
    /// It has been replayed, or was empty.
    pub emptied: bool,
}

/// The head of a log, or `None` if the medium is blank.
pub fn read_head<P: Platform>(
    medium: &mut impl Medium,
) -> Result<Option<(Head, HeadBlock<P>)>, Unusable> {
    if medium.size() < RING {
        return Err(Unusable::Short);
    }
    let mut block = HeadBlock::new()?;
    match block.read(medium).map_err(Unusable::Log)? {
        Ok(head) if medium.size() < head.geometry.total() => Err(Unusable::Short),
        Ok(head) => Ok(Some((head, block))),
        Err(NoHead::Version(version)) => Err(Unusable::Version(version)),
        Err(NoHead::Damaged) => Err(Unusable::Head),
        Err(NoHead::Foreign) if is_blank(medium, &mut P::bytes(STRIDE)?)? => Ok(None),
        Err(NoHead::Foreign) => Err(Unusable::Foreign),
    }
}

/// Whether all that a log would overwrite is zeroes or erased flash. So must the end be, where RAID
/// and partition tables leave their marks.
fn is_blank(medium: &mut impl Medium, buffer: &mut [u8]) -> Result<bool, Unusable> {
    let (size, stride) = (
        medium.size() - medium.size() % LOG_BLOCK as u64,
        buffer.len(),
    );
    let last = (size > MAX_LOG_BYTES).then(|| size - stride as u64);
    for at in (0..size.min(MAX_LOG_BYTES)).step_by(stride).chain(last) {
        let bytes = buffer
            .get_mut(..(size - at).min(stride as u64) as usize)
            .unwrap_or_default();
        medium.read(at, bytes).map_err(Unusable::Log)?;
        // Comparing a block with itself, one byte along, is a single `memcmp`.
        let is_even =
            |block: &[u8]| matches!(block, [0 | 0xff, rest @ ..] if block.starts_with(rest));
        if !bytes.chunks(LOG_BLOCK).all(is_even) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn read_witness<P: Platform>(
    store: &mut impl Target,
    block: &mut [u8],
) -> Result<Witness, Errno> {
    const SECTORS: u64 = (LOG_BLOCK / SECTOR_SIZE) as u64;
    let (mut witness, sectors) = (
        Witness::default(),
        store.region().bytes / SECTOR_SIZE as u64,
    );
    for start in
        Witness::sectors().filter(|start| start % SECTORS == 0 && start + SECTORS <= sectors)
    {
        store.read(start, block)?;
        let end = start + SECTORS;
        witness.note::<P>(Extent { start, end }, block);
    }
    Ok(witness)
}

/// Reads the transactions of a log in order.
struct Reader<'a, M, P: Platform> {
    medium: &'a mut M,
    head: &'a Head,
    store_name: &'a [u8],
    /// A block that cannot be read counts as damaged. Without the administrator's word it does not,
    /// because a disk that fails for a moment would then seem to hold an empty log.
    forced: bool,
    image: P::Bytes,
}

impl<M: Medium, P: Platform> Reader<'_, M, P> {
    /// Calls `each` on the changes of the whole transactions, and counts them in a report. It looks
    /// past one that is not whole if it is to `search`.
    fn walk(
        &mut self,
        search: bool,
        mut each: impl FnMut(Change<'_>) -> Outcome,
    ) -> Result<Report, Unusable> {
        let (mut report, mut next) = (Report::default(), self.head.tail);
        let end = next.position + self.head.geometry.ring();
        while next.position < end {
            let header = self.read_transaction(next, end)?;
            let records =
                header.and_then(|header| header.records::<P>(&self.image, self.head.identity));
            if let Some((header, records)) = header.zip(records) {
                for change in records {
                    each(change).map_err(Unusable::Store)?;
                    report.bytes += change.data.len() as u64;
                }
                report.transactions += 1;
                next.sequence += 1;
                next.position += padded(header.len) as u64;
                continue;
            }
            let later = search.then(|| self.find_later(next, end)).transpose()?;
            let Some(later) = later.flatten() else {
                report.torn = header.is_some();
                break;
            };
            report.damaged += later.sequence - next.sequence;
            next = later;
        }
        Ok(report)
    }

    fn read(&mut self, position: u64, bytes: core::ops::Range<usize>) -> Result<(), Unusable> {
        let position = position + bytes.start as u64;
        let bytes = self.image.get_mut(bytes).unwrap_or_default();
        let mut read = |at, bytes: &mut [u8]| read_ring(self.medium, self.head.geometry, at, bytes);
        match read(position, bytes) {
            Err(_) if self.forced => (),
            outcome => return outcome.map_err(Unusable::Log),
        }
        let positions = (position..).step_by(LOG_BLOCK);
        for (block, at) in bytes.chunks_mut(LOG_BLOCK).zip(positions) {
            if read(at, block).is_err() {
                block.fill(0);
            }
        }
        Ok(())
    }

    /// Reads the transaction at `mark` into the image, if its header is there.
    fn read_transaction(&mut self, mark: Mark, end: u64) -> Result<Option<Header>, Unusable> {
        self.read(mark.position, 0..LOG_BLOCK)?;
        let header = Header::decode::<P>(&self.image, self.head).filter(|header| {
            header.sequence == mark.sequence && mark.position + header.len as u64 <= end
        });
        if let Some(header) = header {
            self.read(mark.position, LOG_BLOCK..padded(header.len))?;
        }
        Ok(header)
    }

    /// The first transaction that was begun after the one at `mark`, and so after that one was committed.
    fn find_later(&mut self, mark: Mark, end: u64) -> Result<Option<Mark>, Unusable> {
        let stride = STRIDE.min(self.image.len());
        for start in (mark.position..end).step_by(stride) {
            let len = (end - start).min(stride as u64) as usize;
            self.read(start, 0..len)?;
            let blocks = self
                .image
                .chunks(LOG_BLOCK)
                .zip((start..start + len as u64).step_by(LOG_BLOCK));
            for (block, position) in blocks {
                match Header::decode::<P>(block, self.head) {
                    Some(Header { sequence, .. }) if sequence > mark.sequence => {
                        return Ok(Some(Mark {
                            sequence,
                            position,
                            ..mark
                        }))
                    }
                    _ => (),
                }
            }
        }
        Ok(None)
    }

    /// Reads the whole log, and sees whether it fits `store`.
    fn survey(&mut self, store: &mut impl Target, how: Recovery) -> Result<Report, Unusable> {
        let (head, region) = (self.head, store.region());
        let block = self.image.get_mut(..LOG_BLOCK).unwrap_or_default();
        let found = read_witness::<P>(store, block).map_err(Unusable::Store)?;
        let (mut trial, mut region_bytes) =
            (Trial::new::<P>(found, head.tail.witness), head.region.bytes);
        let mut report = self.walk(!head.closed, |change| {
            region_bytes = region_bytes.max(change.extent.end.saturating_mul(SECTOR_SIZE as u64));
            trial.hear::<P>(change);
            Ok(())
        })?;
        let name = self.store_name;
        let is_another = || match trial.verdict() {
            Some(false) => true,
            _ if name == kept_of_name(store.name()) => false,
            Some(true) => store.differs_from_file(name),
            None => true,
        };

        if let Recovery::Repair(end) = how {
            report.damaged = end.saturating_sub(head.tail.sequence + report.transactions);
        }
        let trusted = matches!(how, Recovery::Repair(_));
        report.region_bytes = region_bytes;
        report.objection = if report.transactions + report.damaged == 0 {
            None
        } else if region.offset != head.region.offset || region.bytes < region_bytes {
            Some(Objection::Region)
        } else if report.damaged > 0 {
            Some(Objection::Damage)
        } else {
            (!trusted && is_another()).then_some(Objection::Store)
        };
        Ok(report)
    }
}

/// Brings `store` to the last commit of the log on `medium`, and leaves that empty. If the report does
/// not say that it is, nothing has been written.
pub fn recover_from_log<P: Platform>(
    medium: &mut impl Medium,
    store: &mut impl Target,
    how: Recovery,
) -> Result<Report, Unusable> {
    recover_with::<P>(None, medium, store, how)
}

/// The same for a caller who may not wait for much memory, and so brings room for one transaction.
pub fn recover_with<P: Platform>(
    image: Option<P::Bytes>,
    medium: &mut impl Medium,
    store: &mut impl Target,
    how: Recovery,
) -> Result<Report, Unusable> {
    let emptied = Report {
        emptied: true,
        ..Report::default()
    };
    let (head, mut block) = match read_head::<P>(medium)? {
        None if !matches!(how, Recovery::Repair(_)) => return Ok(emptied),
        head => head.ok_or(Unusable::Head)?,
    };
    let len = head.geometry.transaction();
    let image = image.filter(|image| image.len() >= len);
    let image = image.map_or_else(|| P::bytes(len), Ok)?;
    let mut reader = Reader::<_, P> {
        medium,
        head: &head,
        store_name: block.store_name(),
        forced: how == Recovery::Force,
        image,
    };
    let mut report = reader.survey(store, how)?;
    match (how, report.objection) {
        (Recovery::Check, _) => {
            report.emptied = report.transactions + report.damaged == 0;
            return Ok(report);
        }
        (_, None) | (Recovery::Force, Some(Objection::Store | Objection::Damage)) => (),
        (_, Some(_)) => return Ok(report),
    }
    if report.transactions > 0 {
        // After a crash that left the power on, the last of them may be in a disk's cache only.
        reader.medium.flush().map_err(Unusable::Log)?;
        let replayed = reader.walk(report.damaged > 0, |change| {
            // It was all within the region a moment ago, but the log may have changed since.
            let fits = change.extent.end <= report.region_bytes / SECTOR_SIZE as u64;
            fits.then(|| store.apply(change)).unwrap_or(Err(Errno::IO))
        })?;
        if replayed.transactions != report.transactions {
            return Err(Unusable::Log(Errno::IO));
        }
        store.flush().map_err(Unusable::Store)?;
    }
    mark_empty(medium, head, &mut block)?;
    report.emptied = true;
    Ok(report)
}

/// Marks a log empty, whatever its head says.
pub fn discard_log<P: Platform>(medium: &mut impl Medium) -> Result<(), Unusable> {
    let head = Head {
        closed: true,
        identity: 0,
        geometry: Geometry::fit(medium.size(), 0).ok_or(Unusable::Short)?,
        tail: Mark::default(),
        region: Region::default(),
    };
    mark_empty(medium, head, &mut HeadBlock::<P>::new()?)
}

/// Gives a log another identity, to which none of its transactions belongs.
fn mark_empty<P: Platform>(
    medium: &mut impl Medium,
    mut head: Head,
    block: &mut HeadBlock<P>,
) -> Result<(), Unusable> {
    head.closed = true;
    head.identity = P::checksum(&head.identity.to_le_bytes(), head.tail.sequence);
    block.write(medium, &head).map_err(Unusable::Log)
}
