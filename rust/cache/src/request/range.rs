// SPDX-License-Identifier: GPL-2.0

//! The stages that visit every buffer in a request's range.

use super::{
    buf::Buf,
    member::Locked,
    pool::STRETCH,
    request::{Progress, Request},
    stages::Stage,
    waiters::Want,
    Bio, Cause, Op, Platform,
};

/// How far a sweep has come.
///
/// A range can be far larger than the cache, and is then swept by buffer rather than by block. A
/// buffer assigned behind such a sweep belongs to a concurrent request, which may come second.
#[derive(Clone, Copy, Default)]
pub(super) struct Sweep {
    by_buffer: bool,
    visited: u64,
}

impl<'a, P: Platform> Locked<'a, P> {
    pub(super) fn sweep(&mut self, request: &mut Request<P>, stage: Stage) -> Progress {
        let size = self.table.block_size;
        let (blocks, buffers) = (size.blocks_in(request.range), self.table.capacity().into());
        if request.sweep.visited == 0 {
            request.sweep.by_buffer = blocks > buffers;
        }
        let end = if request.sweep.by_buffer {
            buffers
        } else {
            blocks
        };
        for _ in 0..STRETCH {
            if request.sweep.visited >= end || self.dev.owned == 0 {
                request.sweep = Sweep::default();
                return Progress::Finished;
            }
            let buf = self.buffer_to_visit(request);
            request.sweep.visited += 1;
            if buf.is_some_and(|buf| !self.visit(buf, request, stage)) {
                return Progress::Asleep;
            }
        }
        Progress::Yield
    }

    fn buffer_to_visit(&self, request: &Request<P>) -> Option<Buf<'a>> {
        let Sweep { by_buffer, visited } = request.sweep;
        if by_buffer {
            let buf = self.buf(visited as u32)?;
            (buf.key().seat() == self.dev.seat).then_some(buf)
        } else {
            let first = self.table.block_size.block_of(request.range.start);
            self.incore(first.plus(visited as u32))
        }
    }

    /// Does a stage's work on one buffer. Returns `false` if the request now sleeps on it.
    fn visit(&mut self, buf: Buf<'a>, request: &Request<P>, stage: Stage) -> bool {
        let sectors = self.table.block_size.mask(buf.block(), request.range);
        let needs_write = !(buf.state.get().dirty() & sectors).is_empty();
        let want = match stage {
            _ if sectors.is_empty() => return true,
            Stage::Push | Stage::Await if !needs_write => return true,
            Stage::Push => {
                let bio = &request.bio;
                let by_mode = bio.op() == Op::Write && !bio.flags().fua && bio.extent().is_empty();
                self.bawrite(buf, if by_mode { Cause::Mode } else { Cause::Flush });
                return true;
            }
            Stage::Await => Want::Clean,
            _ => Want::Forget {
                sectors,
                dirty_too: stage == Stage::Purge,
            },
        };
        if buf.waiters().is_empty() && self.try_serve(buf, want, false).is_some() {
            self.settle(buf);
            return true;
        }
        self.sleep(request.id, buf.block(), want, false);
        false
    }
}
