// SPDX-License-Identifier: GPL-2.0

//! The file that `save` writes and `warm` reads: which blocks were cached, the coldest first.
//!
//! docs/v6blkctl.md describes the format. Every later version must go on reading version 1.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    ops::Range,
    path::Path,
};

use anyhow::{bail, ensure, Context, Result};
use flate2::{Crc, CrcWriter};

const MAGIC: &str = "v6blk-blocks ";
const VERSION: u64 = 1;
const LONGEST_LINE: u64 = 80;

/// What a list must have in common with a device, or be converted to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Geometry {
    pub size: u64,
    pub block_size: u64,
}

#[derive(Debug, PartialEq)]
pub struct BlockList {
    pub geometry: Geometry,
    /// Within a run, the higher blocks are the warmer.
    pub runs: Vec<Range<u64>>,
}

/// Replaces `path` with a list of `blocks`, or leaves it as it was. Returns their number.
pub fn save(
    path: &Path,
    geometry: Geometry,
    blocks: impl Iterator<Item = Result<u64>>,
) -> Result<u64> {
    let path = &path.canonicalize().unwrap_or(path.into());
    ensure!(
        is_replaceable(path)?,
        "is not a list of blocks, so it is left as it is\n  Remove it, or name another file."
    );
    let directory = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    let directory = directory.unwrap_or(".".as_ref());
    let new = tempfile::Builder::new()
        .prefix(".v6blkctl")
        .tempfile_in(directory)?;
    let count = write(new.as_file(), geometry, blocks)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    File::open(directory)?.sync_all()?;
    Ok(count)
}

/// Whether there is no such file, or it is what may be left of a list.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
        metadata => {
            let mut start = Vec::new();
            let is_file = metadata?.is_file();
            if is_file {
                File::open(path)?
                    .take(MAGIC.len() as u64)
                    .read_to_end(&mut start)?;
            }
            Ok(is_file && MAGIC.as_bytes().starts_with(&start))
        }
    }
}

fn write(
    file: impl Write,
    geometry: Geometry,
    blocks: impl Iterator<Item = Result<u64>>,
) -> Result<u64> {
    let mut out = CrcWriter::new(BufWriter::new(file));
    let Geometry { size, block_size } = geometry;
    writeln!(
        out,
        "{MAGIC}{VERSION}\nsize {size}\nblock_size {block_size}"
    )?;
    let (mut run, mut count) = (0..0, 0);
    let mut put = |run: Range<u64>| match run.end - run.start {
        0 => Ok(()),
        len => out.write_all(format!("{} {len}\n", run.start).as_bytes()),
    };
    for block in blocks {
        let block = block?;
        if block != run.end {
            put(std::mem::replace(&mut run, block..block))?;
        }
        (run.end, count) = (block + 1, count + 1);
    }
    put(run)?;
    writeln!(out, "end {}", out.crc().sum())?;
    out.flush()?;
    Ok(count)
}

/// A list's lines, and their checksum so far.
struct Lines<R> {
    source: R,
    line: String,
    number: u64,
    crc: Crc,
}

impl<R: BufRead> Lines<R> {
    /// A word and a number.
    fn next(&mut self) -> Result<(&str, u64)> {
        self.crc.update(self.line.as_bytes());
        self.line.clear();
        self.number += 1;
        self.source
            .by_ref()
            .take(LONGEST_LINE)
            .read_line(&mut self.line)
            .ok();
        let whole = self.line.strip_suffix('\n');
        ensure!(
            whole.is_some() || !self.source.fill_buf()?.is_empty(),
            "is cut short"
        );
        let pair = whole.and_then(|line| line.split_once(' '));
        let pair = pair.and_then(|(word, number)| Some((word, number.parse().ok()?)));
        pair.with_context(|| format!("is damaged at line {}", self.number))
    }

    fn value_of(&mut self, name: &str) -> Result<u64> {
        match self.next()? {
            (word, number @ 1..) if word == name => Ok(number),
            _ => bail!("is damaged where its {name} should be"),
        }
    }
}

impl BlockList {
    pub fn load(path: &Path) -> Result<Self> {
        // Opening a pipe could wait for ever.
        ensure!(fs::metadata(path)?.is_file(), "is not a regular file");
        Self::read(BufReader::new(File::open(path)?))
    }

