"""Readers, writers and write-back keep out of each other's way. The simulator tests the times."""

import os
from itertools import pairwise

import pytest

from tests.inside import aio
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.load import Exercise
from tests.support.trace import tracing
from tests.support.units import BLOCK, NEVER_MS, K, M, blocks

pytestmark = pytest.mark.debug


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


@pytest.mark.parametrize(("dirty_percent", "dirty"), [(40, 192), (100, 256)])
def test_reads_go_on_with_the_disk_stalled_and_300_writes_waiting(lab, disk, dirty_percent, dirty):
    disk.write(32 * M, M, 2)
    device = lab.add(backing=disk, nbuf=256, dirty_percent=dirty_percent)
    device["drop"] = 1
    disk.stall()
    offsets = blocks(0, 2 * (dirty + 300), 2)
    flood = device.spawn(aio.in_order, [(offset, BLOCK, 1) for offset in offsets])
    until(lambda: device.diskstats()["in_flight"] == 300 and device["stats/throttled_ms"])

    assert device.tags_of_each(offsets[:dirty]) == {1}
    reads = device["stats/backing_reads"]
    assert device.tags(32 * M, 256 * K) == [(2, 256 * K)]
    assert device["stats/backing_reads"] == reads + 1
    assert disk.held <= 2, "write-back keeps the disk's queue short"
    assert device["stats/oldest_dirty_ms"] > 0 and device["stats/read_wait_us"] > 0
    disk.heal()
    flood.wait()
    device.fsync()
    assert disk.tags_of_each(offsets) == {1}


def test_a_write_hit_does_not_wait_for_write_back_and_lands_after_it(lab, disk):
    device = lab.add(backing=disk).quiet()
    device.write(0, 64 * K, 1)
    disk.stall()
    device["bdflush/age_ms"] = 0
    until(lambda: disk.held == 1)

    device.write(512, 2 * BLOCK, 2)
    merged = [(1, 512), (2, 2 * BLOCK), (1, 56 * K - 512)]
    assert device.tags(0, 64 * K) == merged and disk.held == 1
    disk.heal()
    device.fsync()
    assert disk.tags(0, 64 * K) == merged
    device.assert_stats(waits_busy=0, buffers_clean=16, buffers_locked=0)


@pytest.mark.parametrize("policy", ["lru", "lirs", "s3fifo"])
def test_a_hot_block_is_written_for_its_age_beside_a_steady_writer(lab, disk, policy):
    disk.delay(0, 4)
    device = lab.add(backing=disk, nbuf=64, policy=policy, age_ms=300, dirty_percent=100)
    with Exercise(device, workers=2, discard=False):
        device.write(60 * M, BLOCK, 7)

        def is_stored():
            device.read_each([60 * M])
            return disk.medium.tags(60 * M, BLOCK) == [(7, BLOCK)]

        until(is_stored)


def test_write_back_under_a_random_writer_sweeps_upward(lab, disk):
    device = lab.add(backing=disk, nbuf=512)
    disk.delay(0, 1)
    offsets = [n * 1237 % 4001 * 2 * BLOCK for n in range(1500)]
    with tracing(lab, "v6blk/v6blk_writeback") as trace:
        device.spawn(aio.in_order, [(offset, BLOCK, 1) for offset in offsets]).wait()
    written = trace.values("v6blk_writeback", "block")
    seeks = [abs(after - before) for before, after in pairwise(written)]
    assert len(written) > 1000 and sum(seeks) / len(seeks) < 0.03 * 8002


def test_an_idle_disk_is_written_until_a_flush_would_be_quick(lab, disk):
    disk.delay(0, 20)
    device = lab.add(backing=disk, interval_ms=10, age_ms=NEVER_MS, drain_ms=0)
    device.write_each(blocks(0, 800, 2), 1)
    wakeups = device["stats/bdflush_wakeups"]
    until(lambda: device["stats/bdflush_wakeups"] > wakeups + 20)
    device.assert_stats(backing_writes=0)
    assert device["stats/flush_estimate_ms"] > 100

    device["bdflush/drain_ms"] = 100
    until(lambda: device["stats/writeback_pressure"] and device["stats/flush_estimate_ms"] <= 100)


@pytest.mark.parametrize("mode", ["writeback", "writearound"])
def test_fua_goes_down_as_fua_and_flushes_nothing(lab, disk, mode):
    device = lab.add(backing=disk, mode=mode).quiet()
    with tracing(lab, "block/block_bio_queue") as trace:
        device.write_fua(0, BLOCK, 1)
    number = disk.stat().st_rdev
    fields = (text.split() for _, text in trace)
    sent = [flags for dev, flags, *_ in fields if dev == f"{os.major(number)},{os.minor(number)}"]
    assert sent == ["WFS"]
