// SPDX-License-Identifier: GPL-2.0

//! Sequential streams: which requests belong to one, and how far to read ahead of it.
//!
//! It sees blocks, not buffers, and reads nothing itself.
//!
//! There is no list of streams. A request that misses leaves a *trail* where it ends, and one that
//! begins there picks it up. Once a stream is read ahead its requests hit and go by unseen, until
//! one meets the *trigger*, a marked block halfway through what was read. That has a trail too.
//! A backward stream is a forward one on a device seen from its other end.
//!
//! While others wait for the store, a stream gets no trigger. It only lengthens the reads that it
//! waits for, so it has no more requests at the store than it would have without the cache.

use super::base;

mod company;
mod trails;

use core::ops::Range;

pub(crate) use self::trails::Trails;
use self::{
    company::Company,
    trails::{Trail, REACH},
};
use super::base::{
    heap::Heap,
    units::{Block, DevId},
};

/// The score that makes a stream. A request that follows on scores 2, so it takes three in all.
const CONVINCING: u8 = 4;
/// After so many other requests it scores only 1, as chance has had more tries.
const SOON: u16 = 32;
const FIRST_WINDOW: u64 = 4;
/// How many blocks are read ahead between two looks at how many of them were used.
const REVIEW_BLOCKS: u32 = 1024;
const MOST_CAUTION: u32 = 6;
/// Past the last block of any device.
const MIRROR: u64 = 1 << 55;

/// What streams depend on but do not decide.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) dev: DevId,
    /// The block after the device's last.
    pub(crate) end: Block,
    /// The most blocks to read ahead.
    pub(crate) window: u64,
    /// The length in blocks past which a stream goes around the cache.
    pub(crate) bypass: u64,
    /// The most blocks in a read that carries read-ahead with it.
    pub(crate) joint: u64,
    /// How many blocks the store can add to all the open reads, at little cost to others.
    pub(crate) spare: u64,
    /// How many reads are open, and how many buffers they can have between them.
    pub(crate) reads: u32,
    pub(crate) share: u32,
}

/// Blocks to read ahead, often none.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ReadAhead {
    pub(crate) blocks: Range<Block>,
    /// The block whose use calls for more.
    pub(crate) trigger: Option<Block>,
}

/// Which way a request goes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Cached(ReadAhead),
    Bypass,
}

impl Default for Route {
    fn default() -> Self {
        Self::Cached(ReadAhead::default())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Turns blocks into places, and back.
    fn orient(self, range: Range<u64>) -> Range<u64> {
        match self {
            Self::Forward => range,
            Self::Backward => MIRROR.saturating_sub(range.end)..MIRROR.saturating_sub(range.start),
        }
    }
}

/// One device's side of the matter.
#[derive(Default)]
pub(crate) struct Streams {
    /// Changes to disown its trails.
    generation: u8,
    requests: u16,
    /// For how many more requests a stream in each direction is looked for, beyond a lone request.
    expected: [u16; 2],
    /// A stream is read ahead by twice its length, halved this many times.
    caution: u32,
    issued: u32,
    used: u32,
    pub(crate) company: Company,
}

impl Streams {
    pub(crate) fn clear(&mut self) {
        *self = Self {
            generation: self.generation.wrapping_add(1),
            ..Self::default()
        };
    }

    /// Notes that blocks which were read ahead have been asked for.
    pub(crate) fn note_used(&mut self, blocks: u32) {
        self.used = self.used.saturating_add(blocks);
    }

    /// Notes that blocks are being read ahead. Waste shrinks the windows, of short streams most.
    pub(crate) fn note_issued(&mut self, blocks: u32) {
        self.issued = self.issued.saturating_add(blocks);
        if self.issued >= REVIEW_BLOCKS {
            let wasted = self.issued.saturating_sub(self.used);
            if wasted > self.issued / 4 {
                self.caution = (self.caution + 1).min(MOST_CAUTION);
            } else if wasted < self.issued / 10 {
                self.caution = self.caution.saturating_sub(1);
            }
            (self.issued, self.used) = (0, 0);
        }
    }

