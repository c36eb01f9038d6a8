// SPDX-License-Identifier: GPL-2.0

//! A device's buffers in the order of their blocks.
//!
//! It answers one question, which buffer comes next from a block on, for the buffers that wait for
//! write-back and for all. It does not know why a buffer is in one set or the other.
//!
//! The hash table can already step from a block to the one after it, so only the first buffer of
//! each *run* of adjacent blocks is kept here, and a stream costs next to nothing. Those heads make
//! a digital search tree: the bits of a block's number, from the top, say which way to go, and a
//! node sits at the first free place on its way. That needs no balancing and no memory, and is
//! never deeper than a block's number has bits.
//!
//! Write-back needs its buffers in order all the time. The others need an order only when a range
//! is walked, and most are evicted before that. So they begin *unsorted*, on a list for their
//! *region* of the device, and a walk sorts one of them for each block that it looks up there. A
//! walk thus pays for no region outside its range, and in each of the others for its blocks or for
//! its buffers, whichever are fewer.

use core::ops::Range;

use super::{
    base::{
        heap::{Heap, NoMemory},
        invariant::{broken, decrement},
        list::Guarded,
        units::{Block, BufId, Key},
    },
    buffer::header::{Buf, Headers},
};

// `Header::index_links` are a head's two children, or the buffers before and after an unsorted one,
// each plus 1. The first also has these.
const CHILD: u32 = (1 << 29) - 1;
const HEAD: u32 = 1 << 29;
const SET_SHIFT: u32 = 30;
/// In place of [`Set::Other`], for one that is in no tree.
const UNSORTED: u32 = 3 << SET_SHIFT;

const REGIONS: usize = if cfg!(loom) { 2 } else { 4096 };
/// A region has at least 2 to this power of blocks.
const SMALLEST_REGION: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Set {
    /// Those that write-back may pick.
    Delayed = 1,
    Other = 2,
}

#[inline(always)]
fn marks(buf: Buf<'_>) -> u32 {
    buf.index_links[0].get()
}

#[inline(always)]
pub(crate) fn set_of(buf: Buf<'_>) -> Option<Set> {
    match marks(buf) >> SET_SHIFT {
        0 => None,
        1 => Some(Set::Delayed),
        _ => Some(Set::Other),
    }
}

#[inline(always)]
fn is_unsorted(buf: Buf<'_>) -> bool {
    marks(buf) >= UNSORTED
}

#[inline(always)]
fn is_sorted_in(buf: Buf<'_>, set: Set) -> bool {
    marks(buf) >> SET_SHIFT == set as u32
}

#[inline(always)]
fn member(bufs: &impl Headers, key: Key, set: Set) -> Option<Buf<'_>> {
    bufs.find(key).filter(|&buf| is_sorted_in(buf, set))
}

/// The sorted buffer of `set` whose block is `step` from that of `buf`, which is 1 or -1.
///
/// A stream's blocks mostly have adjacent buffers too, and looking there is cheaper than hashing.
#[inline(always)]
fn neighbour<'a>(bufs: &'a impl Headers, buf: Buf<'_>, step: i32, set: Set) -> Option<Buf<'a>> {
    let key = buf.key().step(step);
    let near = bufs.get(BufId(buf.id.0.wrapping_add_signed(step)));
    let near = near.filter(|&near| near.key() == key && is_sorted_in(near, set));
    near.or_else(|| member(bufs, key, set))
}

#[inline(always)]
fn follow<'a>(bufs: &'a impl Headers, link: &Guarded) -> Option<Buf<'a>> {
    // No buffer has the index that 0 gives.
    bufs.get(BufId((link.get() & CHILD).wrapping_sub(1)))
}

fn point(link: &Guarded, to: Option<Buf<'_>>) {
    link.set((link.get() & !CHILD) | to.map_or(0, |buf| buf.id.0 + 1));
}

/// The link of `node` that `block` takes at this bit.
#[inline(always)]
fn branch(node: Buf<'_>, block: u64, bit: u32) -> &Guarded {
    let [lower, higher] = &node.header.index_links;
    if block.wrapping_shr(bit) & 1 == 0 {
        lower
    } else {
        higher
    }
}

/// The link to the lower child of `node` if it has one, and else to the higher.
fn first_branch(node: Buf<'_>) -> &Guarded {
    branch(node, (marks(node) & CHILD == 0).into(), 0)
}

/// The heads of one set's runs.
#[derive(Default)]
struct Tree {
    root: Guarded,
    /// Every block in it is below 2 to this power.
    bits: u32,
    len: u32,
}

