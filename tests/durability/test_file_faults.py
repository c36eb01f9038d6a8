"""Backing files whose filesystem fills up or fails."""

import errno
import os
import re
from itertools import product

import pytest

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.hosts import HOSTS, Host
from tests.support.units import BLOCK, G, K, M, blocks

pytestmark = pytest.mark.debug

either_way = pytest.mark.parametrize("direct", ["on", "off"])


def assert_flushes_fail(device, error=errno.EIO):
    """Twice, because a page cache reports a loss only once."""
    for _ in range(2):
        with fails(error):
            device.fsync()
    assert device["state"] == "failing"


@pytest.mark.parametrize(("kind", "direct"), [*product(HOSTS, ["on", "off"]), ("tmpfs", "off")])
def test_a_full_filesystem_fails_fsync_until_space_is_freed(lab, kind, direct):
    host = Host(lab, kind, "/dev/vda")
    image = lab.file(f"{host}/image", G)
    # What is left ends in the middle of a transfer, which is then short.
    ballast = host.fill(leaving=1300 * K)
    device = lab.add(backing=image, direct=direct).quiet()
    device.write(0, 3 * M, 1)
    assert_flushes_fail(device, errno.ENOSPC)
    assert device.tags(0, 3 * M) == [(1, 3 * M)]

    lab.sh(f"rm {ballast}; sync -f {host}")
    until(lambda: device["state"] == "clean")
    device.fsync()
    assert image.tags(0, 3 * M) == [(1, 3 * M)]
    assert image.stat().st_size == G


class FileOnFaultyDisk:
    """A file of 1 MiB, full of tag 1, whose data can fail while the filesystem's own does not."""

    def __init__(self, lab, kind):
        self.disk = MappedDisk(lab, 320 * M)
        self.host = Host(lab, kind, self.disk)
        self.image = lab.file(f"{self.host}/image", M)
        self.image.write(0, M, 1)
        self.image.fsync()
        self._data = self.host.where_writes_go(self.image)

    def break_all(self):
        self.disk.break_ranges(self._data)

    def break_sectors(self, offset, length):
        """Only where a file is overwritten in place."""
        self.disk.break_sectors(self._data[0][0] + offset, length)

    def stored(self):
        """What a new mount finds."""
        self.host.remount()
        return self.image.tags(0, M)


@either_way
@pytest.mark.parametrize("kind", HOSTS)
def test_refused_data_is_written_once_the_error_passes_and_reported_if_it_stays(lab, kind, direct):
    file = FileOnFaultyDisk(lab, kind)
    device = lab.add(backing=file.image, direct=direct).quiet()
    # Apart, so that several writes to the file fail at once.
    device.write_each(range(0, 256 * K, 32 * K), 2, 16 * K)
    written = [(2, 16 * K), (1, 16 * K)] * 7 + [(2, 16 * K), (1, M - 240 * K)]
    file.break_all()
    assert_flushes_fail(device)
    file.disk.heal()
    device.fsync()
    assert device["state"] == "clean"

    device.write(0, 16 * K, 3)
    file.break_all()
    assert_flushes_fail(device)
    with fails(errno.EIO):
        device.remove()
    device.remove(force=True)
    assert any("dropped 16384 bytes in 4 buffers" in line for line in lab.messages())
    file.disk.heal()
    assert file.stored() == written


def test_writes_in_one_batch_with_a_bad_sector_are_kept(lab):
    file = FileOnFaultyDisk(lab, "overlay")
    device = lab.add(backing=file.image, direct="off").quiet()
    device.write_each(blocks(0, 256, 2), 2)
    file.break_sectors(6 * BLOCK, BLOCK)
    assert_flushes_fail(device)
    device.remove(force=True)
    assert any("dropped 4096 bytes in 1 buffers" in line for line in lab.messages())
    file.disk.heal()
    file.host.remount()
    assert file.image.tags_of_each(set(blocks(0, 256, 2)) - {6 * BLOCK}) == {2}


def lose_someone_elses_page(lab, file):
    file.break_sectors(512 * K, 512 * K)
    result = lab.vm.run(f"xfs_io -c 'pwrite -q 768k 4k' -c fsync {file.image}", check=False)
    assert "Input/output error" in result.stderr
    file.disk.heal()


@pytest.mark.parametrize("kind", ["ext4", "overlay"])
def test_no_flush_succeeds_after_a_loss_that_no_write_accounts_for(lab, kind):
    file = FileOnFaultyDisk(lab, kind)
    device = lab.add(backing=file.image, size="512K", direct="on", mode="writethrough").quiet()
    device.write(0, BLOCK, 2)
    lose_someone_elses_page(lab, file)
    for attempt in device.fsync, device.fsync, device.remove:
        with fails(errno.EIO):
            attempt()
    assert device["state"] == "failing"
    device.remove(force=True)
    lab.unload()


@pytest.mark.parametrize("kind", ["ext4", "xfs", "overlay"])
def test_buffered_writes_are_safe_before_someone_else_loses_a_page(lab, kind):
    file = FileOnFaultyDisk(lab, kind)
    device = lab.add(backing=file.image, size="512K", direct="off", mode="writethrough").quiet()
    device.write(0, BLOCK, 2)
    lose_someone_elses_page(lab, file)
    device.fsync()
    lose_someone_elses_page(lab, file)
    device.write(BLOCK, BLOCK, 2)
    device.remove()
    assert file.stored() == [(2, 2 * BLOCK), (1, M - 2 * BLOCK)]


@either_way
def test_no_flush_succeeds_after_a_filesystem_without_a_journal_drops_metadata(lab, direct):
    """Too many extents for the inode, so a block of their own says where they are."""
    disk = MappedDisk(lab)
    lab.sh(f"mkfs.ext4 -qF -b 4096 -O ^has_journal {disk}")
    lab.mount(str(disk), "/mnt/host", "noinit_itable,errors=continue")
    image = lab.file("/mnt/host/image", M)
    lab.sh("sync -f /mnt/host")
    device = lab.add(backing=image, direct=direct, mode="writethrough").quiet()
    device.write_each(blocks(0, 40, 2), 2)
    (extents,) = re.findall(r"\(ETB0\):(\d+)", lab.sh(f"debugfs -R 'stat image' {disk}"))
    disk.break_sectors(int(extents) * BLOCK, BLOCK)
    device.write(40 * BLOCK, BLOCK, 2)
    lab.sh("sync")
    disk.heal()
    assert_flushes_fail(device)
    assert sum("has dropped" in line for line in lab.messages()) == 1
    with fails(errno.EINVAL):
        device["backing"] = image
    device.remove(force=True)


@either_way
def test_a_file_truncated_behind_the_cache_gives_an_error(lab, direct):
    image = lab.file(f"{lab.ext4()}/image", M)
    image.write(0, M, 1)
    device = lab.add(backing=image, direct=direct, nbuf=4).quiet()
    device.read_each([0], 4 * BLOCK)  # what a short read must not leave showing
    lab.call(os.truncate, image.path, 64 * K)
    with fails(errno.EIO):
        device.tags(60 * K, 8 * K)
