// SPDX-License-Identifier: GPL-2.0

//! What is said of each option in `table`.

use core::ffi::CStr;

use super::{cache::Settings, Fault, Word};

/// What an option's value looks like.
#[derive(Clone, Copy)]
pub enum Value {
    /// A path, or a word such as `ram`.
    Path,
    /// Bytes, with a unit if wanted.
    Size,
    /// A plain number.
    Number,
    /// On or off. The name alone means on.
    Switch,
    /// One of the words that this [`Word::nth`] gives.
    Word(fn(usize) -> Option<&'static CStr>),
    /// A v6blk device.
    Device,
}

/// Where an option can be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// As a module parameter or to `add`. It then reads back from `cache/`.
    Fixed,
    /// The same, and its file can be written.
    Live,
    /// Only to `add`. It reads back too.
    AddOnly,
    /// Only as a module parameter.
    ModuleOnly,
    /// As `Live`, with its file in `cache/bdflush/`.
    Bdflush,
}

/// A value as it reads back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shown {
    /// In decimal.
    Number(u64),
    /// As it is spelt.
    Word(&'static CStr),
}

impl From<u64> for Shown {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<u32> for Shown {
    fn from(number: u32) -> Self {
        Self::Number(number.into())
    }
}

impl<T: Word> From<T> for Shown {
    fn from(word: T) -> Self {
        Self::Word(word.word())
    }
}

/// The way to the field of the cache's [`Settings`] that an option stands for.
#[derive(Clone, Copy)]
pub struct Setting {
    /// Parses a value into it. A bad one changes nothing.
    pub set: fn(&mut Settings, &[u8]) -> Result<(), Fault>,
    /// Reads it.
    pub get: fn(&Settings) -> Shown,
}

/// An option.
#[derive(Clone, Copy)]
pub struct Spec {
    /// Its name.
    pub word: &'static CStr,
    /// What its value looks like.
    pub value: Value,
    /// Where it can be given.
    pub scope: Scope,
    /// One line for `modinfo` and `--help`, with the default in brackets.
    pub help: &'static str,
    /// `None` if the driver acts on it itself.
    pub setting: Option<Setting>,
}
