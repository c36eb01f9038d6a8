// SPDX-License-Identifier: GPL-2.0

//! From a file or a pipe to lines of text: decompressing, decoding and evening out line ends.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use anyhow::{bail, Result};
use flate2::bufread::MultiGzDecoder;
use ruzstd::{
    frame::ReadFrameHeaderError::SkipFrame, frame_decoder::FrameDecoderError,
    BlockDecodingStrategy, FrameDecoder,
};

use crate::text;

/// A file with longer ones is no trace, and need not be held in memory to find that out.
const LONGEST_LINE: usize = 1 << 20;

/// The text of `path`, or of the standard input if that is `-`. Every line ends in `\n`.
pub fn open(path: &Path) -> Result<impl Read> {
    let mut raw: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let mut magic = Vec::new();
    raw.by_ref().take(6).read_to_end(&mut magic)?;
    let raw = BufReader::new(Cursor::new(magic.clone()).chain(raw));
    let unread = |what: &str, remedy: &str| {
        bail!("is {what}, which is not read here\n  Pipe it in: `{remedy} | v6blkctl … -`.")
    };
    let plain: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(raw)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
            source: raw,
            frame: FrameDecoder::new(),
            in_frame: false,
        }),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => return unread("compressed with xz", "xzcat FILE"),
        [b'B', b'Z', b'h', ..] => return unread("compressed with bzip2", "bzcat FILE"),
        [b'P', b'K', 3, 4, ..] => return unread("a zip archive", "unzip -p FILE"),
        [_, b't', b'a', b'e', 0..=0xf, _] => {
            return unread("blktrace's binary output", "blkparse -i FILE")
        }
        _ => Box::new(raw),
    };
    Ok(Lines {
        source: text::decode(plain),
        length: 0,
    })
}

/// Any number of frames, each checked against its checksum.
struct Zstd<R> {
    source: R,
    frame: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |why: &dyn std::fmt::Display| {
            io::Error::other(format!("its zstd data is cut short or damaged: {why}"))
        };
        while self.frame.can_collect() == 0 {
            if self.in_frame && !self.frame.is_finished() {
                let one = BlockDecodingStrategy::UptoBlocks(1);
                let decoded = self.frame.decode_blocks(&mut self.source, one);
                decoded.map_err(|error| damaged(&error))?;
                continue;
            }
            let stated = self.frame.get_checksum_from_data();
            if stated.is_some() && stated != self.frame.get_calculated_checksum() {
                return Err(damaged(&"the checksum is wrong"));
            }
            if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.in_frame = match self.frame.reset(&mut self.source) {
                Ok(()) => true,
                Err(FrameDecoderError::ReadFrameHeaderError(SkipFrame { length, .. })) => {
                    io::copy(&mut (&mut self.source).take(length.into()), &mut io::sink())?;
                    false
                }
                Err(error) => return Err(damaged(&error)),
            };
        }
        self.frame.read(buffer)
    }
}

/// Ends the last line, and refuses one that is too long.
struct Lines<R> {
    source: R,
    /// That of the line so far.
    length: usize,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        if let (0, 1.., [first, ..]) = (count, self.length, &mut *buffer) {
            (*first, self.length) = (b'\n', 0);
            return Ok(1);
        }
        let since_end = buffer[..count].iter().rev().position(|&byte| byte == b'\n');
        self.length = since_end.unwrap_or(self.length + count);
        match self.length {
            ..=LONGEST_LINE => Ok(count),
            _ => Err(io::Error::other(
                "has a line of over 1 MiB, so it is no trace",
            )),
        }
    }
}
