// SPDX-License-Identifier: GPL-2.0

//! The stages that visit every buffer in a request's range.

use super::{
    base::{
        limits::STRETCH,
        ops::{Cause, Op},
        units::Block,
    },
    bio::Locked,
    buffer::{header::Buf, platform::Platform},
    parts::waiters::{has_waiters, Want},
    Progress, Request, Stage,
};

impl<P: Platform> Request<P> {
    /// A buffer assigned behind the walk belongs to a concurrent request, which may come second.
    #[inline(never)]
    pub(super) fn walk_range(&mut self, cache: &mut Locked<'_, P>, stage: Stage) -> Progress {
        let mut blocks = cache.block_size().blocks_of(self.range);
        blocks.start = blocks.start.max(self.cursor);
        let only_dirty = matches!(stage, Stage::StartWrites | Stage::AwaitWrites);
        for _ in 0..STRETCH {
            if blocks.is_empty() || (only_dirty && !cache.has_dirty()) {
                self.cursor = Block(0);
                return Progress::Finished;
            }
            let buf = cache.walk(&mut blocks);
            self.cursor = blocks.start;
            if buf.is_some_and(|buf| !self.visit(cache, buf, stage)) {
                return Progress::Asleep;
            }
        }
        Progress::Yield
    }

    /// Why it has a buffer written.
    fn cause(&self) -> Cause {
        let copied = self.op == Op::Write && self.rest.is_empty();
        if copied {
            self.through.unwrap_or(Cause::Mode)
        } else {
            Cause::Flush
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
                // Otherwise it is started when this request's turn comes, after those that wait.
                if !has_waiters(buf) {
                    cache.bawrite(buf, self.cause());
                }
                return true;
            }
            Stage::AwaitWrites => Want::Clean(self.cause()),
            _ => Want::Invalidate {
                sectors,
                dirty_too: stage == Stage::Truncate,
            },
        };
        cache.serve_or_sleep(self.id, buf, want)
    }
}
