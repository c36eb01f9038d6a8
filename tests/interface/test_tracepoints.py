"""The tracepoints tell the story that docs/reference.md says they do."""

import errno

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.trace import tracing
from tests.support.units import BLOCK, blocks


def test_the_life_of_a_block(lab):
    device, _ = lab.cached("disk", id=3, nbuf=4)
    with tracing(lab) as trace:
        device.read_each([7 * BLOCK] * 2)
        device.write(7 * BLOCK, BLOCK, 1)
        device.fsync()
    (age,) = trace.values("v6blk_writeback", "age_ms")
    assert 0 <= age < 120_000
    assert [f"{name} {text}" for name, text in trace] == [
        "v6blk_getblk dev=3 block=7 op=read result=miss",
        "v6blk_iodone dev=3 op=read sector=56 sectors=8 error=0",
        "v6blk_getblk dev=3 block=7 op=read result=hit",
        "v6blk_getblk dev=3 block=7 op=write result=hit",
        "v6blk_bdwrite dev=3 block=7",
        f"v6blk_writeback dev=3 block=7 cause=flush age_ms={age}",
        "v6blk_iodone dev=3 op=write sector=56 sectors=8 error=0",
        "v6blk_iodone dev=3 op=flush sector=0 sectors=0 error=0",
    ]


def test_events_agree_with_the_counters(lab):
    device, _ = lab.cached("disk", nbuf=32)
    with tracing(lab) as trace:
        device.write_each(blocks(0, 100, 2), 1)
        device.read_each(blocks(200, 300))
        device["bdflush/dirty_percent"] = 0
        device.write(0, BLOCK, 2)
        until(lambda: device["state"] == "clean")
        device["bdflush/dirty_percent"] = 100
        device["bdflush/age_ms"] = device["bdflush/interval_ms"] = 50
        device.write(0, BLOCK, 3)
        until(lambda: device["state"] == "clean")
        device["mode"] = "writethrough"
        device.write(0, BLOCK, 4)
        device.write_fua(0, BLOCK, 5)
    stats = device.stats()

    causes = trace.values("v6blk_writeback", "cause")
    for cause in "evict", "pressure", "age", "mode", "flush":
        assert causes.count(cause) == stats[f"writeback_{cause}"] > 0, cause
    assert all(e["age_ms"] >= 50 for e in trace.of("v6blk_writeback") if e["cause"] == "age")
    assert len(trace.of("v6blk_evict")) == stats["evictions"] > 0
    assert sum(trace.values("v6blk_breada", "count")) == stats["readahead_issued"] > 0
    assert trace.values("v6blk_wait", "on").count("free") == stats["waits_free"] > 0
    results = trace.values("v6blk_getblk", "result")
    assert results.count("hit") == stats["read_hits"] + stats["write_hits"]
    assert results.count("miss") == stats["read_misses"] + stats["write_misses"]


def test_iodone_shows_errors_discards_and_zeroes(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    with tracing(lab, "v6blk/v6blk_iodone") as trace:
        device.discard(0, BLOCK)
        device.zero(BLOCK, BLOCK)
        disk.fail_reads()
        with fails(errno.EIO):
            device.read_each([2 * BLOCK])
    assert [text for _, text in trace] == [
        "dev=0 op=discard sector=0 sectors=8 error=0",
        "dev=0 op=zero sector=8 sectors=8 error=0",
        "dev=0 op=read sector=16 sectors=8 error=-5",
    ]
