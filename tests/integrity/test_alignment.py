"""Requests that go around the cache, from memory that the store could not take as it is."""

import errno

import pytest

from tests.inside.blocks import Direct
from tests.support.expect import fails
from tests.support.faulty import MappedDisk
from tests.support.load import fio
from tests.support.units import BLOCK, SECTOR, K, M

pytestmark = pytest.mark.debug

# The lengths of the pieces of a request, and how far into its page each begins.
LAYOUTS = [
    ([BLOCK], SECTOR),
    ([M + BLOCK], SECTOR),
    ([SECTOR] * 64, 0),
    ([3 * SECTOR, 5 * SECTOR] * 40, SECTOR),
    ([64 * K], 0),
]


def encrypted(lab, disk="/dev/vda"):
    table = (
        f"0 {64 * M // SECTOR} crypt aes-xts-plain64 {'0123456789abcdef' * 2}{'5a' * 16} 0 {disk} 0"
    )
    lab.vm.run(["dmsetup", "create", "crypt"], stdin=f"{table} 1 sector_size:4096")
    return lab.volume("/dev/mapper/crypt")


def file_on_encrypted(lab):
    return lab.file(f"{lab.ext4(encrypted(lab), size='32M')}/image", 16 * M)


def few_segments(lab):
    """A disk whose requests cannot hold a sector that is in eight pieces."""
    lab.sh("modprobe null_blk gb=1 bs=4096 memory_backed=1 virt_boundary=1")
    return lab.volume("/dev/nullb0")


@pytest.mark.parametrize("make_store", [encrypted, file_on_encrypted, few_segments])
def test_any_layout_goes_around_the_cache(lab, make_store):
    store = make_store(lab)
    device = lab.add(backing=store, direct="on", mode="writearound", bypass=1, nbuf=16).quiet()
    for tag, (lengths, skew) in enumerate(LAYOUTS, 1):
        written = [(tag, sum(lengths))]
        device.spawn(Direct.scattered, BLOCK, lengths, skew, tag).wait()
        assert store.tags(BLOCK, sum(lengths)) == written
        device.read_each([0])  # so that the next continues a stream
        before = device["stats/bypassed"]
        assert device.inspect(Direct.scattered, BLOCK, lengths, skew) == written
        assert device["stats/bypassed"] == before + sum(lengths) // BLOCK

    lab.vm.run(fio(device, size=M, jobs=2, bsrange="4k-256k", iomem_align=SECTOR))
    device.assert_stats(read_errors=0, write_errors=0)


def test_an_error_reaches_whoever_asked(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=encrypted(lab, disk), mode="writearound", nbuf=16).quiet()
    disk.break_sectors(512 * K, BLOCK)
    with fails(errno.EIO):
        device.spawn(Direct.scattered, 0, [M], SECTOR, 1).wait()
    disk.heal()
    device.spawn(Direct.scattered, 0, [M], SECTOR, 2).wait()
    assert device.tags(0, M) == [(2, M)]
