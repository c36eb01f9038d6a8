// SPDX-License-Identifier: GPL-2.0

//! The tracepoints that `events.h` defines.

use crate::cache::{Cause, Event, Op, Outcome};

// These match `events.c`, and take any values in any context.
unsafe extern "C" {
    safe fn v6blk_fire_getblk(dev: u32, block: u64, write: bool, hit: bool);
    safe fn v6blk_fire_wait(dev: u32, block: u64, for_free: bool);
    safe fn v6blk_fire_evict(dev: u32, block: u64);
    safe fn v6blk_fire_breada(dev: u32, block: u64, count: u32);
    safe fn v6blk_fire_bdwrite(dev: u32, block: u64);
    safe fn v6blk_fire_writeback(dev: u32, block: u64, cause: u32, age_ms: u32);
    safe fn v6blk_fire_iodone(dev: u32, op: u32, sector: u64, sectors: u64, error: i32);
    safe fn v6blk_fire_commit(dev: u32, sequence: u64, bytes: u64, error: i32);
    safe fn v6blk_fire_install(dev: u32, sequence: u64, bytes: u64, error: i32);
}

/// Whether a tracepoint is on: a branch that the kernel patches out while it is not.
macro_rules! is_on {
    ($tracepoint:ident) => {{
        #[cfg(CONFIG_TRACEPOINTS)]
        let on = {
            #[allow(improper_ctypes)] // It contains an empty structure on some configurations.
            extern "C" {
                static $tracepoint: kernel::bindings::tracepoint;
            }
            // SAFETY: It is a tracepoint of `events.c`, so `key` is its static key.
            unsafe {
                kernel::jump_label::static_branch_unlikely!(
                    $tracepoint,
                    kernel::bindings::tracepoint,
                    key
                )
            }
        };
        #[cfg(not(CONFIG_TRACEPOINTS))]
        let on = false;
        on
    }};
}

/// Reports an event of device `dev`. Always inlined, so that only the arm for the event is left.
#[inline(always)]
pub(crate) fn trace(dev: &u8, event: Event) {
    let dev = || u32::from(*dev);
    let error = |outcome: Outcome| outcome.err().map_or(0, |errno| errno.0.into());
    match event {
        Event::Getblk { block, write, hit } if is_on!(__tracepoint_v6blk_getblk) => {
            v6blk_fire_getblk(dev(), block.0, write, hit)
        }
        Event::Wait { block, free } if is_on!(__tracepoint_v6blk_wait) => {
            v6blk_fire_wait(dev(), block.0, free)
        }
        Event::Evict { block } if is_on!(__tracepoint_v6blk_evict) => {
            v6blk_fire_evict(dev(), block.0)
        }
        Event::Breada { block, count } if is_on!(__tracepoint_v6blk_breada) => {
            v6blk_fire_breada(dev(), block.0, count)
        }
        Event::Bdwrite { block } if is_on!(__tracepoint_v6blk_bdwrite) => {
            v6blk_fire_bdwrite(dev(), block.0)
        }
        Event::Writeback {
            block,
            cause,
            age_ms,
        } if is_on!(__tracepoint_v6blk_writeback) => {
            let cause = match cause {
                Cause::Evict => 0,
                Cause::Age => 1,
                Cause::Pressure => 2,
                Cause::Flush => 3,
                Cause::Mode => 4,
            };
            v6blk_fire_writeback(dev(), block.0, cause, age_ms);
        }
        Event::Iodone {
            op,
            extent,
            outcome,
        } if is_on!(__tracepoint_v6blk_iodone) => {
            let op = match op {
                Some(Op::Read) => 0,
                Some(Op::Write) => 1,
                Some(Op::Discard) => 2,
                Some(Op::Zero) => 3,
                Some(Op::Drop | Op::Abandon) | None => 4,
            };
            v6blk_fire_iodone(dev(), op, extent.start, extent.sectors(), error(outcome));
        }
        Event::Commit {
            sequence,
            bytes,
            outcome,
        } if is_on!(__tracepoint_v6blk_commit) => {
            v6blk_fire_commit(dev(), sequence, bytes, error(outcome))
        }
        Event::Install {
            sequence,
            bytes,
            outcome,
        } if is_on!(__tracepoint_v6blk_install) => {
            v6blk_fire_install(dev(), sequence, bytes, error(outcome))
        }
        _ => (),
    }
}
