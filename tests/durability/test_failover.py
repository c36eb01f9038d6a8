"""Going on with the same data under a new name."""

import errno
import itertools
import os

import pytest

from tests.inside.blocks import Direct
from tests.support.device import CONTROL
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.load import fio
from tests.support.nbd import NbdServer
from tests.support.units import K, M

pytestmark = pytest.mark.debug


class NetworkDisk:
    def __init__(self, lab, **options):
        self.image = lab.file("/tmp/export", 16 * M)
        self.server = NbdServer(lab, self.image)
        self.device = lab.add(backing=self.server.connect(), **options).quiet()

    def restart(self, *, losing=0):
        """The server forgets its first `losing` bytes, as if its machine had crashed."""
        self.server.kill()
        if losing:
            self.image.write(0, losing, 9)
        self.server.start()
        return self.server.connect(1)


def test_a_network_disk_restarts_with_data_dirty(lab):
    disk = NetworkDisk(lab)
    device = disk.device
    device.write(0, M, 1)
    new = disk.restart()
    with fails(errno.EIO):
        device.fsync()
    device["backing"] = new
    until(lambda: device["state"] == "clean")
    device.fsync()
    assert (device["backing"], disk.image.tags(0, M)) == (new.path, [(1, M)])
    # The old disk is free.
    lab.call(os.close, lab.call(os.open, "/dev/nbd0", os.O_RDONLY | os.O_EXCL))


def test_unflushed_writes_are_made_again(lab):
    disk = NetworkDisk(lab, mode="writethrough")
    device = disk.device
    device.write(M, M, 1)
    device.fsync()
    device.write(0, M, 2)
    # Nothing has failed yet.
    device["backing"] = disk.restart(losing=M)
    assert "256 buffers that were never flushed" in lab.messages()[-1]
    device.fsync()
    assert disk.image.tags(0, 2 * M) == [(2, M), (1, M)]


def test_the_next_flush_fails_if_unflushed_writes_are_no_longer_cached(lab):
    disk = NetworkDisk(lab, mode="writethrough", nbuf=64)
    device = disk.device
    device.write_each(range(0, M, 64 * K), 1, 64 * K)
    device["backing"] = disk.restart(losing=M)
    assert "no longer cached" in lab.messages()[-1]
    with fails(errno.EIO):
        device.fsync()
    device.fsync()
    assert disk.image.tags(0, M) == [(9, M - 256 * K), (1, 256 * K)]


def test_a_read_only_device_goes_on(lab):
    disk = NetworkDisk(lab, readonly=1)
    disk.image.write(0, M, 1)
    new = disk.restart()
    with fails(errno.EIO):
        disk.device.tags(0, M)
    disk.device["backing"] = new
    assert disk.device.tags(0, M) == [(1, M)]


def test_a_file_is_replaced_by_its_copy_on_a_filesystem_with_room(lab):
    image = lab.file(f"{lab.mount('-t tmpfs tmpfs', '/mnt/small', 'size=1M')}/image", 4 * M)
    device = lab.add(backing=image).quiet()
    device.write(0, 2 * M, 1)
    with fails(errno.ENOSPC):
        device.fsync()
    copy = lab.volume(f"{lab.ext4()}/my copy")
    lab.vm.run(["cp", image.path, copy.path])
    other = lab.add(backing=f'"{copy}"', nbuf=4)
    for path, code in ("/dev/vdb", errno.EINVAL), (copy, errno.EBUSY):
        with fails(code):
            device["backing"] = path
    other.remove()

    device["backing"] = copy
    device.fsync()
    assert copy.tags(0, 2 * M) == [(1, 2 * M)]
    lab.sh("umount /mnt/small")
    with fails(errno.EBUSY):
        lab.add(backing=f'"{copy}"', nbuf=4)


