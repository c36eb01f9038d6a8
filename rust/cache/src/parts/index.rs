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

use super::{
    base::{
        invariant::{broken, decrement},
        list::Guarded,
        units::{BufId, Key},
    },
    buffer::header::{Buf, Headers},
};

// `Header::index_links` are a head's two children, each plus 1. The first also has these.
const CHILD: u32 = (1 << 29) - 1;
const HEAD: u32 = 1 << 29;
const SET_SHIFT: u32 = 30;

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
fn member(bufs: &impl Headers, key: Key, set: Set) -> Option<Buf<'_>> {
    bufs.find(key).filter(|&buf| set_of(buf) == Some(set))
}

/// The indexed buffer of the block `step` from that of `buf`, which is 1 or -1.
///
/// A stream's blocks mostly have adjacent buffers too, and looking there is cheaper than hashing.
#[inline(always)]
fn neighbour<'a>(bufs: &'a impl Headers, buf: Buf<'_>, step: i32) -> Option<Buf<'a>> {
    let key = buf.key().step(step);
    let is_indexed = |&buf: &Buf<'_>| set_of(buf).is_some();
    let near = bufs.get(BufId(buf.id.0.wrapping_add_signed(step)));
    let near = near.filter(|near| near.key() == key && is_indexed(near));
    near.or_else(|| bufs.find(key).filter(is_indexed))
}

#[inline(always)]
fn is_in(buf: Option<Buf<'_>>, set: Set) -> bool {
    buf.is_some_and(|buf| set_of(buf) == Some(set))
}

/// The buffer after `buf` in its run.
#[inline(always)]
pub(crate) fn next_in_run<'a>(bufs: &'a impl Headers, buf: Buf<'_>) -> Option<Buf<'a>> {
    neighbour(bufs, buf, 1).filter(|&next| set_of(next) == set_of(buf))
}

#[inline(always)]
fn follow<'a>(bufs: &'a impl Headers, link: &Guarded) -> Option<Buf<'a>> {
    bufs.get(BufId((link.get() & CHILD).checked_sub(1)?))
}

fn point(link: &Guarded, to: Option<Buf<'_>>) {
    link.set((link.get() & !CHILD) | to.map_or(0, |buf| buf.id.0 + 1));
}

/// The link of `node` that `block` takes at this bit.
#[inline(always)]
fn branch(node: Buf<'_>, block: u64, bit: u32) -> &Guarded {
    let [lower, higher] = &node.header.index_links;
    if (block >> bit) & 1 == 0 {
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

#[derive(Default)]
pub(crate) struct Index {
    delayed: Tree,
    other: Tree,
}

impl Index {
    /// Moves a buffer into a set, or out of both. It must be in neither when it changes its block.
    #[inline(always)]
    pub(crate) fn file(&mut self, bufs: &impl Headers, buf: Buf<'_>, to: Option<Set>) {
        if set_of(buf) != to {
            self.refile(bufs, buf, neighbour(bufs, buf, 1), to);
        }
    }

    /// Moves up to `most` buffers of a delayed run to the other set, and returns their number.
    pub(crate) fn undelay_run(&mut self, bufs: &impl Headers, first: Buf<'_>, most: u32) -> u32 {
        let (mut after, mut moved) = (neighbour(bufs, first, 1), 1);
        while let Some(buf) = after.filter(|_| moved < most && is_in(after, Set::Delayed)) {
            buf.index_links[0].set((Set::Other as u32) << SET_SHIFT);
            (after, moved) = (neighbour(bufs, buf, 1), moved + 1);
        }
        self.refile(bufs, first, after, Some(Set::Other));
        moved
    }

    /// Moves `buf`, and with it the buffers up to `after`, none of which is a head.
    #[inline]
    fn refile(
        &mut self,
        bufs: &impl Headers,
        buf: Buf<'_>,
        after: Option<Buf<'_>>,
        to: Option<Set>,
    ) {
        if let Some(from) = set_of(buf) {
            let heir = after.filter(|_| is_in(after, from));
            if marks(buf) & HEAD != 0 {
                self.tree(from).remove(bufs, buf, heir);
            } else if let Some(heir) = heir {
                self.tree(from).insert(bufs, heir);
            }
        }
        buf.index_links[0].set(to.map_or(0, |set| (set as u32) << SET_SHIFT));
        if let Some(to) = to {
            if let Some(after) = after.filter(|_| is_in(after, to)) {
                self.tree(to).remove(bufs, after, None);
            }
            if !is_in(neighbour(bufs, buf, -1), to) {
                self.tree(to).insert(bufs, buf);
            }
        }
    }

    /// The first delayed buffer at or after `from`.
    pub(crate) fn next_delayed<'a>(&self, bufs: &'a impl Headers, from: Key) -> Option<Buf<'a>> {
        member(bufs, from, Set::Delayed).or_else(|| self.delayed.next(bufs, from.block().0))
    }

    /// The first buffer of either set at or after `from`.
    pub(crate) fn next<'a>(&self, bufs: &'a impl Headers, from: Key) -> Option<Buf<'a>> {
        let here = bufs.find(from).filter(|&buf| set_of(buf).is_some());
        here.or_else(|| {
            let heads = [&self.delayed, &self.other].map(|tree| tree.next(bufs, from.block().0));
            heads.into_iter().flatten().min_by_key(|buf| buf.block())
        })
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

    /// Whether a buffer is in its set's tree exactly if it begins a run.
    #[cfg(feature = "audit")]
    pub(crate) fn is_sound(&self, bufs: &impl Headers, buf: Buf<'_>) -> bool {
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
    use super::{super::buffer::header::TestTable, *};

    #[test]
    fn it_agrees_with_a_plain_list_through_any_changes() {
        const NBUF: u64 = 200;
        let (bufs, mut index) = (TestTable::new(NBUF), Index::default());
        let mut model = [None; NBUF as usize];
        for step in 0..20_000 {
            // Low blocks come first, so that the trees have to grow.
            let random = Key(step).scramble();
            let (block, from) = (random % NBUF.min(1 + step / 8), (random >> 16) % (2 * NBUF));
            let to = [None, Some(Set::Delayed), Some(Set::Other)][(random >> 32) as usize % 3];
            index.file(&bufs, bufs.buf(block as u32), to);
            model[block as usize] = to;
            if to == Some(Set::Delayed) && step % 7 == 0 {
                let moved = index.undelay_run(&bufs, bufs.buf(block as u32), 3);
                let run = model[block as usize..]
                    .iter_mut()
                    .take_while(|set| **set == to);
                assert_eq!(
                    run.take(3).map(|set| *set = Some(Set::Other)).count(),
                    moved as usize
                );
            }

            let first =
                |test: fn(Option<Set>) -> bool| (from..NBUF).find(|&n| test(model[n as usize]));
            let found = |buf: Option<Buf<'_>>| buf.map(|buf| buf.block().0);
            let delayed = |set| set == Some(Set::Delayed);
            assert_eq!(
                found(index.next(&bufs, Key(from))),
                first(|set| set.is_some())
            );
            assert_eq!(found(index.next_delayed(&bufs, Key(from))), first(delayed));
            let runs = model.chunk_by(|a, b| a == b).filter(|run| delayed(run[0]));
            assert_eq!(index.delayed_runs() as usize, runs.count());
        }
    }
}
