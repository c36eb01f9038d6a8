"""A disk that fails in places, or for a while, costs no more than it must."""

import errno

import pytest

from tests.support.expect import fails
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, M, blocks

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
    device.write(2 * M, BLOCK, 3)
    assert device.tags(2 * M, BLOCK) == disk.medium.tags(2 * M, BLOCK) == [(3, BLOCK)]
    assert device.tags_of_each(blocks(8)) == {2}
