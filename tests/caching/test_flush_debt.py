"""What a flush has to wait for. The simulator tests the times."""

import errno

import pytest

from tests.inside import aio
from tests.inside.blocks import Direct
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, NEVER_MS, SECTOR, K, M, blocks

pytestmark = pytest.mark.debug

SCATTERED = blocks(0, 120, 2)


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


def add(lab, disk, **options):
    return lab.add(backing=disk, age_ms=NEVER_MS, drain_ms=0, **options)


def test_a_burst_is_absorbed_whole_until_a_flush_is_asked_for(lab, disk):
    disk.delay(0, 15)
    device = add(lab, disk)
    device.write_each(SCATTERED, 1)
    device.assert_stats(backing_writes=0, buffers_dirty=len(SCATTERED))

    device.fsync()
    device.write_each(SCATTERED, 2)
    assert device["stats/flush_estimate_ms"] <= device["bdflush/flush_ms"]
    assert device["stats/writeback_pressure"] > 0 and device["stats/writeback_mode"] == 0
    reads = device["stats/backing_reads"]
    assert device.tags_of_each(SCATTERED) == {2}
    assert device["stats/backing_reads"] == reads, "what went to the disk is cached too"


@pytest.mark.parametrize("flush_ms", [0, 1_000_000])
def test_flush_ms_can_be_turned_off_or_up(lab, disk, flush_ms):
    disk.delay(0, 15)
    device = add(lab, disk)
    device.fsync()
    device["bdflush/flush_ms"] = flush_ms
    device.write_each(SCATTERED, 1)
    device.assert_stats(backing_writes=0, buffers_dirty=len(SCATTERED))


@pytest.mark.parametrize("length", [SECTOR, BLOCK, 512 * K])
def test_a_flush_overtakes_a_write_that_was_not_delayed(lab, disk, length):
    device = add(lab, disk, flush_ms=1)
    disk.stall_writes_from(32 * M)
    device.fsync()
    slow = device.spawn(Direct.write, 32 * M, length, 1)
    until(lambda: disk.held == 1)
    device.write(0, BLOCK, 2)
    device.fsync()
    assert disk.medium.tags(0, BLOCK) == [(2, BLOCK)] and disk.held == 1
    disk.heal()
    slow.wait()
    assert disk.tags(32 * M, length) == [(1, length)]


def test_a_flush_starts_its_writes_while_an_earlier_one_waits(lab, disk):
    device = add(lab, disk, flush_ms=0)
    disk.stall()
    flushes = []
    for count, offset in enumerate(blocks(0, 6, 2), 1):
        device.write(offset, BLOCK, 1)
        flushes.append(device.spawn(Direct.fsync))
        until(lambda count=count: disk.held == count)
    disk.heal()
    for flush in flushes:
        flush.wait()
    assert disk.tags_of_each(blocks(0, 6, 2)) == {1}


def test_alternate_sectors_reach_the_disk_and_leave_the_others(lab, disk):
    disk.write(0, 64 * K, 1)
    device = lab.add(backing=disk).quiet()
    writes = [(offset, SECTOR, 2) for offset in range(0, 64 * K, 2 * SECTOR)]
    device.spawn(aio.in_order, writes).wait()
    disk.break_sectors(2 * SECTOR, SECTOR)
    with fails(errno.EIO):
        device.fsync()
    assert disk.medium.tags(0, 64 * K)[1:3] == [(1, 3 * SECTOR), (2, SECTOR)]
    disk.heal()
    device.fsync()
    assert disk.tags(0, 64 * K) == [(2, SECTOR), (1, SECTOR)] * 64