def test_an_unfit_store_is_refused_and_nothing_is_lost(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    upper = lab.add(backing=device, nbuf=4)
    small = lab.sh(f"losetup -f --show {lab.file('/tmp/small', M)}").strip()

    def assert_refused(path, code, reason):
        with fails(code):
            device["backing"] = path
        assert reason in lab.read(f"{CONTROL}/error")

    device.write(0, M, 1)
    assert_refused("/dev/vdb", errno.EBUSY, "healthy")
    assert device["state"] == "dirty"
    disk.fail_writes()
    with fails(errno.EIO):
        device.fsync()
    assert_refused(small, errno.EINVAL, "too small")
    assert_refused("/dev/vdb", errno.EINVAL, "sectors of 4096")
    assert_refused(lab.file("/tmp/image", 64 * M), errno.EINVAL, "must be a block device")
    assert_refused("ram", errno.EINVAL, "RAM")
    assert_refused("\n", errno.EINVAL, "needs a value")
    assert_refused("/dev/missing", errno.ENOENT, "/dev/missing")
    assert_refused("/dev/vda", errno.EBUSY, "in use")
    assert_refused(upper, errno.EINVAL, "lies on it")
    assert "not permitted" in lab.write_without_capabilities(f"{device.sysfs}/backing", disk)
    upper.remove(force=True)
    assert_refused(device, errno.EINVAL, "itself")

    assert device["backing"] == disk.path
    disk.heal()
    device.fsync()
    assert disk.tags(0, M) == [(1, M)]


def test_replacements_under_load(lab):
    """Two names for one disk. Each has a bad first sector, and so is never healthy."""
    for name in "ab":
        table = f"0 8 error\n8 {4 * M // 512} linear /dev/vda 8"
        lab.vm.run(["dmsetup", "create", name], stdin=table)
    device = lab.add(backing="/dev/mapper/a", nbuf=1024, readahead=0)
    device["bdflush/age_ms"], device["bdflush/interval_ms"] = 0, 1
    load = lab.vm.start(fio(device, size=M, jobs=2, offset=M, fsync=8, loops=4))
    names, rewrites = itertools.cycle("bab"), 0
    while load.running:
        device["backing"] = f"/dev/mapper/{next(names)}"
        rewrites += "; 0 buffers" not in lab.messages()[-1]
    load.wait()
    assert rewrites
    device.fsync()
    assert lab.volume(device, M).checksums(2 * M) == lab.volume("/dev/vda", M).checksums(2 * M)


@pytest.mark.parametrize("how", ["zero", "write"])
def test_a_change_around_the_cache_outlasts_a_replacement(lab, how):
    """The replacement writes the older data again, since nobody has flushed it."""
    disk = MappedDisk(lab)
    lab.vm.run(["dmsetup", "create", "new"], stdin=f"0 {64 * M // 512} linear /dev/vda 0")
    device = lab.add(backing=disk, mode="writethrough", readahead=0).quiet()
    device.write(M, 64 * K, 1)
    device["mode"] = "writearound"
    # It cannot read its first sector, and holds one read, for which the replacement must wait.
    table = "0 8 error\n8 8184 linear /dev/vda 8\n"
    table += "8192 122880 delay /dev/vda 8192 3600000 /dev/vda 8192 0"
    lab.vm.run("dmsetup load faulty; dmsetup resume --nolockfs faulty", stdin=table)
    read = device.spawn(Direct.tags, 8 * M, 4 * K)
    until(lambda: disk.held == 1)
    replacement = lab.vm.start(f"echo /dev/mapper/new >{device.sysfs}/backing")
    until(lambda: "Open count:        1" in lab.sh("dmsetup info new"))

    tag = 0 if how == "zero" else 2
    arguments = (Direct.zero, M, 64 * K) if how == "zero" else (Direct.write, M, 64 * K, tag)
    change = device.spawn(*arguments)
    until(lambda: device.diskstats()["in_flight"] == 2)
    disk.heal()
    for call in read, replacement, change:
        call.wait()
    device.fsync()
    assert device.tags(M, 64 * K) == disk.medium.tags(M, 64 * K) == [(tag, 64 * K)]


def test_a_flush_that_nobody_hears_does_not_use_up_the_report_of_a_loss(lab):
    disk = NetworkDisk(lab, mode="writearound")
    disk.device.write(0, M, 1)
    disk.device["backing"] = disk.restart(losing=M)
    lab.sh(f"blockdev --flushbufs {disk.device}")
    with fails(errno.EIO):
        disk.device.fsync()
