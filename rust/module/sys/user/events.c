// SPDX-License-Identifier: GPL-2.0

/* The tracepoints of events.h, and a function through which Rust fires each. */

#define CREATE_TRACE_POINTS
#include "events.h"

#define FIRE(event, parameters, arguments)	\
	void v6blk_fire_##event parameters;	\
	void v6blk_fire_##event parameters	\
	{					\
		trace_v6blk_##event arguments;	\
	}

FIRE(getblk, (u32 dev, u64 block, bool write, bool hit), (dev, block, write, hit))
FIRE(wait, (u32 dev, u64 block, bool for_free), (dev, block, for_free))
FIRE(evict, (u32 dev, u64 block), (dev, block))
FIRE(breada, (u32 dev, u64 block, u32 count), (dev, block, count))
FIRE(bdwrite, (u32 dev, u64 block), (dev, block))
FIRE(writeback, (u32 dev, u64 block, u32 cause, u32 age_ms), (dev, block, cause, age_ms))
FIRE(iodone, (u32 dev, u32 op, u64 sector, u64 sectors, int error),
     (dev, op, sector, sectors, error))
FIRE(commit, (u32 dev, u64 sequence, u64 bytes, int error), (dev, sequence, bytes, error))
FIRE(install, (u32 dev, u64 sequence, u64 bytes, int error), (dev, sequence, bytes, error))