impl Tree {
    fn insert(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        let block = buf.block().0;
        while block >> self.bits != 0 {
            // One more level: any leaf can be the new root, above all the rest.
            if let Some(leaf) = take_leaf(bufs, &self.root) {
                point(&leaf.index_links[0], follow(bufs, &self.root));
                point(&self.root, Some(leaf));
            }
            self.bits += 1;
        }
        let (mut link, mut bits) = (&self.root, (0..self.bits).rev());
        while let Some(node) = follow(bufs, link) {
            let Some(bit) = bits.next() else {
                return broken("the index, which has a block twice,");
            };
            link = branch(node, block, bit);
        }
        point(link, Some(buf));
        buf.index_links[0].set(marks(buf) | HEAD);
        self.len += 1;
    }

    /// Takes out a head. The `heir` to its run, if any, becomes one.
    fn remove(&mut self, bufs: &impl Headers, buf: Buf<'_>, heir: Option<Buf<'_>>) {
        let (mut link, mut bits) = (&self.root, (0..self.bits).rev());
        while link.get() & CHILD != buf.id.0 + 1 {
            let Some((node, bit)) = follow(bufs, link).zip(bits.next()) else {
                return broken("the index, which lacks a head,");
            };
            link = branch(node, buf.block().0, bit);
        }
        // Any block that would have come the same way can take its place, such as a leaf below it.
        let fits = heir.filter(|heir| (heir.block().0 ^ buf.block().0) >> bits.len() == 0);
        let successor = fits.or_else(|| take_leaf(bufs, link).filter(|leaf| leaf.id != buf.id));
        if let Some(successor) = successor {
            let [lower, higher] = &successor.index_links;
            lower.set(marks(buf));
            higher.set(buf.index_links[1].get());
            point(link, Some(successor));
        }
        buf.index_links[0].set(marks(buf) & !(HEAD | CHILD));
        buf.index_links[1].set(0);
        if fits.is_none() {
            decrement(&mut self.len, "the count of runs");
            heir.into_iter().for_each(|heir| self.insert(bufs, heir));
        }
    }

    /// The lowest head at or after `block`.
    fn next<'a>(&self, bufs: &'a impl Headers, block: u64) -> Option<Buf<'a>> {
        if block >> self.bits != 0 {
            return None;
        }
        let mut best: Option<Buf<'a>> = None;
        let mut consider = |node: Buf<'a>| {
            if node.block().0 >= block && best.is_none_or(|best| node.block() < best.block()) {
                best = Some(node);
            }
        };
        // It is on the way to `block`, or is the lowest of the last subtree passed on the right.
        let (mut next, mut bits, mut above) =
            (follow(bufs, &self.root), (0..self.bits).rev(), None);
        while let Some(node) = next {
            consider(node);
            let Some(bit) = bits.next() else { break };
            if (block >> bit) & 1 == 0 {
                above = follow(bufs, &node.index_links[1]).or(above);
            }
            next = follow(bufs, branch(node, block, bit));
        }
        while let Some(node) = above {
            consider(node);
            above = follow(bufs, first_branch(node));
        }
        best
    }
}

/// Unlinks a leaf of the subtree at `link`.
fn take_leaf<'a: 'b, 'b>(bufs: &'a impl Headers, mut link: &'b Guarded) -> Option<Buf<'a>> {
    let mut node = follow(bufs, link)?;
    while let Some(child) = follow(bufs, first_branch(node)) {
        (link, node) = (first_branch(node), child);
    }
    point(link, None);
    Some(node)
}

/// The unsorted buffers. If the device grows, its new regions share the lists of the old ones.
struct Regions<H: Heap> {
    /// The first buffer of each list, plus 1.
    firsts: H::Slice<u32>,
    /// A region has 2 to this power of blocks.
    shift: u32,
}

impl<H: Heap> Regions<H> {
    #[inline(always)]
    fn of(&self, block: Block) -> u64 {
        block.0.wrapping_shr(self.shift)
    }

    fn first<'a>(&self, bufs: &'a impl Headers, region: u64) -> Option<Buf<'a>> {
        let first = self.firsts.get(region as usize % REGIONS)?;
        bufs.get(BufId(first.checked_sub(1)?))
    }

    /// Makes `first` begin the list of `buf`, and returns what did.
    #[inline(always)]
    fn replace_first(&mut self, buf: Buf<'_>, first: u32) -> u32 {
        let list = self.of(buf.block()) as usize % REGIONS;
        let list = self.firsts.get_mut(list);
        list.map_or(0, |list| core::mem::replace(list, first))
    }

    #[inline(always)]
    fn push(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        let (link, [before, after]) = (buf.id.0.wrapping_add(1), &buf.index_links);
        before.set(UNSORTED);
        after.set(self.replace_first(buf, link));
        if let Some(next) = follow(bufs, after) {
            next.index_links[0].set(UNSORTED | link);
        }
    }

    #[inline(always)]
    fn remove(&mut self, bufs: &impl Headers, buf: Buf<'_>) {
        let [before, after] = &buf.index_links;
        match follow(bufs, before) {
            Some(previous) => previous.index_links[1].set(after.get()),
            None => _ = self.replace_first(buf, after.get()),
        }
        if let Some(next) = follow(bufs, after) {
            next.index_links[0].set(before.get());
        }
    }
}