    /// Notes a request for `blocks`, and says what it calls for. `cached` tells the blocks that
    /// may have been hit unseen.
    pub(crate) fn follow<H: Heap>(
        &mut self,
        trails: &mut Trails<H>,
        write: bool,
        blocks: Range<Block>,
        limits: Limits,
        cached: impl Fn(Block) -> bool,
    ) -> Route {
        self.expected = self.expected.map(|left| left.saturating_sub(1));
        let blocks = blocks.start.0..blocks.end.0;
        let found = self.pick_up(trails, write, blocks.clone(), limits.dev, &cached);
        if let Some((mut trail, direction)) = found {
            let soon = self.requests.wrapping_sub(trail.request) < SOON;
            trail.score = trail.score.saturating_add(1 + u8::from(soon));
            if let Some(period) = trail.stranger.take_if(|_| trail.score >= CONVINCING) {
                self.company.forgive(period);
            }
            return self.go_on(trails, trail, direction.orient(blocks), direction, limits);
        }
        // Next to a cached block, it may well be a stream that has lost its trail.
        let stranger =
            || !(cached(Block(blocks.start.saturating_sub(1))) || cached(Block(blocks.end)));
        let trail = Trail {
            lane: self.lane(limits.dev, write, Direction::Forward),
            place: blocks.start,
            stranger: self.company.note_stranger(stranger),
            ..Trail::default()
        };
        self.go_on(trails, trail, blocks, Direction::Forward, limits)
    }

    /// Notes that a request for `blocks` has met a trigger.
    pub(crate) fn triggered<H: Heap>(
        &mut self,
        trails: &mut Trails<H>,
        trigger: Block,
        blocks: Range<Block>,
        limits: Limits,
    ) -> ReadAhead {
        for direction in [Direction::Forward, Direction::Backward] {
            let lane = self.lane(limits.dev, false, direction);
            let place = direction.orient(trigger.0..trigger.next().0).start;
            let Some(trail) = trails.take(lane, place, |t| t.place == place, |t| t.lead > 0) else {
                continue;
            };
            let frontier = place + u64::from(trail.lead);
            trails.take(lane, frontier, |t| t.place == frontier, |t| t.lead == 0);
            let places = direction.orient(blocks.start.0..blocks.end.0);
            if let Route::Cached(ahead) = self.go_on(trails, trail, places, direction, limits) {
                return ahead;
            }
        }
        ReadAhead::default()
    }

    fn lane(&self, dev: DevId, write: bool, direction: Direction) -> u32 {
        u32::from_le_bytes([dev.0, self.generation, write.into(), direction as u8])
    }

    /// Takes the trail of the stream that a request continues.
    #[inline(always)]
    fn pick_up<H: Heap>(
        &self,
        trails: &mut Trails<H>,
        write: bool,
        blocks: Range<u64>,
        dev: DevId,
        cached: impl Fn(Block) -> bool,
    ) -> Option<(Trail, Direction)> {
        let (forward, backward) = (Direction::Forward, Direction::Backward);
        let [expects_forward, expects_backward] = self.expected.map(|left| left > 0);
        let (lane, wide) = (
            self.lane(dev, write, forward),
            expects_forward || (blocks.start + 1) % REACH == 0,
        );
        if let Some(trail) = continued(trails, lane, forward, blocks.clone(), wide, &cached) {
            return Some((trail, forward));
        }
        if expects_backward {
            let lane = self.lane(dev, write, backward);
            if let Some(trail) = continued(trails, lane, backward, blocks.clone(), true, &cached) {
                return Some((trail, backward));
            }
        }
        // A lone request leaves only a forward trail. Going backward, this one is as long.
        let place = blocks.end + (blocks.end - blocks.start);
        let start = |trail: &Trail| trail.place.wrapping_sub(trail.length.into());
        let adjoins = |trail: &Trail| blocks.end.wrapping_sub(start(trail)) < 2;
        let precedes = |trail: &Trail| {
            trail.score == 0 && (blocks.start + 1..=blocks.end).contains(&start(trail))
        };
        let lone = trails.take(lane, place, adjoins, precedes)?;
        let trail = Trail {
            lane: self.lane(dev, write, Direction::Backward),
            place: Direction::Backward.orient(blocks).start,
            ..lone
        };
        Some((trail, Direction::Backward))
    }

