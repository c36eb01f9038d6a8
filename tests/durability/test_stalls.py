"""A store that does not answer holds up no other, and whoever waits for it can be killed."""

import pytest

from tests.inside import files, syscalls
from tests.support.device import CONTROL, Device
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, K, M

pytestmark = pytest.mark.debug


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


class Writer:
    """A process that writes to a sysfs file, and is by now asleep in that."""

    def __init__(self, lab, path, value):
        self.lab = lab
        self.process = lab.vm.start(f"echo $$; echo {value} >{path}")
        self.pid = int(next(self.process.lines()))
        until(lambda: "v6blk" in lab.read(f"/proc/{self.pid}/stack"))

    def kill(self):
        self.lab.sh(f"kill -KILL {self.pid}")
        until(lambda: not self.process.running)


def assert_another_device_comes_and_goes(lab):
    lab.spawn(files.write, f"{CONTROL}/add", "id=9 backing=/dev/vdb nbuf=16").wait(30)
    Device(lab, 9).write(0, BLOCK, 9)
    lab.spawn(files.write, f"{CONTROL}/remove", 9).wait(30)
    assert lab.volume("/dev/vdb").tags(0, BLOCK) == [(9, BLOCK)]


def test_an_add_that_waits_for_the_partition_table(lab, disk):
    lab.vm.run(["sfdisk", "-q", "--no-tell-kernel", disk.path], stdin=",1M")
    lab.load(nr_devices=0)
    disk.suspend()
    add = Writer(lab, f"{CONTROL}/add", f"backing={disk}")
    until(lab.devices)
    assert_another_device_comes_and_goes(lab)
    add.kill()
    disk.heal()
    until(lambda: lab.exists("/dev/v6blk0p1"))


def test_a_removal_that_waits_for_a_read(lab, disk):
    device = lab.add(backing=disk).quiet()
    device.read_each(range(0, 48 * K, 16 * K), 16 * K)
    # The stream goes on through what is cached. Only what is read ahead, past that, is held.
    cached = device["stats/backing_read_bytes"]
    disk.stall_reads_from(cached)
    device.read_each(range(48 * K, cached, 16 * K), 16 * K)
    until(lambda: disk.held)
    removal = Writer(lab, f"{CONTROL}/remove", 0)
    until(lambda: not lab.devices())
    assert_another_device_comes_and_goes(lab)
    removal.kill()
    disk.heal()
    lab.unload()


def test_whoever_waits_for_write_back_can_be_killed(lab, disk):
    device = lab.add(backing=disk, nbuf=512).quiet()
    device.write(0, M, 1)
    disk.stall()
    settings = {"flush": 1, "drop": 1, "mode": "writethrough", "nbuf": 4, "cache_size": "32K"}
    writers = [Writer(lab, f"{device.sysfs}/{name}", value) for name, value in settings.items()]
    writers.append(Writer(lab, f"{CONTROL}/remove", 0))
    assert_another_device_comes_and_goes(lab)
    for writer in reversed(writers):
        writer.kill()
    assert (device["mode"], device["nbuf"]) == ("writeback", 512)
    assert device.tags(0, M) == [(1, M)]

    disk.heal()
    device.remove()
    assert disk.tags(0, M) == [(1, M)]


def test_unloading_writes_the_other_devices(lab, disk):
    image = lab.file("/tmp/image", M)
    stores = [lab.volume("/dev/vdb"), disk, image]
    for store in stores:
        lab.add(backing=store, nbuf=64).quiet().write(0, BLOCK, 1)
    disk.stall()
    rmmod = lab.spawn(syscalls.rmmod)
    until(lambda: stores[0].tags(0, BLOCK) == image.tags(0, BLOCK) == [(1, BLOCK)])
    assert rmmod.running
    disk.heal()
    rmmod.wait()
    assert disk.tags(0, BLOCK) == [(1, BLOCK)]


def test_a_suspend_that_waits_can_be_killed(lab, disk):
    lab.override("/sys/power/pm_test", "freezer", restore="none")
    lab.override("/sys/power/sync_on_suspend", 0, restore=1)
    healthy, stalled = (lab.add(backing=path, nbuf=64).quiet() for path in ("/dev/vdb", disk))
    for device in healthy, stalled:
        device.write(0, BLOCK, 1)
    disk.stall()
    suspend = Writer(lab, "/sys/power/state", "freeze")
    until(lambda: healthy["state"] == "clean")
    suspend.kill()
    healthy.write(0, BLOCK, 2)
    assert healthy["state"] == "dirty", "writes are delayed again"