/// A step of a walk over a range of blocks.
pub(crate) enum Step<'a> {
    /// The next buffer.
    Buffer(Buf<'a>),
    /// There is none before this block, which is further on.
    Skip(Block),
}

/// Delayed buffers on their way to the other set. [`Index::undelay_next`] must be called to the end.
pub(crate) struct DelayedRun<'a> {
    first: Buf<'a>,
    next: Option<Buf<'a>>,
    left: u32,
}

impl<'a> DelayedRun<'a> {
    /// Up to `most`, which is at least 1, from `first` on.
    pub(crate) fn new(first: Buf<'a>, most: u32) -> Self {
        Self {
            first,
            next: Some(first),
            left: most,
        }
    }
}

pub(crate) struct Index<H: Heap> {
    delayed: Tree,
    other: Tree,
    /// No block from this one on is delayed, which spares a stream the look for its next.
    delayed_end: Block,
    unsorted: Regions<H>,
}

impl<H: Heap> Index<H> {
    /// For a device whose blocks come before `end`.
    pub(crate) fn new(end: Block) -> Result<Self, NoMemory> {
        let region = end.0.div_ceil(REGIONS as u64).next_power_of_two();
        Ok(Self {
            delayed: Tree::default(),
            other: Tree::default(),
            delayed_end: Block(0),
            unsorted: Regions {
                firsts: H::slice(REGIONS, || 0)?,
                shift: region.trailing_zeros().max(SMALLEST_REGION),
            },
        })
    }

    /// Moves a buffer into a set, or out of both. It must be in neither when it changes its block.
    #[inline(always)]
    pub(crate) fn file(&mut self, bufs: &impl Headers, buf: Buf<'_>, to: Option<Set>) {
        match set_of(buf) {
            from if from == to => return,
            _ if is_unsorted(buf) => self.unsorted.remove(bufs, buf),
            Some(from) => self.cut(bufs, buf, neighbour(bufs, buf, 1, from), from),
            None => (),
        }
        match to {
            Some(Set::Delayed) => self.sort(bufs, buf, Set::Delayed),
            Some(Set::Other) => self.unsorted.push(bufs, buf),
            None => buf.index_links[0].set(0),
        }
    }

