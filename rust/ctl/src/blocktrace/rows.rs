// SPDX-License-Identifier: GPL-2.0

//! Lines, split into cells.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result};
use csv::{ByteRecord, ReaderBuilder};

pub const DELIMITERS: [u8; 4] = *b",;\t|";

/// What lies between the cells.
#[derive(Clone, Copy)]
pub enum Separator {
    Delimiter(u8),
    Spaces,
}

enum Splitter<R> {
    Csv(Box<csv::Reader<R>>),
    Words(BufReader<R>, Vec<u8>),
}

pub struct Rows<R> {
    splitter: Splitter<R>,
    pub row: Row,
    /// The number of the row's last line.
    pub line: u64,
}

#[derive(Default)]
pub struct Row(ByteRecord);

impl<R: Read> Rows<R> {
    /// Every line of `text` must end in `\n`.
    pub fn new(text: R, separator: Separator) -> Self {
        let mut csv = ReaderBuilder::new();
        csv.has_headers(false).flexible(true);
        let splitter = match separator {
            Separator::Delimiter(byte) => {
                Splitter::Csv(csv.delimiter(byte).from_reader(text).into())
            }
            Separator::Spaces => Splitter::Words(BufReader::new(text), Vec::new()),
        };
        Self {
            splitter,
            row: Row::default(),
            line: 0,
        }
    }

    /// Moves to the next row that is neither blank nor a comment, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        while self.split_next()? {
            let first = (0..self.row.len())
                .map(|at| self.row.cell(at))
                .find(|cell| !cell.is_empty());
            if first.is_some() && !self.row.is_comment() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn split_next(&mut self) -> Result<bool> {
        match &mut self.splitter {
            Splitter::Csv(reader) => {
                let found = reader.read_byte_record(&mut self.row.0)?;
                self.line = reader.position().line() - 1;
                Ok(found)
            }
            Splitter::Words(reader, line) => {
                line.clear();
                self.row.0.clear();
                reader.read_until(b'\n', line)?;
                let words = line.split(u8::is_ascii_whitespace);
                self.row.0.extend(words.filter(|word| !word.is_empty()));
                self.line += 1;
                Ok(!line.is_empty())
            }
        }
    }
}

impl Row {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// A spreadsheet's errors begin with `#` too.
    fn is_comment(&self) -> bool {
        const ERRORS: [&str; 7] = [
            "#VALUE!", "#REF!", "#N/A", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!",
        ];
        self.cell(0).starts_with(b"#") && !ERRORS.iter().any(|error| self.is(0, error))
    }

    /// Its length without the empty cells at its end.
    pub fn width(&self) -> usize {
        (0..self.len())
            .rev()
            .find(|&at| !self.cell(at).is_empty())
            .map_or(0, |last| last + 1)
    }

    /// A cell without the spaces of any script, or the quotes that followed such a space.
    pub fn cell(&self, at: usize) -> &[u8] {
        match self.0.get(at).unwrap_or_default() {
            cell @ ([b'#'..=b'~'] | [b'#'..=b'~', .., b'#'..=b'~']) => cell,
            cell => std::str::from_utf8(cell)
                .map_or(cell, |cell| cell.trim().trim_matches('"').as_bytes()),
        }
    }

    pub fn text(&self, at: usize) -> String {
        String::from_utf8_lossy(self.cell(at)).into()
    }

    pub fn is(&self, at: usize, word: &str) -> bool {
        self.cell(at).eq_ignore_ascii_case(word.as_bytes())
    }

    /// Where each of these names is, if all are there.
    pub fn find<const N: usize>(&self, names: [&str; N]) -> Option<[usize; N]> {
        let places = names.map(|name| (0..self.len()).find(|&at| self.is(at, name)));
        places
            .iter()
            .all(Option::is_some)
            .then(|| places.map(Option::unwrap_or_default))
    }

    pub fn number(&self, at: usize, name: &str) -> Result<u64> {
        // Data frames write whole numbers so. With more zeroes, the dot may separate thousands.
        let cell = self.cell(at);
        let digits = std::str::from_utf8(cell.strip_suffix(b".0").unwrap_or(cell));
        let number = digits.ok().and_then(|digits| digits.parse().ok());
        number.with_context(|| {
            format!(
                "{name} {:?} is not a whole number in plain digits",
                self.text(at)
            )
        })
    }

    /// Whether a cell is a number of any kind, such as a time.
    pub fn is_numeric(&self, at: usize) -> bool {
        let cell = self.cell(at);
        cell.iter().any(u8::is_ascii_digit)
            && cell.iter().all(|byte| b"0123456789.,+-eE".contains(byte))
    }
}
