"""Discard and write-zeroes."""

import contextlib
import errno

import pytest

from tests.inside import memory
from tests.inside.blocks import Direct
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk, ScsiDisk
from tests.support.hosts import Host
from tests.support.lab import STORES
from tests.support.units import BLOCK, K, M


@pytest.mark.parametrize("kind", STORES)
def test_zeroes_and_discards_cover_stored_clean_and_dirty_data(lab, kind):
    device, _ = lab.cached(kind, readahead=0)
    size = 192 * K

    def prepare():
        device.write(0, size, 1)
        device["drop"] = 1
        device.read_each([64 * K], 64 * K)
        device.write(128 * K, 64 * K, 2)

    def assert_holds(edge):
        for _ in "in the cache", "on the store":
            assert device.tags(0, size) == [(1, edge), (0, size - 2 * edge), (2, edge)]
            device["drop"] = 1

    prepare()
    device.zero(512, size - 1024)
    assert_holds(512)

    prepare()
    device.discard(BLOCK, size - 2 * BLOCK)
    assert_holds(BLOCK)


def test_discard_spares_the_dirty_sectors_beside_it(lab):
    device, disk = lab.cached("disk")
    device.write(0, 3 * BLOCK, 1)
    device.discard(512, 3 * BLOCK - 1024)
    device.fsync()
    assert disk.tags_of_each([0, 3 * BLOCK - 512], 512) == {1}
    device.assert_stats(backing_write_bytes=1024)


def test_discard_frees_ram(lab):
    device = lab.add(cache_size="1M")
    device.write_each(range(0, 32 * M, BLOCK * 64), 1, BLOCK * 64)
    device["flush"] = 1
    before = lab.call(memory.unused)
    device.discard(0, 32 * M)
    until(lambda: lab.call(memory.unused) - before > 28 * M)


@pytest.mark.parametrize("kind", ["file", "buffered"])
def test_discard_punches_a_hole_in_the_region_only(lab, kind):
    backing, image = lab.store(kind, 3 * M)
    image.write(0, 3 * M, 1)
    device = lab.add(**backing, offset="1M", size="1M")
    before = image.stat().st_blocks
    device.discard(0, M)
    assert (before - image.stat().st_blocks) * 512 == M
    assert image.tags(0, 4 * M) == [(1, M), (0, M), (1, M)]


def test_discard_and_zeroes_are_passed_to_a_disk_at_the_regions_offset(lab):
    device, disk = lab.cached("disk", 2 * M, offset="1M")
    disk.write(0, 4 * M, 1)
    before = disk.diskstats()["sectors_discarded"]
    device.discard(0, M)
    device.zero(M, M)
    assert (disk.diskstats()["sectors_discarded"] - before) * 512 == M
    assert disk.tags(0, 4 * M) == [(1, M), (0, 2 * M), (1, M)]
    device.assert_stats(write_misses=0)


@pytest.mark.debug
@pytest.mark.parametrize("method", [Direct.zero, Direct.discard], ids=["zero", "discard"])
def test_a_write_in_flight_cannot_land_afterwards(lab, method):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, mode="writebehind").quiet()
    disk.stall()
    device.write(0, 64 * K, 1)
    until(lambda: disk.held == 1)

    erase = device.spawn(method, 0, 64 * K)
    until(lambda: device.diskstats()["in_flight"] == 1)
    assert disk.held == 1, "it must wait for the write"
    disk.heal()
    erase.wait()
    device.fsync()
    assert device.tags(0, 64 * K) == disk.tags(0, 64 * K) == [(0, 64 * K)]


def test_a_disk_that_cannot_discard_can_still_be_zeroed(lab):
    disk = ScsiDisk(lab)
    device = lab.add(backing=disk)
    device.write(0, 64 * K, 1)
    with fails(errno.EOPNOTSUPP):
        device.discard(0, 64 * K)
    device.zero(0, 32 * K)
    device.fsync()
    assert disk.tags(0, 64 * K) == [(0, 32 * K), (1, 32 * K)]


@pytest.mark.parametrize("kind", ["vfat", "exfat", "fuse"])
def test_a_store_that_cannot_punch_holes_writes_none_and_has_no_errors(lab, kind):
    image = lab.file(f"{Host(lab, kind, '/dev/vda')}/image", 4 * M)
    image.write(0, M, 1)
    device = lab.add(backing=image)
    assert lab.vm.run(f"fallocate --punch-hole -l 64K {device}", check=False).status != 0
    assert lab.read(device.block_attribute("queue/write_zeroes_max_bytes")) == "0"
    with contextlib.suppress(OSError):
        device.discard(M, 64 * K)
    device.zero(64 * K, 64 * K)
    device.fsync()
    assert image.tags(0, 192 * K) == [(1, 64 * K), (0, 64 * K), (1, 64 * K)]
    device.assert_stats(write_errors=0)


def test_a_thin_volume_gets_no_zeroes_for_a_hole_and_says_when_it_is_full(lab):
    MappedDisk(lab).run_out_of_space([])
    device = lab.add(backing="/dev/mapper/thin").quiet()
    assert "unsupported" in lab.vm.run(f"fallocate -p -l 96M {device}", check=False).stderr
    device.write(0, BLOCK, 1)
    with fails(errno.ENOSPC):
        device.fsync()
    with fails(errno.ENOSPC):
        device.write_fua(M, BLOCK, 1)
