// SPDX-License-Identifier: GPL-2.0

//! Lines, split into cells. A row is always one line, so that no quote can swallow those below it.

use std::{
    io::{BufRead, BufReader, Read},
    ops::Range,
};

use anyhow::{ensure, Context, Result};

pub const DELIMITERS: [u8; 4] = *b",;\t|";
/// A file with longer ones is no trace, and need not be held in memory to find that out.
const LONGEST_LINE: u64 = 1 << 20;
/// How many characters of a trace a message quotes.
const EXCERPT: usize = 80;

/// What lies between the cells.
#[derive(Clone, Copy)]
pub enum Separator {
    Delimiter(u8),
    Spaces,
}

pub struct Rows<R> {
    text: BufReader<R>,
    separator: Separator,
    pub row: Row,
    /// The number of the row's line.
    pub line: u64,
}

#[derive(Default)]
pub struct Row {
    line: Vec<u8>,
    cells: Vec<Range<usize>>,
    /// Its last cell begins with a quote that nothing closes.
    pub has_open_quote: bool,
}

/// The start of some bytes of a trace, for a message, if they are text.
pub fn excerpt(bytes: &[u8]) -> Option<String> {
    let text = std::str::from_utf8(bytes).ok()?;
    let is_text = !text.contains(|c: char| c.is_control() && c != '\t');
    is_text.then(|| text.chars().take(EXCERPT).collect())
}

impl<R: Read> Rows<R> {
    pub fn new(text: R, separator: Separator) -> Self {
        Self {
            text: BufReader::new(text),
            separator,
            row: Row::default(),
            line: 0,
        }
    }

    /// Moves to the next row that is neither blank nor a comment, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        while self.next_line()? {
            if !self.row.is_remark() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves to the next row of any kind, if there is one.
    pub fn next_line(&mut self) -> Result<bool> {
        self.row.cells.clear();
        let line = &mut self.row.line;
        line.clear();
        if (&mut self.text)
            .take(LONGEST_LINE + 1)
            .read_until(b'\n', line)?
            == 0
        {
            return Ok(false);
        }
        self.line += 1;
        line.truncate(line.len() - usize::from(line.ends_with(b"\n")));
        ensure!(
            line.len() as u64 <= LONGEST_LINE,
            "line {}: is over 1 MiB long, so this is no trace",
            self.line
        );
        match self.separator {
            Separator::Delimiter(delimiter) => self.row.split_at(delimiter),
            Separator::Spaces => self.row.split_words(),
        }
        Ok(true)
    }
}

impl Row {
    /// As in any CSV, a quote is special only in a cell that begins with one.
    fn split_at(&mut self, delimiter: u8) {
        let (mut start, mut is_quoted, mut is_open) = (0, None, false);
        for (at, &byte) in self.line.iter().enumerate() {
            if byte == delimiter && !is_open {
                self.cells.push(start..at);
                (start, is_quoted) = (at + 1, None);
            } else if byte == b'"' {
                is_open ^=
                    *is_quoted.get_or_insert_with(|| self.line[start..at].trim_ascii().is_empty());
            }
        }
        self.cells.push(start..self.line.len());
        self.has_open_quote = is_open;
    }

    fn split_words(&mut self) {
        let mut start = 0;
        for word in self.line.split(u8::is_ascii_whitespace) {
            if !word.is_empty() {
                self.cells.push(start..start + word.len());
            }
            start += word.len() + 1;
        }
    }

    /// All of it, without the line's end.
    pub fn line(&self) -> &[u8] {
        &self.line
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Whether it is blank or a comment. A spreadsheet's errors begin with `#` too.
    pub fn is_remark(&self) -> bool {
        const ERRORS: [&str; 7] = [
            "#VALUE!", "#REF!", "#N/A", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!",
        ];
        match self.cell(0) {
            [] => self.width() == 0,
            [b'#', ..] => !ERRORS.iter().any(|error| self.is(0, error)),
            _ => false,
        }
    }

    /// Its length without the empty cells at its end.
    pub fn width(&self) -> usize {
        (0..self.len())
            .rev()
            .find(|&at| !self.cell(at).is_empty())
            .map_or(0, |last| last + 1)
    }

    /// A cell without its quotes, or the spaces of any script.
    pub fn cell(&self, at: usize) -> &[u8] {
        match self
            .cells
            .get(at)
            .map_or(&[][..], |cell| &self.line[cell.clone()])
        {
            cell @ ([b'#'..=b'~'] | [b'#'..=b'~', .., b'#'..=b'~']) => cell,
            cell => std::str::from_utf8(cell)
                .map_or(cell, |cell| cell.trim().trim_matches('"').trim().as_bytes()),
        }
    }

    /// A cell as a message quotes it.
    pub fn shown(&self, at: usize) -> String {
        excerpt(self.cell(at)).map_or("(not text)".into(), |text| format!("{text:?}"))
    }

    pub fn is(&self, at: usize, word: &str) -> bool {
        self.cell(at).eq_ignore_ascii_case(word.as_bytes())
    }

    /// Where each of these names is, if all are there.
    pub fn find<const N: usize>(&self, names: [&str; N]) -> Option<[usize; N]> {
        let mut places = [0; N];
        for (place, name) in places.iter_mut().zip(names) {
            *place = (0..self.len()).find(|&at| self.is(at, name))?;
        }
        Some(places)
    }

    pub fn number(&self, at: usize, name: &str) -> Result<u64> {
        // Data frames write whole numbers so. With more zeroes, the dot may separate thousands.
        let cell = self.cell(at);
        let digits = std::str::from_utf8(cell.strip_suffix(b".0").unwrap_or(cell));
        let number = digits.ok().and_then(|digits| digits.parse().ok());
        number.with_context(|| {
            format!(
                "{name} {} is not a whole number in plain digits",
                self.shown(at)
            )
        })
    }

    /// A time, which may have a colon after it.
    pub fn seconds(&self, at: usize) -> Result<f64> {
        let text = std::str::from_utf8(self.cell(at)).unwrap_or_default();
        let seconds = text.trim_end_matches(':').parse().ok();
        let seconds = seconds.filter(|seconds: &f64| seconds.is_finite());
        seconds.with_context(|| format!("the time {} is not a number of seconds", self.shown(at)))
    }

    /// Whether a cell is a number of any kind, such as a time.
    pub fn is_numeric(&self, at: usize) -> bool {
        let cell = self.cell(at);
        cell.iter().any(u8::is_ascii_digit)
            && cell.iter().all(|byte| b"0123456789.,+-eE".contains(byte))
    }

    /// Whether a cell has the two numbers of a device, such as 8,16.
    pub fn is_device(&self, at: usize) -> bool {
        let mut numbers = self.cell(at).split(|&byte| byte == b',');
        numbers.clone().count() == 2
            && numbers.all(|n| !n.is_empty() && n.iter().all(u8::is_ascii_digit))
    }
}
