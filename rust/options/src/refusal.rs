// SPDX-License-Identifier: GPL-2.0

//! Saying what is wrong.

use core::fmt::{self, Display, Write};

use super::Name;

/// The class of a fault, which decides its errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Malformed, unknown, repeated or contradictory.
    Invalid,
    /// A number outside its limits.
    Range,
    /// More text than is accepted.
    TooLong,
}

/// What is wrong with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// Its class.
    pub kind: Kind,
    /// What would be allowed.
    pub reason: &'static str,
}

impl Fault {
    /// A [`Refusal`] follows this with the names that there are.
    pub(super) const UNKNOWN_OPTION: Self = Self::invalid("unknown option");

    pub(super) const fn invalid(reason: &'static str) -> Self {
        Self {
            kind: Kind::Invalid,
            reason,
        }
    }

    pub(super) const fn range(reason: &'static str) -> Self {
        Self {
            kind: Kind::Range,
            reason,
        }
    }

    /// Says where it was found.
    pub fn at<'a>(self, name: &'a [u8], value: Option<&'a [u8]>) -> Refusal<'a> {
        Refusal {
            name,
            value: value.map(<[u8]>::trim_ascii),
            fault: self,
        }
    }
}

/// A fault and where it was found. It displays as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal<'a> {
    /// The option, as typed.
    pub name: &'a [u8],
    /// Its value, as typed.
    pub value: Option<&'a [u8]>,
    /// What is wrong.
    pub fault: Fault,
}

impl Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Text(self.name).fmt(f)?;
        if let Some(value) = self.value {
            write!(f, "={}", Text(value))?;
        }
        write!(f, ": {}", self.fault.reason)?;
        if self.fault == Fault::UNKNOWN_OPTION {
            let mut names = Name::for_add().peekable();
            let mut before = "; the options are ";
            while let Some(name) = names.next() {
                let joint = if names.peek().is_some() {
                    before
                } else {
                    " and "
                };
                write!(f, "{joint}{}", Text(name.word().to_bytes()))?;
                before = ", ";
            }
        }
        Ok(())
    }
}

/// Someone's bytes, made fit for a log line: shortened, with what is not printable escaped.
pub struct Text<'a>(pub &'a [u8]);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LONGEST: usize = 160;
        for chunk in self.0.get(..LONGEST).unwrap_or(self.0).utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() {
                    write!(f, "\\x{:02x}", u32::from(c))?;
                } else {
                    f.write_char(c)?;
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        f.write_str(if self.0.len() > LONGEST { "..." } else { "" })
    }
}