    /// The next buffer of a run. When there is none, all of them are in the other set.
    #[inline(always)]
    pub(crate) fn undelay_next<'a>(
        &mut self,
        bufs: &'a impl Headers,
        run: &mut DelayedRun<'a>,
    ) -> Option<Buf<'a>> {
        let Some((buf, left)) = run.next.zip(run.left.checked_sub(1)) else {
            self.cut(bufs, run.first, run.next, Set::Delayed);
            self.unsorted.push(bufs, run.first);
            return None;
        };
        (run.next, run.left) = (neighbour(bufs, buf, 1, Set::Delayed), left);
        if buf.id != run.first.id {
            self.unsorted.push(bufs, buf);
        }
        Some(buf)
    }

    /// Takes a sorted buffer out of its run, which goes on at the `heir`, if at all.
    #[inline(never)]
    fn cut(&mut self, bufs: &impl Headers, buf: Buf<'_>, heir: Option<Buf<'_>>, set: Set) {
        if marks(buf) & HEAD != 0 {
            self.tree(set).remove(bufs, buf, heir);
        } else if let Some(heir) = heir {
            self.tree(set).insert(bufs, heir);
        }
    }

    /// Puts a buffer that is on no list and in no run into one.
    #[inline(always)]
    fn sort(&mut self, bufs: &impl Headers, buf: Buf<'_>, set: Set) {
        buf.index_links[0].set((set as u32) << SET_SHIFT);
        buf.index_links[1].set(0);
        let next = buf.block().next();
        if set == Set::Delayed && (next >= self.delayed_end || self.delayed.len == 0) {
            self.delayed_end = next;
        } else if let Some(after) = member(bufs, buf.key().step(1), set) {
            self.tree(set).remove(bufs, after, None);
        }
        if neighbour(bufs, buf, -1, set).is_none() {
            self.tree(set).insert(bufs, buf);
        }
    }

    /// The first delayed buffer at or after `from`.
    pub(crate) fn next_delayed<'a>(&self, bufs: &'a impl Headers, from: Key) -> Option<Buf<'a>> {
        member(bufs, from, Set::Delayed).or_else(|| self.delayed.next(bufs, from.block().0))
    }

    /// A step towards the first buffer of either set among `keys`, which are some of one device's.
    pub(crate) fn step<'a>(&mut self, bufs: &'a impl Headers, keys: Range<Key>) -> Step<'a> {
        let (from, end) = (keys.start.block(), keys.end.block());
        if let Some(buf) = bufs.find(keys.start).filter(|&buf| set_of(buf).is_some()) {
            return Step::Buffer(buf);
        }
        let region = self.unsorted.of(from);
        if let Some(buf) = self.unsorted.first(bufs, region) {
            self.unsorted.remove(bufs, buf);
            self.sort(bufs, buf, Set::Other);
            return Step::Skip(from.next());
        }
        let heads = [&self.delayed, &self.other].map(|tree| tree.next(bufs, from.0));
        let head = heads.into_iter().flatten().min_by_key(|buf| buf.block());
        let head = head.filter(|buf| buf.block() < end);
        let last = self.unsorted.of(head.map_or(end, |buf| buf.block()));
        let mut between = (region + 1..last + 1).take(REGIONS);
        match between.find(|&region| self.unsorted.first(bufs, region).is_some()) {
            Some(region) => Step::Skip(Block(region << self.unsorted.shift)),
            None => head.map_or(Step::Skip(end), Step::Buffer),
        }
    }

    /// How many runs the delayed buffers make.
    pub(crate) fn delayed_runs(&self) -> u32 {
        self.delayed.len
    }

    fn tree(&mut self, set: Set) -> &mut Tree {
        match set {
            Set::Delayed => &mut self.delayed,
            Set::Other => &mut self.other,
        }
    }

    /// Whether a buffer is linked to its list, or else is in its set's tree exactly if it begins a run.
    #[cfg(feature = "audit")]
    pub(crate) fn is_sound(&self, bufs: &impl Headers, buf: Buf<'_>) -> bool {
        if is_unsorted(buf) {
            let [before, after] = buf.index_links.each_ref().map(|link| follow(bufs, link));
            let here = match before {
                Some(before) if is_unsorted(before) => follow(bufs, &before.index_links[1]),
                _ => self.unsorted.first(bufs, self.unsorted.of(buf.block())),
            };
            return here.is_some_and(|here| here.id == buf.id) && after.is_none_or(is_unsorted);
        }
        set_of(buf).is_none_or(|set| {
            let tree = if set == Set::Delayed {
                &self.delayed
            } else {
                &self.other
            };
            let begins = member(bufs, buf.key().step(-1), set).is_none();
            let found = || {
                tree.next(bufs, buf.block().0)
                    .is_some_and(|head| head.id == buf.id)
            };
            begins == (marks(buf) & HEAD != 0) && (!begins || found())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{base::heap::TestHeap, buffer::header::TestTable},
        *,
    };

    const NBUF: u64 = 200;

    /// The first block from `from` on that has a buffer.
    fn walk(index: &mut Index<TestHeap>, bufs: &TestTable, mut from: u64) -> Option<u64> {
        while from < NBUF {
            match index.step(bufs, Key(from)..Key(NBUF)) {
                Step::Buffer(buf) => return Some(buf.block().0),
                Step::Skip(to) => from = to.0,
            }
        }
        None
    }

    #[test]
    fn it_agrees_with_a_plain_list_through_any_changes() {
        let (bufs, mut index) = (TestTable::new(NBUF), Index::new(Block(NBUF)).unwrap());
        let mut model = [None; NBUF as usize];
        for step in 0..20_000 {
            // Low blocks come first, so that the trees have to grow.
            let random = Key(step).scramble();
            let (block, from) = (random % NBUF.min(1 + step / 8), (random >> 16) % (2 * NBUF));
            let to = [None, Some(Set::Delayed), Some(Set::Other)][(random >> 32) as usize % 3];
            index.file(&bufs, bufs.buf(block as u32), to);
            model[block as usize] = to;
            if to == Some(Set::Delayed) && step % 7 == 0 {
                let mut run = DelayedRun::new(bufs.buf(block as u32), 3);
                let moved = core::iter::from_fn(|| index.undelay_next(&bufs, &mut run)).count();
                let run = model[block as usize..]
                    .iter_mut()
                    .take_while(|set| **set == to);
                assert_eq!(
                    run.take(3).map(|set| *set = Some(Set::Other)).count(),
                    moved
                );
            }

            let first =
                |test: fn(Option<Set>) -> bool| (from..NBUF).find(|&n| test(model[n as usize]));
            let found = |buf: Option<Buf<'_>>| buf.map(|buf| buf.block().0);
            let delayed = |set| set == Some(Set::Delayed);
            assert_eq!(walk(&mut index, &bufs, from), first(|set| set.is_some()));
            assert_eq!(found(index.next_delayed(&bufs, Key(from))), first(delayed));
            let runs = model.chunk_by(|a, b| a == b).filter(|run| delayed(run[0]));
            assert_eq!(index.delayed_runs() as usize, runs.count());
        }
    }
}
