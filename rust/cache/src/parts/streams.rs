// SPDX-License-Identifier: GPL-2.0

//! Sequential streams: which requests belong to one, and how far to read ahead of it.
//!
//! It sees extents, not buffers, and reads nothing itself.
//!
//! Only requests that reach the locked side are followed. That is enough: a stream that needs
//! reading ahead either misses or meets a block that was read ahead, and the hit path passes on
//! both.

use core::ops::Range;

use super::base::{
    heap::{Heap, NoMemory},
    units::{Block, BlockSize, Extent},
};

/// How many streams, or requests that may begin one, are remembered.
const STREAMS: usize = 32;
/// How many requests in a row make a stream. Random I/O makes two by chance, but hardly three.
const CONVINCING: u32 = 3;
const FIRST_WINDOW: u64 = 4;
/// The most sectors that a stream can skip.
const LONGEST_SKIP: u64 = 2048;

#[derive(Clone, Copy, Default)]
struct Stream {
    write: bool,
    /// From its first request to its latest.
    extent: Extent,
    requests: u32,
    /// How far ahead to read, in blocks.
    window: u64,
    /// The block after the last one read ahead.
    ahead_end: Block,
    used_at: u64,
}

impl Stream {
    /// How far past its end it can go on. The longer it is, the less likely that is chance.
    fn slack(&self) -> u64 {
        if self.requests < CONVINCING {
            return 0;
        }
        (self.extent.sectors() / 8).min(LONGEST_SKIP)
    }
}

pub(crate) struct Streams<H: Heap> {
    streams: H::Slice<Stream>,
    clock: u64,
}

impl<H: Heap> Streams<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            streams: H::slice(STREAMS, Stream::default)?,
            clock: 0,
        })
    }

    pub(crate) fn clear(&mut self) {
        self.streams.fill(Stream::default());
    }

    /// Adds a request to the longest stream that it `continues`, or else replaces the stalest.
    fn join(
        &mut self,
        write: bool,
        extent: Extent,
        continues: impl Fn(&Stream) -> bool,
    ) -> Option<&mut Stream> {
        self.clock = self.clock.wrapping_add(1);
        let streams = self.streams.iter().enumerate();
        let continued = streams.filter(|(_, s)| s.requests > 0 && s.write == write && continues(s));
        let stream = match continued.max_by_key(|(_, s)| s.requests) {
            Some((index, _)) => self.streams.get_mut(index)?,
            None => {
                let stalest = self.streams.iter_mut().min_by_key(|s| s.used_at)?;
                *stalest = Stream {
                    write,
                    extent,
                    ..Stream::default()
                };
                stalest
            }
        };
        stream.extent.end = extent.end;
        stream.requests = stream.requests.saturating_add(1);
        stream.used_at = self.clock;
        Some(stream)
    }

    /// Notes a request, whose first block has `missed` or not, and says what it calls for.
    pub(crate) fn follow(
        &mut self,
        write: bool,
        extent: Extent,
        missed: bool,
        limits: Limits,
    ) -> Route {
        let size = limits.size;
        let (first, after) = (size.block_of(extent.start), size.block_after(extent));

        // Hits that went by unseen leave a gap: the rest of a block, or blocks already in core.
        let continues = |stream: &Stream| {
            let gap = extent.start.checked_sub(stream.extent.end);
            gap.is_some_and(|gap| {
                gap < size.sectors() + stream.slack() || first <= stream.ahead_end
            })
        };
        let Some(stream) = self.join(write, extent, continues) else {
            return Route::PLAIN;
        };
        if limits.bypass > 0 && stream.extent.bytes() > limits.bypass {
            return Route::Bypass;
        }
        if limits.window == 0 || stream.requests < CONVINCING {
            return Route::PLAIN;
        }

        if missed && first < stream.ahead_end {
            // What was read ahead did not last until it was needed.
            stream.window /= 4;
            stream.ahead_end = after;
        }
        if stream.ahead_end.since(after) > stream.window / 2 {
            return Route::PLAIN;
        }
        let least = FIRST_WINDOW.max(size.blocks_in(extent));
        stream.window = (stream.window * 2).max(least).min(limits.window);
        let start = stream.ahead_end.max(after);
        stream.ahead_end = Block(after.0 + stream.window).min(limits.end);
        Route::Cached(start..stream.ahead_end)
    }
}

/// What streams depend on but do not decide.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) size: BlockSize,
    /// The block after the device's last.
    pub(crate) end: Block,
    /// The most blocks to read ahead.
    pub(crate) window: u64,
    /// The length in bytes past which a stream goes around the cache; 0 for never.
    pub(crate) bypass: u64,
}

/// Which way a request goes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Route {
    /// Through the cache, reading these blocks ahead, often none.
    Cached(Range<Block>),
    Bypass,
}

impl Route {
    pub(crate) const PLAIN: Self = Self::Cached(Block(0)..Block(0));
}

#[cfg(test)]
mod tests {
    use super::{super::base::heap::TestHeap, *};

    #[test]
    fn the_third_request_starts_read_ahead_and_a_long_stream_is_bypassed() {
        let mut streams = Streams::<TestHeap>::new().unwrap();
        let limits = Limits {
            size: BlockSize::DEFAULT,
            end: Block(6),
            window: 64,
            bypass: 3 * 4096,
        };
        let routes = [0, 8, 16, 24].map(|start| {
            let end = start + 8;
            streams.follow(false, Extent { start, end }, true, limits)
        });
        let ahead = Route::Cached(Block(3)..Block(6));
        assert_eq!(routes, [Route::PLAIN, Route::PLAIN, ahead, Route::Bypass]);
    }
}
