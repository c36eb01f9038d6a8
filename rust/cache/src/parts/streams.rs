// SPDX-License-Identifier: GPL-2.0

//! Sequential streams, and `breada`.
//!
//! Only requests that reach the locked side are followed. That is enough: a stream that needs
//! reading ahead either misses or meets a block that was read ahead, and the hit path passes on
//! both.

use core::ops::Range;

use super::{
    member::Locked, pool::STRETCH, Block, Event, Extent, NoMemory, Platform, Stat, SECTOR_SIZE,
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
    fetched: Block,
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

pub(super) struct Streams<P: Platform> {
    streams: P::Array<Stream>,
    clock: u64,
}

impl<P: Platform> Streams<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            streams: P::array(STREAMS, |_| Ok(Stream::default()))?,
            clock: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        self.streams.fill(Stream::default());
    }

    /// Adds a request to the longest stream that it `continues`, or else replaces the stalest.
    fn follow(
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
}

/// What a request's place in its stream calls for.
pub(super) enum Advice {
    /// Reading these blocks ahead, often none.
    Ahead(Range<Block>),
    Bypass,
}

impl Advice {
    const NONE: Self = Self::Ahead(Block(0)..Block(0));
}

impl<P: Platform> Locked<'_, P> {
    pub(super) fn advise(&mut self, write: bool, extent: Extent) -> Advice {
        let size = self.table.block_size;
        let bypass = self.dev.settings.bypass;
        let largest = if write { 0 } else { self.largest_window() };
        if largest == 0 && bypass == 0 {
            return Advice::NONE;
        }
        let (first, after) = (size.block_of(extent.start), size.block_after(extent));
        let missed = self.incore(first).is_none();

        // Hits that went by unseen leave a gap: the rest of a block, or blocks already in core.
        let block_sectors = u64::from(size.bytes()) / SECTOR_SIZE as u64;
        let continues = |stream: &Stream| {
            let gap = extent.start.checked_sub(stream.extent.end);
            gap.is_some_and(|gap| gap < block_sectors + stream.slack() || first <= stream.fetched)
        };
        let Some(stream) = self.dev.streams.follow(write, extent, continues) else {
            return Advice::NONE;
        };
        if bypass > 0 && stream.extent.bytes() > bypass {
            return Advice::Bypass;
        }
        if largest == 0 || stream.requests < CONVINCING {
            return Advice::NONE;
        }

        if missed && first < stream.fetched {
            // What was read ahead did not last until it was needed.
            stream.window /= 4;
            stream.fetched = after;
        }
        if stream.fetched.since(after) > stream.window / 2 {
            return Advice::NONE;
        }
        let least = FIRST_WINDOW.max(size.blocks_in(extent));
        stream.window = (stream.window * 2).max(least).min(largest);
        let start = stream.fetched.max(after);
        stream.fetched = Block(after.0 + stream.window).min(size.block_after(self.dev.whole));
        Advice::Ahead(start..stream.fetched)
    }

    /// In blocks. Eight streams fit the cache, and a window of one block is not worth having.
    fn largest_window(&self) -> u64 {
        let fits = (self.pool.share() / 8).min(self.room() / 2);
        let allowed = self.table.block_size.fitting(self.dev.settings.readahead);
        if fits < 2 {
            0
        } else {
            allowed.min(fits.into())
        }
    }

    /// Starts reading some of `blocks`, and leaves the rest in it. It never waits for a buffer.
    pub(super) fn breada(&mut self, blocks: &mut Range<Block>) {
        let (block, end) = (blocks.start, blocks.end.min(blocks.start.plus(STRETCH)));
        let mut count = 0;
        while blocks.start < end {
            if self.incore(blocks.start).is_none() {
                let Some(buf) = self.assign(blocks.start) else {
                    blocks.start = blocks.end;
                    break;
                };
                self.start_filling(buf, true, false);
                count += 1;
            }
            blocks.start = blocks.start.next();
        }
        if count > 0 {
            self.dev.counters.add(Stat::ReadaheadIssued, count.into());
            self.trace(Event::Breada { block, count });
        }
    }
}
