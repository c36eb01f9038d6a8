// SPDX-License-Identifier: GPL-2.0

/*
 * The module's parameters, which module!() cannot declare because they are
 * strings. All are parsed in Rust; see parameters.rs.
 */

#include <linux/moduleparam.h>

#define PARAMETERS(X)							\
	X(backing, "ram (default), or the path of a file or block device") \
	X(offset, "Where the region starts (0)")			\
	X(size, "The region's length (256M for RAM, else the rest)")	\
	X(cache_size, "The cache's size in bytes (32M)")		\
	X(nbuf, "The cache's size in buffers")				\
	X(block_size, "Buffer size, 512 to 8192 (4096)")		\
	X(sector_size, "512 or 4096 (what the store needs)")		\
	X(mode, "writeback (default), writebehind, writethrough or writearound") \
	X(readahead, "The largest read-ahead window, 0 for none (1M)")	\
	X(policy, "lru (default) or lirs")				\
	X(bypass, "Longer sequential streams go around the cache (0, never)") \
	X(direct, "Direct I/O to a file: auto (default), on or off")	\
	X(readonly, "Refuse writes (0)")				\
	X(advise, "Estimate the hit ratio at other cache sizes (0)")	\
	X(share, "Refused here: only for /sys/kernel/v6blk/add")	\
	X(id, "Refused here: only for /sys/kernel/v6blk/add")		\
	X(nr_devices, "1 (default), or 0 to load with no device")

struct v6blk_parameter {
	char *value;		/* first, for the charp operations */
	const char *name;
	unsigned int times;
};

int v6blk_parameter_set(const char *value, const struct kernel_param *kp);

static const struct kernel_param_ops ops = {
	.flags = KERNEL_PARAM_OPS_FL_NOARG,
	.set = v6blk_parameter_set,
	.get = param_get_charp,
	.free = param_free_charp,
};

#define DECLARE(word, text)						\
	static struct v6blk_parameter parameter_##word = { .name = #word }; \
	module_param_cb(word, &ops, &parameter_##word, 0);		\
	__MODULE_PARM_TYPE(word, "charp");				\
	MODULE_PARM_DESC(word, text);
#define ADDRESS(word, text) &parameter_##word,

PARAMETERS(DECLARE)

const struct v6blk_parameter *const v6blk_parameters[] = {
	PARAMETERS(ADDRESS) NULL
};
