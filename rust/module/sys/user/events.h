/* SPDX-License-Identifier: GPL-2.0 */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM v6blk

#if !defined(_V6BLK_EVENTS_H) || defined(TRACE_HEADER_MULTI_READ)
#define _V6BLK_EVENTS_H

#include <linux/tracepoint.h>

DECLARE_EVENT_CLASS(v6blk_block,
	TP_PROTO(u32 dev, u64 block),
	TP_ARGS(dev, block),
	TP_STRUCT__entry(
		__field(u64, block)
		__field(u32, dev)
	),
	TP_fast_assign(
		__entry->block = block;
		__entry->dev = dev;
	),
	TP_printk("dev=%u block=%llu", __entry->dev, __entry->block)
);

DEFINE_EVENT(v6blk_block, v6blk_evict,
	TP_PROTO(u32 dev, u64 block),
	TP_ARGS(dev, block)
);

DEFINE_EVENT(v6blk_block, v6blk_bdwrite,
	TP_PROTO(u32 dev, u64 block),
	TP_ARGS(dev, block)
);

TRACE_EVENT(v6blk_getblk,
	TP_PROTO(u32 dev, u64 block, bool write, bool hit),
	TP_ARGS(dev, block, write, hit),
	TP_STRUCT__entry(
		__field(u64, block)
		__field(u32, dev)
		__field(bool, write)
		__field(bool, hit)
	),
	TP_fast_assign(
		__entry->block = block;
		__entry->dev = dev;
		__entry->write = write;
		__entry->hit = hit;
	),
	TP_printk("dev=%u block=%llu op=%s result=%s",
		  __entry->dev, __entry->block,
		  __entry->write ? "write" : "read",
		  __entry->hit ? "hit" : "miss")
);

TRACE_EVENT(v6blk_wait,
	TP_PROTO(u32 dev, u64 block, bool for_free),
	TP_ARGS(dev, block, for_free),
	TP_STRUCT__entry(
		__field(u64, block)
		__field(u32, dev)
		__field(bool, for_free)
	),
	TP_fast_assign(
		__entry->block = block;
		__entry->dev = dev;
		__entry->for_free = for_free;
	),
	TP_printk("dev=%u block=%llu on=%s", __entry->dev, __entry->block,
		  __entry->for_free ? "free" : "busy")
);

TRACE_EVENT(v6blk_breada,
	TP_PROTO(u32 dev, u64 block, u32 count),
	TP_ARGS(dev, block, count),
	TP_STRUCT__entry(
		__field(u64, block)
		__field(u32, dev)
		__field(u32, count)
	),
	TP_fast_assign(
		__entry->block = block;
		__entry->dev = dev;
		__entry->count = count;
	),
	TP_printk("dev=%u block=%llu count=%u",
		  __entry->dev, __entry->block, __entry->count)
);

/* The numbers of the causes and operations are those that events.rs gives. */
TRACE_EVENT(v6blk_writeback,
	TP_PROTO(u32 dev, u64 block, u32 cause, u32 age_ms),
	TP_ARGS(dev, block, cause, age_ms),
	TP_STRUCT__entry(
		__field(u64, block)
		__field(u32, dev)
		__field(u32, cause)
		__field(u32, age_ms)
	),
	TP_fast_assign(
		__entry->block = block;
		__entry->dev = dev;
		__entry->cause = cause;
		__entry->age_ms = age_ms;
	),
	TP_printk("dev=%u block=%llu cause=%s age_ms=%u",
		  __entry->dev, __entry->block,
		  __print_symbolic(__entry->cause, { 0, "evict" }, { 1, "age" },
				   { 2, "pressure" }, { 3, "flush" },
				   { 4, "mode" }),
		  __entry->age_ms)
);

TRACE_EVENT(v6blk_iodone,
	TP_PROTO(u32 dev, u32 op, u64 sector, u64 sectors, int error),
	TP_ARGS(dev, op, sector, sectors, error),
	TP_STRUCT__entry(
		__field(u64, sector)
		__field(u64, sectors)
		__field(u32, dev)
		__field(u32, op)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->sector = sector;
		__entry->sectors = sectors;
		__entry->dev = dev;
		__entry->op = op;
		__entry->error = error;
	),
	TP_printk("dev=%u op=%s sector=%llu sectors=%llu error=%d",
		  __entry->dev,
		  __print_symbolic(__entry->op, { 0, "read" }, { 1, "write" },
				   { 2, "discard" }, { 3, "zero" },
				   { 4, "flush" }),
		  __entry->sector, __entry->sectors, __entry->error)
);

DECLARE_EVENT_CLASS(v6blk_log,
	TP_PROTO(u32 dev, u64 sequence, u64 bytes, int error),
	TP_ARGS(dev, sequence, bytes, error),
	TP_STRUCT__entry(
		__field(u64, sequence)
		__field(u64, bytes)
		__field(u32, dev)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->sequence = sequence;
		__entry->bytes = bytes;
		__entry->dev = dev;
		__entry->error = error;
	),
	TP_printk("dev=%u sequence=%llu bytes=%llu error=%d", __entry->dev,
		  __entry->sequence, __entry->bytes, __entry->error)
);

DEFINE_EVENT(v6blk_log, v6blk_commit,
	TP_PROTO(u32 dev, u64 sequence, u64 bytes, int error),
	TP_ARGS(dev, sequence, bytes, error)
);

DEFINE_EVENT(v6blk_log, v6blk_install,
	TP_PROTO(u32 dev, u64 sequence, u64 bytes, int error),
	TP_ARGS(dev, sequence, bytes, error)
);

#endif /* _V6BLK_EVENTS_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE events
#include <trace/define_trace.h>
