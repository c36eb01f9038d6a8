// SPDX-License-Identifier: GPL-2.0

//! A line for `cache/warm`: a verb, and runs of blocks as `FIRST+COUNT`.

use core::ops::Range;

use super::{cache::Block, line, value::digits, Fault};

const MALFORMED: Fault =
    Fault::invalid("must be read or promote, and then runs of blocks such as 100+8");

/// What to do with the blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// Bring them into the cache.
    Read,
    /// Make those that are cached the last to be recycled.
    Promote,
}

/// A line that is valid throughout.
#[derive(Clone, Copy, Debug)]
pub struct WarmLine<'a> {
    /// Its first word.
    pub verb: Verb,
    text: &'a [u8],
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

fn run(word: &[u8]) -> Result<Range<Block>, Fault> {
    let (first, [b'+', count @ ..]) = digits(word, MALFORMED)? else {
        return Err(MALFORMED);
    };
    let (count, []) = digits(count, MALFORMED)? else {
        return Err(MALFORMED);
    };
    Ok(Block(first)..Block(first.saturating_add(count)))
}

impl<'a> WarmLine<'a> {
    /// Checks all of it.
    pub fn parse(text: &'a [u8]) -> Result<Self, Fault> {
        let text = line::clean(text).map_err(|refusal| refusal.fault)?;
        let mut words = words(text);
        let verb = match words.next() {
            Some(b"read") => Verb::Read,
            Some(b"promote") => Verb::Promote,
            _ => return Err(MALFORMED),
        };
        words.try_for_each(|word| run(word).map(drop))?;
        Ok(Self { verb, text })
    }

    /// Its runs, in order.
    pub fn runs(self) -> impl Iterator<Item = Range<Block>> + 'a {
        words(self.text).skip(1).flat_map(run)
    }
}