    fn read(mut source: impl BufRead) -> Result<Self> {
        let start = source.fill_buf()?;
        ensure!(
            MAGIC
                .as_bytes()
                .starts_with(&start[..start.len().min(MAGIC.len())]),
            "is not a list that `v6blkctl save` wrote"
        );
        let mut lines = Lines {
            source,
            line: String::new(),
            number: 0,
            crc: Crc::new(),
        };
        let version = lines.value_of(MAGIC.trim_end())?;
        ensure!(
            version == VERSION,
            "has format version {version}, and this v6blkctl reads version {VERSION}"
        );
        let geometry = Geometry {
            size: lines.value_of("size")?,
            block_size: lines.value_of("block_size")?,
        };
        let (blocks, mut runs) = (geometry.size.div_ceil(geometry.block_size), Vec::new());
        loop {
            let (first, count) = lines.next()?;
            if first == "end" {
                ensure!(
                    count == u64::from(lines.crc.sum()) && lines.source.fill_buf()?.is_empty(),
                    "is damaged: its checksum is wrong"
                );
                return Ok(Self { geometry, runs });
            }
            let run = first
                .parse()
                .ok()
                .and_then(|first: u64| Some(first..first.checked_add(count)?));
            let run = run.filter(|run| run.end <= blocks);
            runs.push(run.with_context(|| format!("is damaged at line {}", lines.number))?);
        }
    }

    /// The warmest `most` blocks, as runs of blocks of `block_size`, the coldest first.
    pub fn warmest(&self, block_size: u64, mut most: u64) -> Vec<Range<u64>> {
        let in_bytes = |block: u64| {
            block
                .saturating_mul(self.geometry.block_size)
                .min(self.geometry.size)
        };
        let mut runs = Vec::new();
        for run in self.runs.iter().rev() {
            let (start, end) = (
                in_bytes(run.start) / block_size,
                in_bytes(run.end).div_ceil(block_size),
            );
            let taken = (end - start).min(most);
            runs.extend((taken > 0).then_some(end - taken..end));
            most -= taken;
        }
        runs.reverse();
        runs
    }
}

/// The same blocks in ascending order, in as few runs as there can be.
pub fn sorted(mut runs: Vec<Range<u64>>) -> Vec<Range<u64>> {
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let joins = next.start <= run.end;
        if joins {
            run.end = run.end.max(next.end);
        }
        joins
    });
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This file is never changed.
    const VERSION_1: &[u8] = include_bytes!("../../../tests/interface/version-1.blocks");
    const GEOMETRY: Geometry = Geometry {
        size: 64 << 20,
        block_size: 4096,
    };

    fn refusal(bytes: &[u8]) -> String {
        BlockList::read(bytes).unwrap_err().to_string()
    }

    #[test]
    fn version_1_is_read_and_is_what_is_written() {
        let list = BlockList::read(VERSION_1).unwrap();
        assert_eq!(list.geometry, GEOMETRY);
        assert_eq!(list.runs, [900..908, 0..2, 16383..16384, 908..910, 7..8]);
        let mut written = Vec::new();
        let blocks = list.runs.into_iter().flatten().map(Ok);
        assert_eq!(write(&mut written, GEOMETRY, blocks).unwrap(), 14);
        assert_eq!(written, VERSION_1);
    }

    #[test]
    fn any_cut_and_any_changed_byte_is_noticed() {
        for at in 0..VERSION_1.len() {
            assert_eq!(refusal(&VERSION_1[..at]), "is cut short");
            let mut changed = VERSION_1.to_vec();
            changed[at] ^= 1;
            assert!(BlockList::read(&changed[..]).is_err(), "byte {at}");
        }
        assert!(refusal(b"v6blk-blocks 2\n").contains("format version 2"));
        assert!(refusal(&[0xff; 9000]).contains("is not a list"));
    }

    #[test]
    fn the_warmest_that_fit_are_taken_at_any_block_size() {
        let list = BlockList::read(VERSION_1).unwrap();
        assert_eq!(list.warmest(4096, 5), [1..2, 16383..16384, 908..910, 7..8]);
        assert_eq!(list.warmest(8192, 2), [454..455, 3..4]);
        assert_eq!(list.warmest(512, 9), [7279..7280, 56..64]);
        assert_eq!(sorted(list.runs), [0..2, 7..8, 900..910, 16383..16384]);
    }

    #[test]
    fn a_failed_save_leaves_the_old_list_and_nothing_else() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("list");
        fs::write(&path, VERSION_1).unwrap();
        let blocks = [Ok(1), Err(anyhow::anyhow!("the device is gone"))];
        assert!(save(&path, GEOMETRY, blocks.into_iter()).is_err());
        assert_eq!(fs::read(&path).unwrap(), VERSION_1);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
