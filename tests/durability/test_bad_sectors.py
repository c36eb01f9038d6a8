"""A disk that fails in places, or for a while, costs no more than it must."""

import errno

import pytest

from tests.support.expect import fails
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, SECTOR, M, blocks

pytestmark = pytest.mark.debug


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


def test_the_disk_is_flushed_although_a_block_cannot_be_written(lab, disk):
    device = lab.add(backing=disk).quiet()
    device.write_each([0, 8 * BLOCK], 1)
    disk.break_sectors(0, BLOCK)
    flushes = disk.medium.diskstats()["flushes"]
    with fails(errno.EIO):
        device.fsync()
    assert disk.medium.diskstats()["flushes"] > flushes

    device.write(16 * BLOCK, BLOCK, 1)
    flushes = disk.medium.diskstats()["flushes"]
    device.remove(force=True)
    assert disk.medium.diskstats()["flushes"] > flushes
    assert disk.medium.tags_of_each([8 * BLOCK, 16 * BLOCK]) == {1}


def test_requests_go_around_a_cache_in_which_every_buffer_has_failed(lab, disk):
    disk.write(M, BLOCK, 1)
    device = lab.add(backing=disk, nbuf=8).quiet()
    device.write_each(blocks(8), 2)
    disk.break_sectors(0, 8 * BLOCK)
    with fails(errno.EIO):
        device.fsync()
    assert device.tags(M, BLOCK) == [(1, BLOCK)]
    assert device.tags(7 * BLOCK, 2 * BLOCK) == [(2, BLOCK), (0, BLOCK)]
    device.write(2 * M, BLOCK, 3)
    assert device.tags(2 * M, BLOCK) == disk.medium.tags(2 * M, BLOCK) == [(3, BLOCK)]
    assert device.tags_of_each(blocks(8)) == {2}


def break_each(lab, offsets, size=64 * M):
    """Make one sector of the disk fail at each offset."""
    table, start = "", 0
    for bad in (offset // SECTOR for offset in offsets):
        table += f"{start} {bad - start} linear /dev/vda {start}\n{bad} 1 error\n"
        start = bad + 1
    table += f"{start} {size // SECTOR - start} linear /dev/vda {start}\n"
    lab.vm.run("dmsetup load faulty; dmsetup resume --nolockfs faulty", stdin=table)


def test_a_forced_removal_drops_only_what_is_unwritable(lab, disk):
    device = lab.add(backing=disk).quiet()
    extents, bad = range(0, 10 * M, 2 * M), 77 * BLOCK
    device.write_each(extents, 1, M)
    break_each(lab, [start + bad for start in extents])
    with fails(errno.EIO):
        device.fsync()
    device.remove(force=True)
    dropped = f"dropped {5 * SECTOR} bytes in 5 buffers"
    assert any(dropped in line for line in lab.messages())
    for start in extents:
        assert disk.medium.tags(start, M) == [(1, bad), (0, SECTOR), (1, M - bad - SECTOR)]


def test_failed_buffers_travel_together_once_the_disk_is_well(lab, disk):
    device = lab.add(backing=disk).quiet()
    device.write(0, 2 * M, 1)
    disk.fail_writes()
    with fails(errno.EIO):
        device.fsync()
    disk.heal()
    device.fsync()
    assert device["stats/backing_writes"] <= 32
    assert disk.tags(0, 2 * M) == [(1, 2 * M)]


@pytest.mark.parametrize("dirty", [False, True])
def test_an_unreadable_sector_leaves_its_neighbours_readable(lab, disk, dirty):
    disk.write(0, BLOCK, 1)
    device = lab.add(backing=disk).quiet()
    if dirty:
        device.write(SECTOR, SECTOR, 1)
    disk.break_sectors(3 * SECTOR, SECTOR)
    assert device.tags(0, 3 * SECTOR) == [(1, 3 * SECTOR)]
    assert device.tags(4 * SECTOR, 4 * SECTOR) == [(1, 4 * SECTOR)]
    with fails(errno.EIO):
        device.tags(0, BLOCK)
