// SPDX-License-Identifier: GPL-2.0

//! The sizes of things. `loom` gets small ones, so that it can explore them.

/// The smallest `nbuf`.
pub const MIN_BUFFERS: u32 = 4;
/// The largest `nbuf`.
pub const MAX_BUFFERS: u32 = 1 << 28;
/// How many devices can share a cache.
pub const MAX_DEVICES: usize = 16;
/// How many payers a device tells apart, nobody included.
pub const MAX_PAYERS: usize = 64;
/// How many listings of a device can be under way at once.
pub const MAX_LISTINGS: usize = 4;
/// Buffers are allocated, and freed, this many at a time.
pub const CHUNK_BUFFERS: usize = if cfg!(loom) { 4 } else { 64 };

/// The most buffers in one transfer.
pub const MAX_CLUSTER: u32 = 256;
/// The most bytes.
pub(crate) const MAX_CLUSTER_BYTES: u64 = 1 << 20;
/// How many transfers a device has at the store at most, half in each direction.
pub(crate) const TRANSFERS: usize = if cfg!(loom) { 4 } else { 512 };
/// How many requests a device works on at once. More wait their turn in the backlog.
pub(crate) const SLOTS: u8 = if cfg!(loom) { 4 } else { 255 };
/// How many rounds of `bflush` it tells apart. A power of two, whose last stands for none.
pub(crate) const ROUNDS: u8 = 64;
/// How many things it can have at the store: transfers, a flush, and requests that go around.
pub(crate) const TAGS: usize = TRANSFERS + 1 + SLOTS as usize;

/// How many detours it can have there besides, from each CPU. No more than a word has bits.
pub(crate) const DETOURS: usize = if cfg!(loom) { 1 } else { 64 };

/// The most buffers that any loop handles before it lets go of the lock.
pub(crate) const STRETCH: u32 = 256;
/// The most buffers that are copied between two turns at a lock.
pub(crate) const COPY_BATCH: usize = 16;
