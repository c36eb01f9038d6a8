// SPDX-License-Identifier: GPL-2.0

//! Where the store leaves its answers for the worker. Safe from interrupt context.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{
    base::{
        atomic::{AtomicI16, AtomicU64},
        limits::{TAGS, TRANSFERS},
        ops::{Errno, Outcome},
    },
    buffer::store::Tag,
    waiters::ReqId,
};

/// What a tag stands for.
pub(crate) enum Tagged {
    /// The transfer with this index.
    Transfer(usize),
    Flush,
    /// This request, going around the cache.
    Forward(ReqId),
}

impl From<Tagged> for Tag {
    fn from(tagged: Tagged) -> Self {
        Self(match tagged {
            Tagged::Transfer(index) => index,
            Tagged::Flush => TRANSFERS,
            Tagged::Forward(id) => TRANSFERS + 1 + usize::from(id.0),
        })
    }
}

impl From<Tag> for Tagged {
    fn from(tag: Tag) -> Self {
        match tag.0.checked_sub(TRANSFERS) {
            None => Self::Transfer(tag.0),
            Some(0) => Self::Flush,
            Some(past) => Self::Forward(ReqId((past - 1) as u8)),
        }
    }
}

/// A place for every tag, so that posting never fails or waits.
pub(crate) struct Mailbox {
    errors: [AtomicI16; TAGS],
    posted: [AtomicU64; TAGS.div_ceil(64)],
}

impl Mailbox {
    pub(crate) fn new() -> Self {
        Self {
            errors: core::array::from_fn(|_| AtomicI16::new(0)),
            posted: core::array::from_fn(|_| AtomicU64::new(0)),
        }
    }

    pub(crate) fn post(&self, tag: Tag, outcome: Outcome) {
        if let (Some(error), Some(posted)) = (self.errors.get(tag.0), self.posted.get(tag.0 / 64)) {
            error.store(outcome.err().map_or(0, |errno| errno.0), Relaxed);
            posted.fetch_or(1 << (tag.0 % 64), Release);
        }
    }

    /// Hands over, and forgets, what has been posted.
    pub(crate) fn collect(&self, mut each: impl FnMut(Tagged, Outcome)) {
        for (word, posted) in self.posted.iter().enumerate() {
            if posted.load(Relaxed) == 0 {
                continue;
            }
            let mut bits = posted.swap(0, Acquire);
            while bits != 0 {
                let tag = Tag(word * 64 + bits.trailing_zeros() as usize);
                bits &= bits - 1;
                let error = self
                    .errors
                    .get(tag.0)
                    .map_or(0, |error| error.load(Relaxed));
                each(
                    tag.into(),
                    if error == 0 {
                        Ok(())
                    } else {
                        Err(Errno(error))
                    },
                );
            }
        }
    }
}
