// SPDX-License-Identifier: GPL-2.0

//! Values that are one of a few words.

use core::ffi::CStr;

use super::{
    cache::{Mode, Policy},
    Direct, Fault,
};

/// One of a fixed set of words.
pub trait Word: Copy + PartialEq + 'static {
    /// Each, with its spelling.
    const ALL: &'static [(Self, &'static CStr)];
    /// What to say of any other.
    const OTHERWISE: &'static str;

    /// Its spelling.
    fn word(self) -> &'static CStr {
        let entry = Self::ALL.iter().find(|entry| entry.0 == self);
        entry.map_or(c"", |entry| entry.1)
    }

    /// The spelling of the value with this index, leaving out other ways to spell each.
    fn nth(index: usize) -> Option<&'static CStr> {
        let usual = Self::ALL.iter().filter(|entry| entry.0.word() == entry.1);
        usual.map(|entry| entry.1).nth(index)
    }

    /// Reads it, in either case.
    fn parse(text: &[u8]) -> Result<Self, Fault> {
        let text = text.trim_ascii();
        let mut entries = Self::ALL.iter();
        let entry = entries.find(|entry| entry.1.to_bytes().eq_ignore_ascii_case(text));
        entry
            .map(|entry| entry.0)
            .ok_or(Fault::invalid(Self::OTHERWISE))
    }
}

impl Word for Mode {
    const ALL: &'static [(Self, &'static CStr)] = &[
        (Self::WriteBack, c"writeback"),
        (Self::WriteBehind, c"writebehind"),
        (Self::WriteThrough, c"writethrough"),
        (Self::WriteAround, c"writearound"),
    ];
    const OTHERWISE: &'static str = "must be writeback, writebehind, writethrough or writearound";
}

impl Word for Policy {
    const ALL: &'static [(Self, &'static CStr)] = &[
        (Self::Lru, c"lru"),
        (Self::Lirs, c"lirs"),
        (Self::S3Fifo, c"s3fifo"),
    ];
    const OTHERWISE: &'static str = "must be lru, lirs or s3fifo";
}

impl Word for Direct {
    const ALL: &'static [(Self, &'static CStr)] = &[
        (Self::Auto, c"auto"),
        (Self::On, c"on"),
        (Self::Off, c"off"),
        (Self::On, c"1"),
        (Self::Off, c"0"),
    ];
    const OTHERWISE: &'static str = "must be auto, on or off";
}

impl Word for bool {
    const ALL: &'static [(Self, &'static CStr)] = &[
        (true, c"1"),
        (false, c"0"),
        (true, c"on"),
        (false, c"off"),
        (true, c"yes"),
        (false, c"no"),
        (true, c"y"),
        (false, c"n"),
        (true, c"true"),
        (false, c"false"),
    ];
    const OTHERWISE: &'static str = "must be 1 or 0, on or off, yes or no, true or false";
}
