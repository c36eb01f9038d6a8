// SPDX-License-Identifier: GPL-2.0

//! Reading and writing a log's disk or file. Everything here waits for its I/O.

use super::{
    base::{
        heap::NoMemory,
        ops::{Errno, Event, Outcome},
    },
    buffer::platform::Platform,
    format::{name_in, padded, Geometry, Head, Header, NoHead, HEADS, LOG_BLOCK, RING},
};

/// The disk or file that holds a log. Offsets and lengths are multiples of `LOG_BLOCK`, and the memory
/// is from [`Platform::bytes`].
pub trait Medium {
    /// Its length in bytes.
    fn size(&self) -> u64;
    /// Fills `bytes` from `offset`.
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome;
    /// Makes `bytes` durable at `offset`.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome;
    /// Makes durable all that a read can find.
    fn flush(&mut self) -> Outcome;
}

/// The memory from which a log's head is written, one copy after the other, so that a crash leaves
/// one of them whole.
pub struct HeadBlock<P: Platform> {
    pub(super) block: P::Bytes,
    /// Where the copies are. One that may not be whole comes first.
    order: [u64; 2],
}

impl<P: Platform> HeadBlock<P> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        let (block, order) = (P::bytes(LOG_BLOCK)?, HEADS);
        Ok(Self { block, order })
    }

    /// The path of the store, or the end of a long one.
    pub fn store_name(&self) -> &[u8] {
        name_in(&self.block)
    }

    /// Reads the first copy that is whole. One that cannot be read is only damaged, if the other can.
    pub(super) fn read(&mut self, medium: &mut impl Medium) -> Result<Result<Head, NoHead>, Errno> {
        let mut read = |at| {
            medium.read(at, &mut self.block)?;
            Ok(Head::decode::<P>(&self.block))
        };
        let (second, first) = (read(HEADS[1]), read(HEADS[0]));
        match (first, second) {
            // A log that was left empty has since been given a partition table, or the like.
            (Ok(Ok(head)), Ok(Err(NoHead::Foreign))) | (Ok(Err(NoHead::Foreign)), Ok(Ok(head)))
                if head.closed =>
            {
                Ok(Err(NoHead::Foreign))
            }
            (Ok(Ok(head)), second) => {
                self.order = HEADS;
                self.order
                    .rotate_left((!matches!(second, Ok(Ok(_)))).into());
                Ok(Ok(head))
            }
            // Again, for the path.
            (_, Ok(Ok(_))) => read(HEADS[1]),
            (Err(error), _) | (_, Err(error)) => Err(error),
            (Ok(Err(first)), Ok(Err(second))) => Ok(Err(first.max(second))),
        }
    }

    pub(crate) fn write(&mut self, medium: &mut impl Medium, head: &Head) -> Outcome {
        head.encode::<P>(&mut self.block);
        for _ in HEADS {
            medium.write(self.order[0], &self.block)?;
            self.order.reverse();
        }
        Ok(())
    }
}

/// Fills `bytes` from `position` in the ring.
pub(super) fn read_ring(
    medium: &mut impl Medium,
    geometry: Geometry,
    position: u64,
    bytes: &mut [u8],
) -> Outcome {
    let (offset, len) = geometry.locate(position, bytes.len());
    let (first, rest) = bytes.split_at_mut_checked(len).unwrap_or_default();
    let mut pieces = [(offset, first), (RING, rest)]
        .into_iter()
        .filter(|piece| !piece.1.is_empty());
    pieces.try_for_each(|(offset, bytes)| medium.read(offset, bytes))
}

/// A closed transaction on its way to the log. It must go back to `Device::end_commit`.
#[must_use]
pub struct Commit<P: Platform> {
    pub(super) image: P::Bytes,
    pub(super) len: usize,
    pub(super) sequence: u64,
    pub(super) position: u64,
    pub(super) identity: u64,
    pub(super) geometry: Geometry,
}

impl<P: Platform> Commit<P> {
    pub(crate) fn event(&self, outcome: Outcome) -> Event {
        Event::Commit {
            sequence: self.sequence,
            bytes: padded(self.len) as u64,
            outcome,
        }
    }

    /// Writes it. This is the moment at which it counts. It needs no lock.
    pub fn write_log(&mut self, medium: &mut impl Medium) -> Outcome {
        let bytes = Header::seal::<P>(&mut self.image, self.len, self.sequence, self.identity);
        let (offset, len) = self.geometry.locate(self.position, bytes.len());
        let (first, rest) = bytes.split_at_checked(len).unwrap_or_default();
        let mut pieces = [(offset, first), (RING, rest)]
            .into_iter()
            .filter(|piece| !piece.1.is_empty());
        pieces.try_for_each(|(offset, bytes)| medium.write(offset, bytes))
    }
}
