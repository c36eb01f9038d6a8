"""Backing files whose filesystem fills up or fails."""

import errno
import os
import re

import pytest

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, G, K, M

pytestmark = pytest.mark.debug


@pytest.mark.parametrize(
    ("host", "direct"), [("ext4", "on"), ("ext4", "off"), ("xfs", "off"), ("tmpfs", "off")]
)
def test_a_full_filesystem_fails_fsync_until_space_is_freed(lab, host, direct):
    if host == "ext4":
        directory = lab.ext4(size="32M", features="-m0")
    elif host == "xfs":
        lab.sh("mkfs.xfs -q -d size=300m /dev/vda")
        directory = lab.mount("/dev/vda", "/mnt/host")
    else:
        directory = lab.mount("-t tmpfs tmpfs", "/mnt/host", "size=32M")
    image = lab.file(f"{directory}/image", G)
    free = lab.call(os.statvfs, directory)
    # What is left ends in the middle of a transfer, which is then short.
    lab.sh(f"fallocate -l {free.f_bavail * free.f_bsize - 1300 * K} {directory}/ballast")

    device = lab.add(backing=image, direct=direct).quiet()
    device.write(0, 3 * M, 1)
    for _ in range(2):
        with fails(errno.EIO, errno.ENOSPC):
            device.fsync()
    assert device["state"] == "failing"
    assert device.tags(0, 3 * M) == [(1, 3 * M)]

    lab.sh(f"rm {directory}/ballast; sync -f {directory}")
    # Hundreds of buffers are retried one by one, which can take a debug kernel over 30 s.
    until(lambda: device["state"] == "clean", timeout=300)
    device.fsync()
    assert image.tags(0, 3 * M) == [(1, 3 * M)]
    assert image.stat().st_size == G


class FileOnFaultyDisk:
    """A file of 1 MiB, full of tag 1, whose blocks can fail while the journal's do not."""

    def __init__(self, lab):
        self.disk = MappedDisk(lab)
        self.image = lab.file(f"{lab.ext4(self.disk, size='32M')}/image", M)
        self.image.write(0, M, 1)
        self.image.fsync()
        (first,) = re.findall(r"0\.\. +255: +(\d+)\.\.", lab.sh(f"filefrag -e {self.image}"))
        self.medium = lab.volume(self.disk.medium, base=int(first) * BLOCK)

    def break_sectors(self, offset, length):
        self.disk.break_sectors(self.medium.base + offset, length)


@pytest.mark.parametrize("direct", ["on", "off"])
def test_data_that_a_files_disk_refused_is_written_again(lab, direct):
    """A page cache marks such pages clean, so a second fsync of the file alone would succeed."""
    file = FileOnFaultyDisk(lab)
    device = lab.add(backing=file.image, direct=direct).quiet()
    device.write(0, 64 * K, 2)
    file.break_sectors(0, M)
    for _ in range(2):
        with fails(errno.EIO):
            device.fsync()
    assert file.medium.tags(0, 64 * K) == [(1, 64 * K)]

    file.disk.heal()
    device.fsync()
    assert file.medium.tags(0, 64 * K) == [(2, 64 * K)]


def test_no_flush_succeeds_after_fsync_says_that_the_page_cache_lost_data(lab):
    file = FileOnFaultyDisk(lab)
    device = lab.add(backing=file.image, size="512K", direct="off", mode="writethrough").quiet()
    device.write(0, BLOCK, 2)
    # fsync does not say which page it lost, so someone else's will do.
    file.break_sectors(512 * K, 512 * K)
    lab.sh(f"xfs_io -c 'pwrite -q 768k 4k' {file.image}")
    with fails(errno.EIO):
        device.fsync()

    file.disk.heal()
    for attempt in device.fsync, device.fsync, device.remove:
        with fails(errno.EIO):
            attempt()
    assert device["state"] == "failing"
    device.remove(force=True)
    lab.unload()


@pytest.mark.parametrize("direct", ["on", "off"])
def test_a_file_truncated_behind_the_cache_gives_an_error_or_zeroes(lab, direct):
    image = lab.file(f"{lab.ext4()}/image", M)
    image.write(0, M, 1)
    device = lab.add(backing=image, direct=direct, nbuf=4).quiet()
    device.read_each([0], 4 * BLOCK)  # what a short read must not leave showing
    lab.call(os.truncate, image.path, 64 * K)
    try:
        assert device.tags(60 * K, 8 * K) == [(1, 4 * K), (0, 4 * K)]
    except OSError as error:
        assert error.errno == errno.EIO
