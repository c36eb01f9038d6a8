"""Adding, removing and unloading, also while the devices are in use."""

import errno
import os
import re

import pytest

from tests.inside import races, syscalls
from tests.support.device import CONTROL
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, K, M

pytestmark = pytest.mark.debug


def test_rmmod_writes_every_device_back(lab):
    image = lab.file("/tmp/image", 4 * M)
    devices = [lab.load(backing=image), lab.add(backing="/dev/vda")]
    devices.append(lab.add(backing="/dev/vdb", share="v6blk0"))
    for device in devices:
        device.quiet().write(BLOCK, M, 1)
        assert device["state"] == "dirty"
    lab.unload()
    for path in image, "/dev/vda", "/dev/vdb":
        assert lab.volume(path).tags(0, M + BLOCK) == [(0, BLOCK), (1, M)]
    assert not lab.devices() and not lab.exists(CONTROL)
    # An idle kworker keeps the name of the last queue it served, so only our own threads count.
    assert not re.search(r"(bdflush/|kworker/R-)v6blk", lab.sh("ps -eo args"))


def test_an_open_device_stays(lab):
    device = lab.load()
    fd = lab.call(os.open, device.path, os.O_RDONLY)
    for force in False, True:
        with fails(errno.EBUSY):
            device.remove(force=force)
    with fails(errno.EWOULDBLOCK):
        lab.call(syscalls.rmmod)
    lab.call(os.close, fd)
    device.remove()
    assert not lab.exists(device)


def test_remove_and_rmmod_during_mkfs(lab):
    disk = MappedDisk(lab, 32 * M)
    disk.delay(1, 5)
    device = lab.add(backing=disk, nbuf=64)
    # mkfs closes the device between its steps, when removal would rightly win.
    fd = lab.call(os.open, device.path, os.O_RDONLY)
    mkfs = lab.vm.start(["mkfs.ext4", "-q", device.path])
    attempts = 0
    while mkfs.running:
        rmmod = lab.spawn(syscalls.rmmod)
        with fails(errno.EBUSY):
            device.remove(force=attempts % 2)
        with fails(errno.EWOULDBLOCK):
            rmmod.wait()
        attempts += 1
    mkfs.wait()
    assert attempts
    lab.call(os.close, fd)
    lab.unload()
    lab.vm.run(["e2fsck", "-fn", disk.path])


@pytest.mark.parametrize("unload", [False, True], ids=["remove", "rmmod"])
def test_every_write_that_wins_a_race_with_teardown_is_kept(lab, unload):
    disk = lab.volume("/dev/vda")
    for _ in range(5):
        disk.zero(0, BLOCK)
        device = lab.add(backing=disk, nbuf=16)
        writer = lab.spawn(races.write_until_gone, device.path)
        meddler = lab.spawn(races.meddle_until_gone, device.sysfs)
        until(lambda: disk.tags(0, BLOCK) != [(0, BLOCK)])
        lab.call(races.insist, *([syscalls.rmmod] if unload else [races.remove, device.number]))
        assert disk.tags(0, BLOCK) == [(writer.wait(), BLOCK)]
        meddler.wait()


def test_removal_waits_for_read_ahead_and_write_back_in_flight(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, mode="writebehind").quiet()
    disk.stall()
    device.write(M, 64 * K, 1)
    device.read_each(range(0, 256 * K, 16 * K), 16 * K)
    removal = lab.spawn(races.remove, device.number)
    until(lambda: device["stats/flushes"])
    assert removal.running
    disk.heal()
    removal.wait()
    assert disk.tags(M, 64 * K) == [(1, 64 * K)]


def test_threads_add_share_and_remove_at_once(lab):
    lab.add(nbuf=64, id=0)
    threads = [lab.spawn(races.add_and_remove, number, 6) for number in (1, 1, 2, 2)]
    assert sum(thread.wait(300) for thread in threads) >= 2
    assert lab.devices() == {0}


def test_a_sysfs_file_that_outlives_its_device(lab):
    device = lab.load()
    fd = lab.call(os.open, f"{device.sysfs}/nbuf", os.O_RDWR)
    lab.unload()
    with fails(errno.ENODEV):
        lab.call(os.read, fd, 100)
    with fails(errno.ENODEV):
        lab.call(os.write, fd, b"64")
