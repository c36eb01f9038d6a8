// SPDX-License-Identifier: GPL-2.0

//! What each of the store's tags stands for.

use super::{
    base::limits::{TAGS, TRANSFERS},
    buffer::store::Tag,
    waiters::ReqId,
};

#[derive(Clone, Copy)]
pub(crate) enum Tagged {
    /// The transfer with this index.
    Transfer(usize),
    Flush,
    /// This request, going around the cache.
    Forward(ReqId),
    /// The detour with this index.
    Detour(usize),
}

impl From<Tagged> for Tag {
    fn from(tagged: Tagged) -> Self {
        Self(match tagged {
            Tagged::Transfer(index) => index,
            Tagged::Flush => TRANSFERS,
            Tagged::Forward(id) => TRANSFERS + 1 + usize::from(id.0),
            Tagged::Detour(index) => TAGS + index,
        })
    }
}

impl From<Tag> for Tagged {
    fn from(tag: Tag) -> Self {
        let tag = tag.with_eager(false);
        match tag.0.checked_sub(TRANSFERS) {
            None => Self::Transfer(tag.0),
            Some(0) => Self::Flush,
            Some(_) if tag.0 >= TAGS => Self::Detour(tag.0 - TAGS),
            Some(past) => Self::Forward(ReqId((past - 1) as u8)),
        }
    }
}