    /// Takes a stream from its last trail to the end of a request, and leaves new ones.
    #[inline(always)]
    fn go_on<H: Heap>(
        &mut self,
        trails: &mut Trails<H>,
        last: Trail,
        request: Range<u64>,
        direction: Direction,
        limits: Limits,
    ) -> Route {
        let mut window = limits.window;
        if limits.reads > 1 && (last.length == 0 || last.request != self.requests) {
            self.company.note_overlap();
            // If each of them is a stream, what they read ahead must not evict itself.
            window = window.min((limits.share / limits.reads / 2).into());
        }
        self.requests = self.requests.wrapping_add(1);
        let expected = self.expected.get_mut(direction as usize);
        if let Some(left) = expected.filter(|_| last.score > 0) {
            *left = u16::MAX;
        }
        let length = u64::from(last.length) + request.end.saturating_sub(last.place);
        let bypass = length > limits.bypass;
        let start = request.end.max(last.place + u64::from(last.lead));
        let len = request.end - request.start;
        let alone = !self.company.is_present();
        // Only what comes straight after a read can travel with it.
        let joins = last.lead == 0 && direction == Direction::Forward;
        let most = match (alone, joins) {
            _ if last.score < CONVINCING || bypass => 0,
            (true, _) => window,
            (false, true) => window
                .min(limits.spare / u64::from(limits.reads.max(2) - 1))
                .min(limits.joint.saturating_sub(len)),
            (false, false) => 0,
        };
        let wanted = ((2 * length) >> self.caution).max(len).max(FIRST_WINDOW);
        let edge = direction.orient(0..limits.end.0).end;
        let end = (request.end + wanted.min(most)).min(edge).max(start);
        // In company the trail stays behind, and is picked up across the blocks that were hit.
        let frontier = if alone { end } else { start };

        let mut leave = |place: u64| {
            let trail = Trail {
                place,
                length: (length + (place - request.end)).min(u32::MAX.into()) as u32,
                lead: (frontier - place) as u32,
                request: self.requests,
                ..last
            };
            trails.put(trail);
        };
        leave(frontier);
        if bypass {
            return Route::Bypass;
        }
        if end == request.end {
            return Route::default();
        }
        let trigger = (frontier > request.end).then(|| request.end + (frontier - request.end) / 2);
        trigger.into_iter().for_each(leave);
        let blocks = direction.orient(start..end);
        Route::Cached(ReadAhead {
            blocks: Block(blocks.start)..Block(blocks.end),
            trigger: trigger.map(|place| Block(direction.orient(place..place + 1).start)),
        })
    }
}

/// Takes the trail that a request for `blocks` follows on from. It looks in the set before as well,
/// if told to look `wide`.
#[inline(always)]
fn continued<H: Heap>(
    trails: &mut Trails<H>,
    lane: u32,
    direction: Direction,
    blocks: Range<u64>,
    wide: bool,
    cached: impl Fn(Block) -> bool,
) -> Option<Trail> {
    let places = direction.orient(blocks);
    let (start, next) = (places.start, places.start + 1);
    // It may begin in the block where the last one ended, or after blocks that were hit.
    let near = |trail: &Trail| trail.place.wrapping_sub(start) < 2 || trail.score > 0;
    let continues = |trail: &Trail| {
        let hit = || direction.orient(trail.place..start).map(Block).all(&cached);
        (next.saturating_sub(REACH)..places.end.min(next + 1)).contains(&trail.place)
            && trail.lead == 0
            && (trail.place >= start || hit())
    };
    let found = trails.take(lane, next, near, continues);
    if found.is_some() || !wide {
        return found;
    }
    trails.take(lane, next.saturating_sub(REACH), near, continues)
}

#[cfg(test)]
mod tests {
    use super::{base::heap::TestHeap, *};

    const LIMITS: Limits = Limits {
        dev: DevId(0),
        end: Block(1000),
        window: 64,
        bypass: 100,
        joint: 32,
        spare: 32,
        reads: 1,
        share: 8192,
    };

    fn ahead(blocks: Range<u64>, trigger: u64) -> ReadAhead {
        ReadAhead {
            blocks: Block(blocks.start)..Block(blocks.end),
            trigger: Some(Block(trigger)),
        }
    }

    fn follow(requests: &[Range<u64>]) -> (Streams, Trails<TestHeap>, Route) {
        let (mut streams, mut trails) = (Streams::default(), Trails::new(0).unwrap());
        let mut route = Route::default();
        for blocks in requests {
            assert_eq!(route, Route::default());
            route = streams.follow(
                &mut trails,
                false,
                Block(blocks.start)..Block(blocks.end),
                LIMITS,
                |_| false,
            );
        }
        (streams, trails, route)
    }

    #[test]
    fn the_third_request_starts_read_ahead_and_the_trigger_keeps_it_going() {
        let (mut streams, mut trails, route) = follow(&[10..11, 11..12, 12..13]);
        assert_eq!(route, Route::Cached(ahead(13..19, 16)));
        let next = streams.triggered(&mut trails, Block(16), Block(16)..Block(17), LIMITS);
        assert_eq!(next, ahead(19..31, 24));
    }

    #[test]
    fn a_backward_stream_is_read_ahead_down_to_the_first_block() {
        assert_eq!(
            follow(&[12..14, 10..12, 8..10]).2,
            Route::Cached(ahead(0..8, 3))
        );
    }

    #[test]
    fn a_long_stream_is_bypassed() {
        assert_eq!(follow(&[0..60, 60..120]).2, Route::Bypass);
    }
}
