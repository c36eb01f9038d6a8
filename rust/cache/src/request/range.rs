// SPDX-License-Identifier: GPL-2.0

//! The stages that visit every buffer in a request's range.

use super::{
    base::{
        limits::STRETCH,
        ops::{Cause, Op},
        units::BufId,
    },
    bio::Locked,
    buffer::{
        header::Buf,
        platform::{Bio, Platform},
    },
    parts::waiters::Want,
    Progress, Request, Stage,
};

/// How far a walk has come.
///
/// A range can be far larger than the cache, and is then walked by buffer rather than by block. A
/// buffer assigned behind such a walk belongs to a concurrent request, which may come second.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    by_buffer: bool,
    visited: u64,
}

impl<P: Platform> Request<P> {
    pub(super) fn walk_range(&mut self, cache: &mut Locked<'_, P>, stage: Stage) -> Progress {
        let blocks = cache.block_size().blocks_in(self.range);
        let buffers = cache.table().capacity().into();
        if self.cursor.visited == 0 {
            self.cursor.by_buffer = blocks > buffers;
        }
        let end = if self.cursor.by_buffer {
            buffers
        } else {
            blocks
        };
        for _ in 0..STRETCH {
            if self.cursor.visited >= end || cache.owned() == 0 {
                self.cursor = Cursor::default();
                return Progress::Finished;
            }
            let buf = self.buffer_to_visit(cache);
            self.cursor.visited += 1;
            if buf.is_some_and(|buf| !self.visit(cache, buf, stage)) {
                return Progress::Asleep;
            }
        }
        Progress::Yield
    }

    fn buffer_to_visit<'a>(&self, cache: &Locked<'a, P>) -> Option<Buf<'a>> {
        let Cursor { by_buffer, visited } = self.cursor;
        if by_buffer {
            cache
                .buf(BufId(visited as u32))
                .filter(|&buf| cache.owns(buf))
        } else {
            let first = cache.block_size().block_of(self.range.start);
            cache.incore(first.plus(visited as u32))
        }
    }

    /// Does a stage's work on one buffer. Returns `false` if the request now sleeps on it.
    fn visit<'a>(&self, cache: &mut Locked<'a, P>, buf: Buf<'a>, stage: Stage) -> bool {
        let sectors = cache.block_size().mask(buf.block(), self.range);
        let needs_write = !(buf.state.get().dirty() & sectors).is_empty();
        let want = match stage {
            _ if sectors.is_empty() => return true,
            Stage::StartWrites | Stage::AwaitWrites if !needs_write => return true,
            Stage::StartWrites => {
                let bio = &self.bio;
                let by_mode = bio.op() == Op::Write && !bio.flags().fua && bio.extent().is_empty();
                cache.bawrite(buf, if by_mode { Cause::Mode } else { Cause::Flush });
                return true;
            }
            Stage::AwaitWrites => Want::Clean,
            _ => Want::Invalidate {
                sectors,
                dirty_too: stage == Stage::Truncate,
            },
        };
        cache.serve_or_sleep(self.id, buf, want)
    }
}
