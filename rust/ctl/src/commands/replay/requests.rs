// SPDX-License-Identifier: GPL-2.0

//! Block traces in CSV.

use anyhow::{bail, ensure, Context, Result};
use csv::{ByteRecord, ReaderBuilder, Trim};

const SECTOR: u64 = 512;
const COLUMNS: [&str; 3] = ["op", "size", "lbn"];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down to look for the header, past titles and comments.
const PREAMBLE: usize = 100;

#[derive(Debug, PartialEq)]
pub struct Request {
    pub line: u64,
    pub write: bool,
    /// In bytes, like `end`.
    pub start: u64,
    pub end: u64,
}

/// Where the columns are.
struct Header {
    /// The lines up to the header, and the header.
    lines: usize,
    delimiter: u8,
    columns: [usize; 3],
    width: usize,
}

pub fn parse(text: &[u8]) -> Result<Vec<Request>> {
    let lines = || text.split(|&byte| byte == b'\n');
    let header = find_header(lines()).context(
        "no header names the columns op, size and lbn\n  \
         Start the file with a line like `version,time,op,size,lbn`, and save it as UTF-8.",
    )?;
    let body: usize = lines().take(header.lines).map(|line| line.len() + 1).sum();
    let mut reader = reader(text.get(body..).unwrap_or_default(), header.delimiter);
    let mut requests = Vec::new();
    let mut record = ByteRecord::new();
    while reader.read_byte_record(&mut record)? {
        // A record's own position is before any empty lines that precede it.
        let end = reader.position();
        let ended = text.get(body + end.byte() as usize - 1) == Some(&b'\n');
        let line = header.lines as u64 + end.line() - u64::from(ended);
        let comment = record.get(0).is_some_and(|cell| cell.starts_with(b"#"));
        if !comment && !record.iter().all(<[u8]>::is_empty) {
            let request = header.request(&record, line);
            requests.push(request.with_context(|| format!("line {line}"))?);
        }
    }
    ensure!(
        !requests.is_empty(),
        "there are no requests below the header"
    );
    Ok(requests)
}

fn reader(text: &[u8], delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text)
}

fn find_header<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Option<Header> {
    lines.take(PREAMBLE).enumerate().find_map(|(above, line)| {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let names = reader(line, delimiter).into_byte_records().next()?.ok()?;
            let [op, size, lbn] = COLUMNS.map(|column| {
                let mut names = names.iter();
                names.position(|name| text(name).eq_ignore_ascii_case(column))
            });
            Some(Header {
                lines: above + 1,
                delimiter,
                columns: [op?, size?, lbn?],
                width: names.len(),
            })
        })
    })
}

/// A cell without the spaces of any script, or the quotes that followed such a space.
fn text(cell: &[u8]) -> String {
    let cell = String::from_utf8_lossy(cell);
    cell.trim().trim_matches('"').into()
}

impl Header {
    fn request(&self, record: &ByteRecord, line: u64) -> Result<Request> {
        // An extra cell may be half of a number with a thousands separator.
        ensure!(
            record.iter().skip(self.width).all(<[u8]>::is_empty),
            "has more cells than the header's {}",
            self.width
        );
        let cell = |column| text(record.get(column).unwrap_or_default());
        let [op, size, lbn] = self.columns.map(cell);
        let write = is_write(&op)?;
        let (size, lbn) = (number("size", &size)?, number("lbn", &lbn)?);
        ensure!(
            size % SECTOR == 0,
            "size {size} is not a multiple of {SECTOR} bytes"
        );
        let start = lbn.saturating_mul(SECTOR);
        Ok(Request {
            line,
            write,
            start,
            end: start.saturating_add(size),
        })
    }
}

/// SCSI has a READ and a WRITE for each length of command: 6, 10, 12 and 16 bytes.
fn is_write(op: &str) -> Result<bool> {
    let lower = op.to_lowercase();
    match u8::from_str_radix(lower.strip_prefix("0x").unwrap_or(&lower), 16) {
        Ok(0x08 | 0x28 | 0xa8 | 0x88) => Ok(false),
        Ok(0x0a | 0x2a | 0xaa | 0x8a) => Ok(true),
        _ => bail!("op {op:?} is not a SCSI read or write in hex, such as 28 or 2a"),
    }
}

fn number(column: &str, cell: &str) -> Result<u64> {
    // Data frames write whole numbers so. With more zeroes, the dot may separate thousands.
    let digits = cell.strip_suffix(".0").unwrap_or(cell);
    let number = digits.parse().ok();
    number.with_context(|| format!("{column} {cell:?} is not a whole number in plain digits"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_go_by_name_in_any_dialect() {
        for (text, line) in [
            ("version,time,op,size,lbn\n1,5,2a,1024,3\n", 2),
            ("My trace\n\nLBN; Size; Op\n;;\n\n3; 1024; 0x2A", 6),
            (
                "\"op\"\t\"size\"\t\"lbn\"\n# note\n\"8a\"\t1024.0\t3\t\n\n",
                3,
            ),
        ] {
            let request = Request {
                line,
                write: true,
                start: 1536,
                end: 2560,
            };
            assert_eq!(parse(text.as_bytes()).unwrap(), [request], "{text}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_value() {
        for (row, expected) in [
            ("35,512,0", "line 4: op \"35\""),
            ("28,100,0", "line 4: size 100"),
            ("28,512,-1", "line 4: lbn \"-1\""),
            ("28,512,1.000", "line 4: lbn \"1.000\""),
            ("28,512,1,000", "line 4: has more cells"),
            ("28,512", "line 4: lbn \"\""),
        ] {
            let error = parse(format!("op,size,lbn\n28,512,0\n\n{row}\n").as_bytes()).unwrap_err();
            assert!(format!("{error:#}").starts_with(expected), "{error:#}");
        }
        assert!(parse(b"1,5,28,512,0\n").is_err());
        assert!(parse(b"op,size,lbn").is_err());
    }
}
