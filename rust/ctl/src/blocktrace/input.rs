// SPDX-License-Identifier: GPL-2.0

//! From a file or a pipe to its bytes: decompressing it, and naming what cannot be read.

use std::{
    fs::File,
    io::{self, BufReader, Cursor, Read},
    path::Path,
};

use anyhow::{bail, ensure, Result};
use flate2::bufread::MultiGzDecoder;

use super::zstd::Zstd;

/// Files that may hold a trace: where their mark is, the mark, their name, and what prints the trace.
const FOREIGN: [(usize, &[u8], &str, &str); 8] = [
    (0, b"\xfd7zXZ\0", "compressed with xz", "xzcat FILE"),
    (0, b"BZh", "compressed with bzip2", "bzcat FILE"),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4", "lz4cat FILE"),
    (0, b"PK\x03\x04", "a zip archive", "unzip -p FILE"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", "7z x -so FILE"),
    (257, b"ustar", "a tar archive", "tar -xOf FILE MEMBER"),
    (0, b"PERFILE2", "perf's binary data", "perf script -i FILE"),
    (
        0,
        b"\x17\x08Dtracing",
        "trace-cmd's binary data",
        "trace-cmd report -i FILE",
    ),
];

/// The bytes of `path`, or of the standard input if that is `-`, without any compression.
pub fn open(path: &Path) -> Result<Box<dyn Read>> {
    let raw: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let (magic, raw) = peek(raw, 4)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(MultiGzDecoder::new(BufReader::new(raw))),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Box::new(Zstd::new(BufReader::new(raw)))
        }
        _ => raw,
    })
}

/// Up to `len` of the first bytes, and a reader that still begins with them.
pub fn peek(mut bytes: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut head = Vec::new();
    bytes.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

/// Fails if a file that begins with `head` needs another program first.
pub fn refuse_foreign(head: &[u8]) -> Result<()> {
    for (at, mark, what, remedy) in FOREIGN {
        if head.get(at..).is_some_and(|rest| rest.starts_with(mark)) {
            bail!("is {what}, which is not read here\n  Pipe it in: `{remedy} | v6blkctl … -`.");
        }
    }
    Ok(())
}

/// Fails if more than a stray few of the first bytes are control characters.
pub fn refuse_unless_text(head: &[u8]) -> Result<()> {
    let head = &head[..head.len().min(512)];
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    if head.iter().filter(is_control).count() <= 1 + head.len() / 32 {
        return Ok(());
    }
    let is_wide = |pair: &[u8]| pair.iter().filter(|&&byte| byte == 0).count() == 1;
    ensure!(
        !head.chunks_exact(2).all(is_wide),
        "is UTF-16 without a byte-order mark\n  Save it as UTF-8."
    );
    bail!("is a binary file, and not a trace of blktrace, vscsi or oracleGeneral\n  --help lists the formats.")
}
