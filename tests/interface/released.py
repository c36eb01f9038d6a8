"""The interface of version 0.1.0. A later release adds to this, and nothing ever leaves it."""

PARAMETERS = """
    backing offset size cache_size nbuf block_size sector_size mode readahead policy bypass direct
    readonly advise share id nr_devices
    """

COUNTERS = """
    read_hits read_misses write_hits write_misses evictions
    readahead_issued readahead_hits readahead_wasted bypassed
    writeback_evict writeback_age writeback_pressure writeback_flush writeback_mode
    backing_reads backing_writes backing_read_bytes backing_write_bytes read_errors write_errors
    flushes waits_busy waits_free handoffs bdflush_wakeups
    """
GAUGES = "buffers_free buffers_clean buffers_dirty buffers_locked buffers_shared"
CURVE_SIZES = (125, 175, 250, 350, 500, 700, 1000, 1400, 2000, 2800, 4000, 5600, 8000)

# By directory and then by mode.
CONTROL_FILES = {"200": "add remove", "400": "error"}
DEVICE_FILES = {
    "": {
        "444": "backing offset size block_size sector_size direct readonly share id state",
        "644": "nbuf cache_size mode policy readahead bypass advise",
        "200": "flush drop reset_stats",
    },
    "bdflush": {"644": "interval_ms age_ms dirty_percent batch"},
    "stats": {"444": f"{COUNTERS} {GAUGES}"},
    "curve": {"444": " ".join(["lookups", *(f"hits_{size}" for size in CURVE_SIZES)])},
}

DEFAULTS = {
    "backing": "ram",
    "offset": 0,
    "size": 256 << 20,
    "cache_size": 32 << 20,
    "nbuf": 8192,
    "block_size": 4096,
    "sector_size": 512,
    "mode": "writeback",
    "readahead": 1 << 20,
    "policy": "lru",
    "bypass": 0,
    "direct": "off",
    "readonly": 0,
    "advise": 0,
    "share": "",
    "id": 0,
    "state": "clean",
    "bdflush/interval_ms": 5000,
    "bdflush/age_ms": 30000,
    "bdflush/dirty_percent": 40,
    "bdflush/batch": 500,
}
WORDS = {"mode": "writeback writebehind writethrough writearound", "policy": "lru lirs"}

# The fields of the record, and those of the printed line.
TRACEPOINTS = {
    "getblk": ("u32 dev, u64 block, bool write, bool hit", "dev block op result"),
    "wait": ("u32 dev, u64 block, bool for_free", "dev block on"),
    "evict": ("u32 dev, u64 block", "dev block"),
    "breada": ("u32 dev, u64 block, u32 count", "dev block count"),
    "bdwrite": ("u32 dev, u64 block", "dev block"),
    "writeback": ("u32 dev, u64 block, u32 cause, u32 age_ms", "dev block cause age_ms"),
    "iodone": (
        "u32 dev, u32 op, u64 sector, u64 sectors, int error",
        "dev op sector sectors error",
    ),
}

_LIVE_FLAGS = "--cache-size --nbuf --mode --readahead --policy --bypass --advise"
FLAGS = {
    "create": f"""
        {_LIVE_FLAGS} --backing --offset --size --block-size --sector-size --direct --readonly
        --share --id
        """,
    "remove": "-f --force",
    "list": "--json",
    "set": f"{_LIVE_FLAGS} --interval-ms --age-ms --dirty-percent --batch",
    "flush": "--drop --progress",
    "stats": "--json --prometheus -i --interval -c --count --reset",
    "top": "-i --interval",
    "advise": "--json -w --watch",
    "trace": "--json -e --events --buffer-kb",
    "replay": "--json --write",
    "record": "-o --output --buffer-kb",
    "suggest": "--json --disk --log-disk --max-cache --commit-ms --format --unit --action",
    "up": "",
    "down": "",
    "generate": "",
}

_STATS_KEYS = f"""
    device backing state mode policy nbuf block_size read_hit_ratio write_hit_ratio
    {COUNTERS} {GAUGES}
    """
_TIMES = """
    waiting_seconds waiting_of_bare elapsed_seconds elapsed_of_bare catch_up_seconds
    backing_requests
    """
_TRIAL = f"{_TIMES} cache_size policy log commit_ms create crash"
_RECORDED = "waiting read write seek flush mebibyte"
# A dot leads into an object, or into the objects of an array.
JSON_KEYS = {
    "list --json": """
        device backing state offset size cache_size nbuf block_size sector_size mode readahead
        policy bypass direct readonly advise share id interval_ms age_ms dirty_percent batch
        """,
    "stats --json": _STATS_KEYS,
    "stats --json -i 0.01 -c 1": " ".join(
        [_STATS_KEYS, "seconds", *(f"per_second.{name}" for name in COUNTERS.split())]
    ),
    "advise --json 0": """
        device lookups shape knee points.scale points.nbuf points.cache_size points.hit_ratio
        """,
    "replay --json 0 /tmp/trace.csv": f"device requests seconds {COUNTERS}",
    "suggest --json /tmp/recorded": " ".join(
        [
            "format requests assumptions footprint disk log_size helps",
            *(f"recorded.{name}_seconds" for name in _RECORDED.split()),
            *(f"bare.{name}" for name in _TIMES.split()),
            *(f"{array}.{name}" for array in ("suggestions", "tried") for name in _TRIAL.split()),
        ]
    ),
    "trace --json -e getblk -- dd if=/dev/v6blk0 of=/dev/null count=1 iflag=direct": """
        seconds task event dev block op result
        """,
}

# What `record` wrote.
RECORDED = """
254,0    0        1     0.000000000     0  m   N v6blkctl write_cache=off
254,0    1        2     0.000000000   412  Q  RS 2048 + 8 [dd]
254,0    0        3     0.010000000     0  C  RS 2048 + 8 [0]
254,0    1        4     0.011000000   412  Q  RS 2048 + 8 [dd]
254,0    0        5     0.021000000     0  C  RS 2048 + 8 [0]
254,0    0        6     0.021000000     0  m   N v6blkctl lost_events=2
"""

METRICS = {
    "counter": " ".join(f"{name}_total" for name in COUNTERS.split()),
    "gauge": f"info buffers block_size_bytes failing {GAUGES}",
}
INFO_LABELS = "device backing mode policy"

CONF = """
# Every option of a line, and both kinds of comment.
id=4 backing="/tmp/an image" offset=1M size=2MiB cache_size=1M block_size=8192 sector_size=4096
share=v6blk4 mode=WriteThrough readahead=0 policy=lirs bypass=1M advise=on readonly  # in RAM
id=9 backing=/tmp/other nbuf=16 direct=off
"""
INSTALLED = "lib/systemd/system/v6blk.service"
