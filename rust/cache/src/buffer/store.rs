// SPDX-License-Identifier: GPL-2.0

//! What the cache asks of a backing store.

use core::ops::Range;

use super::{
    base::limits::CHUNK_BUFFERS,
    base::ops::Payer,
    base::units::{Block, BlockSize, BufId, Extent, Mask, SECTOR_SIZE},
    header::{Buf, Headers},
    platform::Platform,
    table::Table,
};

/// Names something that the store has been asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub(crate) usize);

impl Tag {
    const EAGER: usize = 1 << 31;

    /// For [`Store::forward`], what [`Transfer::is_eager`] is for a transfer.
    pub fn is_eager(self) -> bool {
        self.0 & Self::EAGER != 0
    }

    pub(crate) fn with_eager(self, eager: bool) -> Self {
        Self(self.0 & !Self::EAGER | if eager { Self::EAGER } else { 0 })
    }
}

/// The backing store. Each call is answered by one `Device::iodone` with
/// its tag, before or after it returns. No lock is held, and the caller is the worker unless the
/// call [is eager](Transfer::is_eager).
pub trait Store<P: Platform> {
    /// Whether it can start something without sleeping.
    fn takes_eager(&self) -> bool;
    /// Sets the `payer`, `limited` and `reader` of a request that is more than a hit. It may not sleep.
    fn identify(&self, _bio: &mut P::Bio) {}
    /// Reads or writes a run of buffers. Anyone may be waiting for a write, so the store charges
    /// its payer but does not hold it back.
    fn transfer(&self, tag: Tag, transfer: &Transfer<P>);
    /// Carries out the next sectors of a request, which are `extent`, on the request's own memory.
    /// It honours the request's FUA flag if `Settings::store_fua` is set, and no other flag. Its tag
    /// says whether it is eager.
    fn forward(&self, tag: Tag, bio: &P::Bio, extent: Extent);
    /// Makes every completed write durable. `eager` is as for a transfer.
    fn flush(&self, tag: Tag, eager: bool);
}

/// Adjacent sectors, in buffers that follow each other by their I/O links. A read may also span
/// sectors that are cached already, to save the store a request.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) write: bool,
    pub(crate) eager: bool,
    pub(crate) fua: bool,
    /// A read that may take long, and that others do not wait for.
    pub(crate) background: bool,
    /// It covers all of each of its buffers, and nothing else.
    pub(crate) whole: bool,
    pub(crate) payer: Payer,
    /// The round of `bflush` in which it began.
    pub(crate) round: u8,
    pub(crate) first: BufId,
    pub(crate) buffers: u32,
    /// No fewer than the pages that its segments touch.
    pub(crate) pages: u32,
    pub(crate) extent: Extent,
}

impl Run {
    /// One that has no buffer yet.
    pub(crate) fn new(first: Buf<'_>, write: bool, eager: bool) -> Self {
        Self {
            write,
            eager,
            fua: false,
            background: false,
            whole: true,
            payer: first.state.get().payer(),
            round: 0,
            first: first.id,
            buffers: 0,
            pages: 0,
            extent: Extent::default(),
        }
    }

    /// Its buffers. A buffer's link is read before it is given out.
    #[inline(always)]
    pub(crate) fn bufs(self, bufs: &impl Headers) -> impl Iterator<Item = Buf<'_>> {
        let mut next = self.first;
        (0..self.buffers).map_while(move |_| {
            let buf = bufs.get(next)?;
            next = BufId(buf.io_link.successor());
            Some(buf)
        })
    }

    /// The same, each with its sectors in the run.
    #[inline(always)]
    pub(crate) fn parts(
        self,
        bufs: &impl Headers,
        size: BlockSize,
    ) -> impl Iterator<Item = (Buf<'_>, Mask)> {
        self.bufs(bufs).map(move |buf| {
            let sectors = size.mask(buf.block(), self.extent);
            let valid = buf.state.get().valid();
            (buf, if self.write { sectors } else { sectors - valid })
        })
    }
}

/// Where a piece of a transfer lies in memory.
pub enum Segment<'a, C> {
    /// In a chunk: the offset and the length.
    Buffer(&'a C, usize, usize),
    /// So many bytes of a read that nobody wants. The store finds them memory of their own, since
    /// a disk may check what it has read, and answers `Errno::AGAIN` if there is none.
    Gap(usize),
}

