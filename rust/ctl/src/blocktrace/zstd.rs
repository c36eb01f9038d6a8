// SPDX-License-Identifier: GPL-2.0

//! Reading what zstd has compressed.

use std::{
    fmt::Display,
    io::{self, BufRead, Read},
};

use ruzstd::{
    frame::ReadFrameHeaderError::SkipFrame, frame_decoder::FrameDecoderError,
    BlockDecodingStrategy, FrameDecoder,
};

use crate::{memory, text};

/// The most that one block decodes to.
const BLOCK: u64 = 128 << 10;

/// Any number of frames, each checked against its checksum.
pub struct Zstd<R> {
    source: R,
    frame: FrameDecoder,
    /// The size that the decoder's buffer has been allowed, until it holds the frame's whole window.
    allowed: Option<u64>,
}

fn damaged(why: impl Display) -> io::Error {
    io::Error::other(format!("its zstd data is cut short or damaged: {why}"))
}

impl<R: BufRead> Zstd<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            frame: FrameDecoder::new(),
            allowed: None,
        }
    }

    /// A decoder that is used again reserves the whole window at once, and refuses one of `--long`.
    /// A new one takes memory only as the data comes.
    fn begin_frame(&mut self) -> io::Result<()> {
        (self.frame, self.allowed) = (FrameDecoder::new(), Some(0));
        match self.frame.init(&mut self.source) {
            Ok(()) => Ok(()),
            Err(FrameDecoderError::ReadFrameHeaderError(SkipFrame { length, .. })) => {
                let mut frame = (&mut self.source).take(length.into());
                match io::copy(&mut frame, &mut io::sink())? == u64::from(length) {
                    true => Ok(()),
                    false => Err(damaged("a frame ends early")),
                }
            }
            Err(FrameDecoderError::DictNotProvided { .. }) => Err(io::Error::other(
                "is compressed with a zstd dictionary\n  Pipe it in: `zstdcat -D DICTIONARY FILE | v6blkctl … -`.",
            )),
            Err(error) => Err(damaged(error)),
        }
    }

    /// The decoder keeps all that it decodes until that fills the window. It doubles its buffer by
    /// copying, and panics if it cannot.
    fn check_room(&mut self) -> io::Result<()> {
        let size = ((self.frame.blocks_decoded() as u64 + 2) * BLOCK).next_power_of_two();
        if self.allowed.is_none_or(|allowed| size <= allowed) {
            return Ok(());
        }
        self.allowed = Some(size);
        // Some must be left for whoever reads the trace.
        let (needed, available) = (size + size / 4, memory::available());
        if needed <= available {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "its zstd window is too large: it takes at least {} more memory, and {} is available\n  \
             Allow more memory, or compress it again without --long.",
            text::size(needed),
            text::size(available)
        )))
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                self.check_room()?;
                let one = BlockDecodingStrategy::UptoBlocks(1);
                self.frame
                    .decode_blocks(&mut self.source, one)
                    .map_err(damaged)?;
                continue;
            }
            let stated = self.frame.get_checksum_from_data();
            if stated.is_some() && stated != self.frame.get_calculated_checksum() {
                return Err(damaged("the checksum is wrong"));
            }
            if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.begin_frame()?;
        }
        // The buffer grows by one block more at most, which `check_room` has allowed for.
        self.allowed = None;
        self.frame.read(buffer)
    }
}
