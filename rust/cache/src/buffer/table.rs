// SPDX-License-Identifier: GPL-2.0

//! A cache's buffers, found by index or by key.
//!
//! The hash table grows by linear hashing: there are as many buckets as buffers, bucket `i` lives
//! in header `i`, and adding or removing one bucket touches one other. So a resize never rehashes
//! the whole table under the lock.
//!
//! Changes need the lock. A look-up without it may miss a buffer that is being moved, or find one
//! that is being reassigned; the hit path checks the key once it has its hold, and leaves misses to
//! the locked side.

use core::sync::atomic::Ordering::Relaxed;

use super::{
    base::{
        atomic::AtomicU32,
        heap::NoMemory,
        limits::CHUNK_BUFFERS,
        units::{BlockSize, BufId, Key},
    },
    header::{Buf, Headers},
    platform::{Bio, Chunk, Platform},
    state::Access,
};

/// How far a look-up without the lock follows a chain, which could change under it for ever.
const UNLOCKED_STEPS: usize = 16;

/// One version of the table. A resize makes another, which shares the chunks that remain.
pub(crate) struct Table<P: Platform> {
    chunks: P::Array<P::Chunk>,
    buckets: AtomicU32,
    /// One less than their number, rounded up to a power of two.
    mask: AtomicU32,
    pub(crate) block_size: BlockSize,
}

impl<P: Platform> Headers for Table<P> {
    #[inline(always)]
    fn find(&self, key: Key) -> Option<Buf<'_>> {
        let mut buf = self.follow(self.bucket(key)?)?;
        while buf.key() != key {
            buf = self.follow(&buf.chain)?;
        }
        Some(buf)
    }

    #[inline(always)]
    fn get(&self, id: BufId) -> Option<Buf<'_>> {
        let index = id.0 as usize;
        let chunk = self.chunks.get(index / CHUNK_BUFFERS)?;
        let header = chunk.headers().get(index % CHUNK_BUFFERS)?;
        Some(Buf { id, header })
    }
}

impl<P: Platform> Table<P> {
    /// A table with room for `nbuf` buffers, which takes over what it can from `old`.
    pub(crate) fn new(
        block_size: BlockSize,
        nbuf: u32,
        old: Option<&Self>,
    ) -> Result<Self, NoMemory> {
        let chunks = P::array((nbuf as usize).div_ceil(CHUNK_BUFFERS), |index| {
            P::relax();
            match old.and_then(|old| old.chunks.get(index)) {
                Some(chunk) => Ok(chunk.clone()),
                None => P::Chunk::new(CHUNK_BUFFERS * block_size.bytes() as usize),
            }
        })?;
        Ok(Self {
            chunks,
            buckets: AtomicU32::new(1),
            mask: AtomicU32::new(0),
            block_size,
        })
    }

    /// Every buffer's index is below this.
    pub(crate) fn capacity(&self) -> u32 {
        (self.chunks.len() * CHUNK_BUFFERS) as u32
    }

    /// The chunk that holds a buffer's data, and the data's offset in it.
    pub(crate) fn data(&self, id: BufId) -> Option<(&P::Chunk, usize)> {
        let index = id.0 as usize;
        let offset = index % CHUNK_BUFFERS * self.block_size.bytes() as usize;
        Some((self.chunks.get(index / CHUNK_BUFFERS)?, offset))
    }

    /// Copies the next sectors of a bio to or from a buffer that is held for them.
    #[inline(always)]
    pub(crate) fn copy(&self, id: BufId, access: Access, bio: &mut P::Bio) {
        if let Some((chunk, start)) = self.data(id) {
            let (offset, len) = access.sectors.bytes();
            bio.copy(chunk, start + offset, len);
        }
    }

    /// Copies all of a buffer that cannot change to one that nobody else can reach.
    pub(crate) fn copy_buffer(&self, from: BufId, to: BufId) {
        if let Some(((source, from), (chunk, to))) = self.data(from).zip(self.data(to)) {
            chunk.copy_from(to, source, from, self.block_size.bytes() as usize);
        }
    }

    fn buckets(&self) -> u32 {
        self.buckets.load(Relaxed)
    }

    fn set_buckets(&self, buckets: u32) {
        self.buckets.store(buckets, Relaxed);
        self.mask.store(buckets.next_power_of_two() - 1, Relaxed);
    }

    /// Takes over the hash chains, which live in the chunks that both versions have.
    pub(crate) fn inherit_buckets(&self, old: &Self) {
        self.set_buckets(old.buckets());
    }

    /// The head of the chain that `key` belongs on.
    #[inline(always)]
    fn bucket(&self, key: Key) -> Option<&AtomicU32> {
        // Neighbouring blocks get neighbouring buckets, which keeps a stream within a few pages
        // of headers however large the cache is. Runs of 256 blocks are scattered.
        let scatter = (key.0 >> 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let hash = scatter.wrapping_add(key.0) as u32;
        let buckets = self.buckets();
        let mask = self.mask.load(Relaxed);
        let index = if hash & mask < buckets {
            hash & mask
        } else {
            hash & (mask >> 1)
        };
        Some(&self.get(BufId(index))?.header.bucket)
    }

    fn follow(&self, link: &AtomicU32) -> Option<Buf<'_>> {
        self.get(BufId(link.load(Relaxed)))
    }

    /// A buffer that had `key` a moment ago, if one is found quickly.
    #[inline(always)]
    pub(crate) fn guess(&self, key: Key) -> Option<Buf<'_>> {
        let mut link = self.bucket(key)?;
        for _ in 0..UNLOCKED_STEPS {
            let buf = self.follow(link)?;
            if buf.key() == key {
                return Some(buf);
            }
            link = &buf.header.chain;
        }
        None
    }

    #[inline(always)]
    pub(crate) fn hash(&self, buf: Buf<'_>, key: Key) {
        buf.set_key(key);
        if let Some(head) = self.bucket(key) {
            buf.chain.store(head.load(Relaxed), Relaxed);
            head.store(buf.id.0, Relaxed);
        }
    }

    #[inline(always)]
    pub(crate) fn unhash(&self, buf: Buf<'_>) {
        self.unlink(buf);
        buf.set_key(Key::NONE);
    }

    /// Keeps a buffer from being found, if it could be. It keeps its key.
    #[inline(always)]
    pub(crate) fn unlink(&self, buf: Buf<'_>) {
        let mut link = self.bucket(buf.key());
        while let Some(here) = link {
            if here.load(Relaxed) == buf.id.0 {
                here.store(buf.chain.load(Relaxed), Relaxed);
                break;
            }
            link = self.follow(here).map(|next| &next.header.chain);
        }
    }

    /// Adds or removes one bucket on the way to `target`. Returns `false` once it is there.
    pub(crate) fn step_buckets(&self, target: u32) -> bool {
        let buckets = self.buckets();
        let (after, affected) = match buckets.cmp(&target.max(1)) {
            core::cmp::Ordering::Equal => return false,
            // A new bucket takes its keys from the one with the same index but for the top bit.
            core::cmp::Ordering::Less => {
                let top_bit = (buckets + 1).next_power_of_two() >> 1;
                (buckets + 1, buckets - top_bit)
            }
            core::cmp::Ordering::Greater => (buckets - 1, buckets - 1),
        };
        let Some(head) = self.get(BufId(affected)).map(|buf| &buf.header.bucket) else {
            return false;
        };
        let mut next = self.follow(head);
        head.store(BufId::NONE.0, Relaxed);
        self.set_buckets(after);
        while let Some(buf) = next {
            next = self.follow(&buf.chain);
            self.hash(buf, buf.key());
        }
        true
    }
}
