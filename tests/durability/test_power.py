"""Power-off, reboot, suspend and hibernation write everything first."""

import contextlib
import errno

import pytest

from qemu.errors import GuestGoneError
from qemu.machine import Disk
from qemu.vm import Ending
from tests.support import images
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.lab import Lab
from tests.support.load import Exercise
from tests.support.units import BLOCK, NEVER_MS, M

WRITTEN = [(1, M)]


@pytest.fixture
def disks(tmp_path):
    return [Disk.create(tmp_path / name, 256 * M) for name in ("vda", "vdb", "vdc")]


def make_dirty(*devices):
    for device in devices:
        device.quiet()
    for device in devices:
        device.write(0, M, 1)
        assert device["stats/buffers_dirty"] == M // BLOCK


@pytest.mark.parametrize(
    ("command", "ending"),
    [
        pytest.param("poweroff", Ending.POWER_OFF, marks=pytest.mark.debug),
        ("reboot", Ending.RESET),
    ],
)
def test_shutdown_without_a_sync(boot, disks, command, ending):
    plain, wrapped, stacked = (disk.path for disk in disks)
    images.wrap(wrapped)
    lab = Lab(boot(disks=disks, memory="768M"))
    image = f"{lab.mount('/dev/vdb', '/mnt/host')}/{images.WRAPPED}"
    # By number, the top of the stack comes neither first nor last.
    bottom = lab.add(backing="/dev/vdc", id=5, nbuf=512)
    middle = lab.add(backing=bottom, id=9, nbuf=512)
    make_dirty(
        lab.add(backing="/dev/vda", nbuf=512),
        lab.add(backing=image, direct="off", nbuf=512),
        lab.add(backing=middle, id=7, nbuf=512),
    )

    lab.vm.start([command, "-f", "-n"])
    assert lab.vm.wait() == ending
    images.unwrap(wrapped)
    assert [images.tags(path, M) for path in (plain, wrapped, stacked)] == [WRITTEN] * 3


def test_a_stalled_store_keeps_no_other_from_being_written_at_shutdown(boot, disks):
    lab = Lab(boot(disks=disks, memory="768M"))
    stalled = MappedDisk(lab)
    make_dirty(*(lab.add(backing=path, nbuf=512) for path in ("/dev/vdb", stalled, "/dev/vdc")))
    stalled.stall()
    lab.vm.start(["poweroff", "-f", "-n"])
    until(lambda: all(images.tags(disk.path, M) == WRITTEN for disk in disks[1:]))
    until(lambda: f"v6blk: v6blk1: still waiting for {stalled}" in lab.messages())

    with contextlib.suppress(GuestGoneError):  # the power may go before the answer comes
        stalled.heal()
    assert lab.vm.wait() == Ending.POWER_OFF
    assert images.tags(disks[0].path, M) == WRITTEN


def test_suspend_to_ram(boot, disks):
    lab = Lab(boot(disks=disks[:1], memory="768M", suspend=True))
    device = lab.load(backing="/dev/vda")
    make_dirty(device)
    lab.write("/sys/power/sync_on_suspend", 0)
    sleep = lab.vm.start("echo deep >/sys/power/mem_sleep; echo mem >/sys/power/state")
    lab.vm.wait_suspended()
    assert images.tags(disks[0].path, M) == WRITTEN

    lab.vm.wake()
    sleep.wait()
    device.write(0, M, 2)
    assert device["state"] == "dirty", "writes are delayed again"
    device.fsync()
    assert images.tags(disks[0].path, M) == [(2, M)]


def test_hibernation_to_swap_on_a_cached_disk(boot, disks):
    lab = Lab(boot(disks=disks[:2], memory="384M"))
    device, swap = lab.load(backing="/dev/vda", nbuf=512), lab.add(backing="/dev/vdb", nbuf=512)
    make_dirty(device)
    lab.vm.start(f"""
        mkswap -q {swap}
        swapon {swap}
        cat {swap.block_attribute("dev")} >/sys/power/resume
        echo 0 >/sys/power/image_size
        echo shutdown >/sys/power/disk
        echo disk >/sys/power/state
        """)
    assert lab.vm.wait(300) == Ending.POWER_OFF
    # An image size of 0 takes all memory, and the kernel may find none for its own swap table.
    lab.vm.excuse("kswapd0: page allocation failure: order:0, mode:0xc0de0")
    assert images.tags(disks[0].path, M) == WRITTEN
    with disks[1].path.open("rb") as image:
        assert image.read(BLOCK).endswith(b"S1SUSPEND\0"), "the image's last write was lost"


@pytest.mark.debug
@pytest.mark.parametrize(("state", "module"), [("freeze", "suspend"), ("disk", "hibernate")])
def test_sleep_is_refused_until_the_data_can_be_written(lab, state, module):
    # In this test mode the kernel goes as far as freezing every task, and comes back.
    lab.override("/sys/power/pm_test", "freezer", restore="none")
    lab.override("/sys/power/sync_on_suspend", 0, restore=1)
    lab.override(f"/sys/module/{module}/parameters/pm_test_delay", 0, restore=5)
    disk = MappedDisk(lab)
    device = lab.load(backing=disk)
    make_dirty(device)
    disk.fail_writes()
    with fails(errno.EIO, errno.EBUSY):
        lab.write("/sys/power/state", state)

    disk.heal()
    device.write(0, M, 2)
    lab.write("/sys/power/state", state)
    assert disk.tags(0, M) == [(2, M)]
    assert device["cache_present"] == device["cache_size"]

    # Tasks that are waiting for the cache must be able to finish, or they cannot be frozen.
    with Exercise(device) as running:
        running.advance(5)
        lab.write("/sys/power/state", state)
        running.advance(5)


@pytest.mark.debug
def test_a_log_is_emptied_for_suspend_and_reboot(boot, disks, tmp_path):
    store, log = disks[0], Disk.create(tmp_path / "log", 4 * M)
    lab = Lab(boot(disks=[store, log], memory="768M", suspend=True))
    device = lab.load(backing="/dev/vda", log="/dev/vdb", commit_ms=NEVER_MS)
    make_dirty(device)
    lab.write("/sys/power/sync_on_suspend", 0)
    sleep = lab.vm.start("echo deep >/sys/power/mem_sleep; echo mem >/sys/power/state")
    lab.vm.wait_suspended()
    assert (images.tags(store.path, M), is_closed(log)) == (WRITTEN, True)

    lab.vm.wake()
    sleep.wait()
    until(lambda: device["log_state"] == "open")
    device.write_fua(0, M, 2)
    assert (images.tags(store.path, M), is_closed(log)) == (WRITTEN, False)

    lab.vm.start(["reboot", "-f", "-n"])  # QEMU cannot power off a guest that it has woken
    assert lab.vm.wait() == Ending.RESET
    assert (images.tags(store.path, M), is_closed(log)) == ([(2, M)], True)


def is_closed(log):
    """Whether its head says so."""
    return log.path.read_bytes()[16] == 1
