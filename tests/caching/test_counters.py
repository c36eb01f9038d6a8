"""The counters are exact, and so show what the cache did."""

import os

import pytest

from tests.inside.blocks import Direct
from tests.support.units import BLOCK, BLOCK_SIZES, K, M, blocks


def test_fifteen_buffers_hold_fifteen_blocks_and_not_sixteen(lab):
    device = lab.load(nbuf=15).quiet()
    device.read_each(blocks(15) * 2)
    device.assert_stats(read_hits=15, read_misses=15, evictions=0, backing_reads=15)

    device.quiet().read_each(blocks(16) * 4)
    device.assert_stats(read_hits=0, read_misses=64, evictions=49, backing_read_bytes=64 * BLOCK)


def test_a_hundred_writes_to_a_block_are_one_backing_write(lab):
    device, image = lab.cached("file")
    device.write_each([BLOCK] * 99, 1)
    device.write(BLOCK, BLOCK, 2)
    device.assert_stats(write_misses=1, write_hits=99, backing_writes=0, backing_reads=0)
    assert (device["state"], image.tags(BLOCK, BLOCK)) == ("dirty", [(0, BLOCK)])

    device["flush"] = 1
    device.assert_stats(backing_writes=1, backing_write_bytes=BLOCK, writeback_flush=1, flushes=1)
    assert (device["state"], image.tags(BLOCK, BLOCK)) == ("clean", [(2, BLOCK)])


def test_a_partial_write_reads_nothing_and_writes_only_its_sectors(lab):
    device, disk = lab.cached("disk")
    disk.write(0, BLOCK, 1)
    device.write_each([512, 2048], 2, 512)
    assert device.tags(512, 512) == [(2, 512)]
    device.assert_stats(backing_reads=0, read_hits=1)

    merged = [(1, 512), (2, 512), (1, 1024), (2, 512), (1, 1536)]
    assert device.tags(0, BLOCK) == merged
    device.fsync()
    device.assert_stats(read_misses=1, backing_write_bytes=1024, writeback_flush=1)
    assert disk.tags(0, BLOCK) == merged


def test_counters_are_in_blocks_of_the_chosen_size(lab):
    for size in BLOCK_SIZES:
        device = lab.add(block_size=size, cache_size="128K", readahead=0).quiet()
        device.read_each([0, 0], 64 * K)
        count = 64 * K // size
        device.assert_stats(read_misses=count, read_hits=count, buffers_free=count)


def test_adjacent_blocks_travel_together(lab):
    device, _ = lab.cached("disk", readahead=0)
    device.write_each(blocks(63, -1, -1), 1)
    device.fsync()
    device.assert_stats(backing_writes=1, backing_write_bytes=64 * BLOCK, writeback_flush=64)
    device.read_each([M], 64 * BLOCK)
    device.assert_stats(backing_reads=1, read_misses=64)


def test_a_dirty_victim_is_written_before_its_buffer_is_reused(lab):
    device, disk = lab.cached("disk", nbuf=4)
    device.write_each(blocks(0, 8, 2), 1)
    device.write_each(blocks(100, 140, 2), 2)
    assert disk.tags_of_each(blocks(0, 8, 2)) == {1}
    assert device["stats/writeback_evict"] >= 20
    device.assert_stats(flushes=0, evictions=20)
    assert device["stats/waits_free"] > 0


def test_gauges_drop_and_reset(lab):
    device = lab.add(nbuf=100, readahead=0).quiet()
    device.read_each(blocks(30))
    device.write_each(blocks(20, 40), 1)
    idle = {"buffers_locked": 0, "buffers_shared": 0}
    device.assert_stats(buffers_free=60, buffers_clean=20, buffers_dirty=20, **idle)

    device["reset_stats"] = 1
    left = {name: value for name, value in device.stats().items() if value}
    assert left.pop("oldest_dirty_ms") > 0 and left.pop("flush_estimate_ms", 0) < 1000
    assert left == {"buffers_free": 60, "buffers_clean": 20, "buffers_dirty": 20}

    device["drop"] = 1
    device.assert_stats(buffers_free=100, buffers_clean=0, buffers_dirty=0, **idle)
    assert device.tags_of_each(blocks(20, 40)) == {1}
    device.assert_stats(read_hits=0, read_misses=20)


@pytest.mark.debug
@pytest.mark.parametrize("policy", ["lru", "s3fifo"])
def test_no_hit_is_lost_between_cpus(lab, policy):
    device = lab.add(nbuf=64, readahead=0, policy=policy).quiet()
    device.read_each(blocks(32))
    readers = [
        device.spawn(Direct.read_each, blocks(32) * 30, BLOCK, access=os.O_RDONLY) for _ in range(4)
    ]
    for reader in readers:
        reader.wait()
    device.assert_stats(read_hits=4 * 32 * 30, read_misses=32)
