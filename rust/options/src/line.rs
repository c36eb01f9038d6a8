// SPDX-License-Identifier: GPL-2.0

//! Splitting a line into `name=value` pairs.

use super::{value, Fault, Kind, Refusal};

/// The longest line. sysfs cuts a write at 4096 bytes, so one of that length may be incomplete.
pub const MAX_LINE: usize = 4095;

/// A name, and its value if it has one.
pub(super) type Pair<'a> = (&'a [u8], Option<&'a [u8]>);

/// Splits `text` before the first byte that `stops`.
fn split(text: &[u8], stops: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let len = text.iter().take_while(|&&c| !stops(c)).count();
    text.split_at_checked(len).unwrap_or((text, &[]))
}

/// The line without what editors and C programs put around it.
pub(super) fn clean(line: &[u8]) -> Result<&[u8], Refusal<'_>> {
    if line.len() > MAX_LINE {
        let reason = "too long; the limit is 4095 bytes";
        return Err(Fault {
            kind: Kind::TooLong,
            reason,
        }
        .at(b"line", None));
    }
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    Ok(line.strip_suffix(b"\0").unwrap_or(line).trim_ascii())
}

/// Takes the first pair off a line that starts with it.
pub(super) fn next_pair(line: &[u8]) -> Result<(Pair<'_>, &[u8]), Refusal<'_>> {
    // The kernel's own parser also lets the quotes enclose the whole pair.
    if let Some(inside) = line.strip_prefix(b"\"") {
        let (pair, rest) = quoted(inside).map_err(|fault| fault.at(line, None))?;
        let (name, value) = split(pair, |c| c == b'=');
        return Ok(((name, value.strip_prefix(b"=")), rest));
    }
    let (name, rest) = split(line, |c| c == b'=' || c.is_ascii_whitespace());
    // `size = 1M` is one pair, but `size= 1M` is an empty value, as from an unset variable.
    let spaced = || Some(rest.trim_ascii().strip_prefix(b"=")?.trim_ascii());
    let Some(text) = rest.strip_prefix(b"=").or_else(spaced) else {
        return Ok(((name, None), rest));
    };
    let (value, rest) = match text.strip_prefix(b"\"") {
        Some(inside) => quoted(inside).map_err(|fault| fault.at(name, Some(text)))?,
        None => split(text, |c| c.is_ascii_whitespace()),
    };
    Ok(((name, Some(value)), rest))
}

/// Splits the text after an opening quote at the closing one.
fn quoted(inside: &[u8]) -> Result<(&[u8], &[u8]), Fault> {
    match split(inside, |c| c == b'"') {
        (_, []) => Err(Fault::invalid("the closing quote is missing")),
        (text, [_, rest @ ..]) if rest.first().is_none_or(u8::is_ascii_whitespace) => {
            Ok((text, rest))
        }
        _ => Err(Fault::invalid("a space must follow the closing quote")),
    }
}

/// What was written to the file `log`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detach {
    /// Go on without a log that cannot be emptied.
    pub force: bool,
}

impl Detach {
    /// Reads `none` or `none force`.
    pub fn parse(line: &[u8]) -> Result<Self, Fault> {
        let line = clean(line).map_err(|refusal| refusal.fault)?;
        let (word, rest) = split(line, |c| c.is_ascii_whitespace());
        let force = rest.trim_ascii().eq_ignore_ascii_case(b"force");
        if !word.eq_ignore_ascii_case(b"none") || !(force || rest.is_empty()) {
            return Err(Fault::invalid(
                "must be none, or none force; a log is given when the device is made",
            ));
        }
        Ok(Self { force })
    }
}

/// What was written to `remove`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal {
    /// The device.
    pub id: u8,
    /// Drop what cannot be written.
    pub force: bool,
}

impl Removal {
    /// Reads `N` or `N force`.
    pub fn parse(line: &[u8]) -> Result<Self, Refusal<'_>> {
        let line = clean(line)?;
        let refuse = |fault: Fault| fault.at(b"remove", Some(line));
        let (device, rest) = split(line, |c| c.is_ascii_whitespace());
        let force = rest.trim_ascii().eq_ignore_ascii_case(b"force");
        if !force && !rest.is_empty() {
            return Err(refuse(Fault::invalid("must be N, or N force")));
        }
        Ok(Self {
            id: value::device(device).map_err(refuse)?,
            force,
        })
    }
}
