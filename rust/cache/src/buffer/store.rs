// SPDX-License-Identifier: GPL-2.0

//! What the cache asks of a backing store.

use super::{
    base::units::{BlockSize, BufId, Extent, Mask},
    header::{Buf, Headers},
    platform::Platform,
    table::Table,
};

/// Names something that the store has been asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub(crate) usize);

/// The backing store. Each call is answered by one `Device::iodone` with
/// its tag, before or after it returns. No lock is held, and the caller is the worker unless a
/// transfer [is eager](Transfer::is_eager).
pub trait Store<P: Platform> {
    /// Whether it can start a read without sleeping. Asked under the cache's lock.
    fn takes_eager_reads(&self) -> bool;
    /// Reads or writes a run of buffers.
    fn transfer(&self, tag: Tag, transfer: &Transfer<P>);
    /// Carries out the next sectors of a request, which are `extent`, on the request's own memory.
    /// It honours the request's FUA flag if `Settings::store_fua` is set, and no other flag.
    fn forward(&self, tag: Tag, bio: &P::Bio, extent: Extent);
    /// Makes every completed write durable.
    fn flush(&self, tag: Tag);
}

/// Adjacent sectors, in buffers that follow each other by their I/O links.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) write: bool,
    pub(crate) eager: bool,
    pub(crate) fua: bool,
    pub(crate) first: BufId,
    pub(crate) buffers: u32,
    pub(crate) extent: Extent,
}

impl Run {
    /// Each buffer, and its sectors in the run. A buffer's link is read before it is given out.
    pub(crate) fn parts(
        self,
        bufs: &impl Headers,
        size: BlockSize,
    ) -> impl Iterator<Item = (Buf<'_>, Mask)> {
        let mut next = self.first;
        (0..self.buffers).map_while(move |_| {
            let buf = bufs.get(next)?;
            next = BufId(buf.io_link.successor());
            Some((buf, size.mask(buf.block(), self.extent)))
        })
    }
}

/// One read or write for the store to do.
pub struct Transfer<P: Platform> {
    run: Run,
    table: P::Shared<Table<P>>,
}

impl<P: Platform> Transfer<P> {
    pub(crate) fn new(run: Run, table: P::Shared<Table<P>>) -> Self {
        Self { run, table }
    }

    /// Whether data goes to the store.
    pub fn is_write(&self) -> bool {
        self.run.write
    }

    /// Whether it comes from a submitter. The store must then answer `Errno::AGAIN` rather than
    /// sleep.
    pub fn is_eager(&self) -> bool {
        self.run.eager
    }

    /// Whether it must be durable before it is answered.
    pub fn is_fua(&self) -> bool {
        self.run.fua
    }

    /// Where on the device.
    pub fn extent(&self) -> Extent {
        self.run.extent
    }

    /// How many segments it has.
    pub fn buffers(&self) -> u32 {
        self.run.buffers
    }

    /// The memory, in order: a chunk, an offset in it and a length. Valid until `iodone`.
    pub fn segments(&self) -> impl Iterator<Item = (&P::Chunk, usize, usize)> {
        self.run
            .parts(&*self.table, self.table.block_size)
            .map_while(|(buf, sectors)| {
                let (chunk, start) = self.table.data(buf.id)?;
                let (offset, len) = sectors.bytes();
                Some((chunk, start + offset, len))
            })
    }
}