/// One read or write for the store to do.
pub struct Transfer<P: Platform> {
    run: Run,
    priority: u16,
    table: P::Shared<Table<P>>,
}

impl<P: Platform> Clone for Transfer<P> {
    fn clone(&self) -> Self {
        Self::new(self.run, self.priority, self.table.clone())
    }
}

impl<P: Platform> Transfer<P> {
    pub(crate) fn new(run: Run, priority: u16, table: P::Shared<Table<P>>) -> Self {
        Self {
            run,
            priority,
            table,
        }
    }

    /// Whether data goes to the store.
    pub fn is_write(&self) -> bool {
        self.run.write
    }

    /// Whether it comes from another thread than the worker. The store must then answer `Errno::AGAIN` rather than
    /// sleep.
    pub fn is_eager(&self) -> bool {
        self.run.eager
    }

    /// Whether it must be durable before it is answered.
    pub fn is_fua(&self) -> bool {
        self.run.fua
    }

    /// Who is charged for it.
    pub fn payer(&self) -> Payer {
        self.run.payer
    }

    /// Where on the device.
    pub fn extent(&self) -> Extent {
        self.run.extent
    }

    /// The I/O priority of the request that waits for it, or 0.
    pub fn priority(&self) -> u16 {
        self.priority
    }

    /// How many pages its segments touch at most, each counted apart. Never more than
    /// `MAX_CLUSTER`.
    pub fn pages(&self) -> u32 {
        self.run.pages
    }

    /// Calls `each` with its memory, in order, until that fails. It is valid until `iodone`.
    #[inline]
    pub fn try_segments<E>(
        &self,
        mut each: impl FnMut(Segment<'_, P::Chunk>) -> Result<(), E>,
    ) -> Result<(), E> {
        if !self.run.whole {
            return self.try_pieces(each);
        }
        let (table, bytes) = (&*self.table, self.table.block_size.bytes() as usize);
        let (mut first, mut len) = (self.run.first, 0);
        for (buf, left) in self.run.bufs(table).zip((0..self.run.buffers).rev()) {
            // Neighbours in memory make one segment.
            let next = buf.io_link.successor();
            len += bytes;
            if left == 0 || next != buf.id.0.wrapping_add(1) || next as usize % CHUNK_BUFFERS == 0 {
                if let Some((chunk, offset)) = table.data(first) {
                    each(Segment::Buffer(chunk, offset, len))?;
                }
                (first, len) = (BufId(next), 0);
            }
        }
        Ok(())
    }

    /// The same for a run that has gaps, or parts of buffers.
    #[inline(never)]
    fn try_pieces<E>(
        &self,
        mut each: impl FnMut(Segment<'_, P::Chunk>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (size, mut position) = (self.table.block_size, self.run.extent.start);
        // Neighbours in memory make one segment: its first buffer, and its bytes in that chunk.
        let mut open: Option<(BufId, Range<usize>)> = None;
        let mut close = |open: Option<(BufId, Range<usize>)>, gap: u64| {
            if let Some(((chunk, _), bytes)) =
                open.and_then(|(id, bytes)| Some((self.table.data(id)?, bytes)))
            {
                each(Segment::Buffer(chunk, bytes.start, bytes.len()))?;
            }
            match gap {
                0 => Ok(()),
                _ => each(Segment::Gap(gap as usize * SECTOR_SIZE)),
            }
        };
        for (buf, sectors) in self.run.parts(&*self.table, size) {
            let (chunk, index) = (
                buf.id.0 as usize / CHUNK_BUFFERS,
                buf.id.0 as usize % CHUNK_BUFFERS,
            );
            for run in sectors.runs() {
                let extent = size.first_run(buf.block(), run);
                let sector = size.start_of(Block(index as u64))
                    + (extent.start - size.start_of(buf.block()));
                let start = sector as usize * SECTOR_SIZE;
                let end = start + (extent.end - extent.start) as usize * SECTOR_SIZE;
                let gap = extent.start - core::mem::replace(&mut position, extent.end);
                match &mut open {
                    Some((id, bytes))
                        if gap == 0
                            && bytes.end == start
                            && id.0 as usize / CHUNK_BUFFERS == chunk =>
                    {
                        bytes.end = end;
                    }
                    _ => close(open.replace((buf.id, start..end)), gap)?,
                }
            }
        }
        close(open, 0)
    }
}
