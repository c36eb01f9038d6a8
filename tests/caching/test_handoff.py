"""Requests that must wait for a buffer, and those that must not."""

import os

import pytest

from tests.inside import aio
from tests.inside.blocks import Direct
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.load import Exercise, fio
from tests.support.trace import tracing
from tests.support.units import BLOCK, K, M, blocks

pytestmark = pytest.mark.debug


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


def queue_up(device, requests):
    """Submit requests that all have to wait."""
    call = device.spawn(aio.in_order, requests)
    until(lambda: device.diskstats()["in_flight"] == len(requests))
    return call


def test_32_submitters_on_4_buffers_all_make_progress(lab):
    device, _ = lab.cached("disk", nbuf=4)
    with Exercise(device, 256 * K, workers=32) as running:
        running.advance(15)
    stats = device.stats()
    assert stats["waits_free"] > 0 and stats["handoffs"] > 0
    assert stats["buffers_locked"] == stats["buffers_shared"] == 0


def test_32_writers_of_requests_larger_than_the_cache_on_a_slow_disk(lab, disk):
    disk.delay(1, 2)
    device = lab.add(backing=disk, nbuf=4)
    lab.vm.run(fio(device, size=128 * K, jobs=32, bsrange="32k-64k", iodepth=1), timeout=300)
    expected = device.checksums(4 * M)
    device.remove()
    assert disk.checksums(4 * M) == expected


def test_waiters_for_a_busy_buffer_are_served_in_order(lab, disk):
    device = lab.add(backing=disk, nbuf=4).quiet()
    disk.stall(reads=True)
    read = (0, BLOCK, None)
    requests = [read]
    for tag in range(1, 17):
        requests += [(0, BLOCK, tag), read]
    call = queue_up(device, requests)
    until(lambda: device["stats/waits_busy"] == 32)
    device.assert_stats(buffers_locked=1, buffers_shared=1)

    disk.heal()
    assert call.wait() == [[(tag, BLOCK)] for tag in range(17)]
    device.assert_stats(waits_busy=32, handoffs=32, backing_reads=1, buffers_shared=0)


def test_waiters_for_a_free_buffer_are_served_in_order(lab, disk):
    device = lab.add(backing=disk, nbuf=4).quiet()
    device.write_each(blocks(4), 1)
    disk.stall()
    wanted = [100 + n * 13 % 32 * 2 for n in range(32)]
    with tracing(lab, "v6blk/v6blk_bdwrite") as trace:
        call = queue_up(device, [(block * BLOCK, BLOCK, 2) for block in wanted])
        until(lambda: device["stats/waits_free"] == 32)
        disk.heal()
        call.wait()
    assert trace.values("v6blk_bdwrite", "block") == wanted


def test_a_wanted_buffer_is_not_recycled(lab, disk):
    disk.write(0, M, 1)
    device = lab.add(backing=disk, nbuf=4).quiet()
    disk.stall(reads=True)
    # Block 0 is the oldest, and is wanted by requests that come after the hungry ones.
    offsets = blocks(0, 40, 2) + [0] * 12
    call = queue_up(device, [(offset, BLOCK, None) for offset in offsets])
    disk.heal()
    assert call.wait() == [[(1, BLOCK)]] * len(offsets)
    device.assert_stats(backing_reads=20, evictions=16)


def test_hits_are_served_while_write_back_is_stalled(lab, disk):
    disk.write(M, M, 2)
    device = lab.add(backing=disk, nbuf=64, readahead=0).quiet()
    dirty, clean = blocks(16), blocks(256, 272)
    device.write_each(dirty, 1)
    device.read_each(clean)
    disk.stall()
    flush = device.spawn(Direct.fsync, access=os.O_RDONLY)
    until(lambda: disk.held and device["stats/buffers_locked"])

    assert (device.tags_of_each(dirty), device.tags_of_each(clean)) == ({1}, {2})
    device.write_each(clean, 3)
    device.assert_stats(read_hits=32, write_hits=16, waits_busy=0, waits_free=0)
    assert flush.running
    disk.heal()
    flush.wait()


def test_misses_reach_a_disk_at_full_queue_depth(lab, disk):
    device = lab.add(backing=disk).quiet()
    disk.stall(reads=True)
    call = queue_up(device, [(offset, BLOCK, None) for offset in blocks(0, 128, 4)])
    until(lambda: disk.held == 32)
    disk.heal()
    assert len(call.wait()) == 32


def test_more_requests_than_the_cache_can_park_all_complete(lab, disk):
    device = lab.add(backing=disk, nbuf=16).quiet()
    disk.stall(reads=True)
    offsets = range(0, 1500 * K, K)
    call = device.spawn(aio.in_order, [(offset, 512, 1) for offset in offsets])
    until(lambda: device.diskstats()["in_flight"] > 1400)
    disk.heal()
    call.wait(300)
    assert device.tags(0, 1500 * K) == [(1, 512), (0, 512)] * 1500
