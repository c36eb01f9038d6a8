"""Backing disks that are taken away."""

import contextlib
import errno
import os

import pytest

from tests.inside import syscalls
from tests.support.device import Device
from tests.support.expect import fails, until
from tests.support.faulty import ScsiDisk
from tests.support.nbd import NbdServer
from tests.support.units import BLOCK, M

pytestmark = pytest.mark.debug

DRIVER = "/sys/bus/virtio/drivers/virtio_blk"


@contextlib.contextmanager
def vda_unbound(lab):
    """Takes /dev/vda away. Nothing may hold it at the end, or it comes back by another name."""
    device = os.path.basename(lab.call(os.readlink, "/sys/block/vda/device"))
    lab.write(f"{DRIVER}/unbind", device)
    try:
        yield
    finally:
        lab.sh("umount -q /mnt/host || true")
        lab.remove_all()
        lab.write(f"{DRIVER}/bind", device)
    until(lambda: lab.exists("/dev/vda"))


@pytest.mark.parametrize("top", ["disk", "partition", "stacked"])
def test_a_filesystem_is_synced_and_shut_down_as_on_the_bare_disk(lab, top):
    device = lab.add(backing="/dev/vda", size="64M").quiet()
    path, options = device.path, "defaults"
    if top == "partition":
        lab.vm.run(["sfdisk", "-q", path], stdin="2048")
        path, options = f"{path}p1", f"loop,offset={M}"
    elif top == "stacked":
        path = lab.add(backing=device).quiet().path
    directory = lab.ext4(path, size="32M")
    lab.sh(f"echo unsynced >{directory}/file")

    with vda_unbound(lab):
        assert lab.vm.run(f"echo late >{directory}/other", check=False).status != 0
        assert device["state"] == "failing"
        lab.sh(f"umount {directory}")
        for number in sorted(lab.devices(), reverse=True):
            Device(lab, number).remove()
    assert lab.read(f"{lab.mount('/dev/vda', directory, options)}/file") == "unsynced"


def test_raw_writes_are_stored_and_new_requests_fail(lab):
    device = lab.add(backing="/dev/vda", size="64M").quiet()
    device.write(0, M, 1)
    lab.messages()
    with vda_unbound(lab):
        assert lab.messages() == ["v6blk: v6blk0: /dev/vda is gone"]
        for request, *args in (device.write, 2), (device.zero,), (device.tags,):
            with fails(errno.EIO):
                request(0, BLOCK, *args)
    assert lab.volume("/dev/vda").tags(0, M) == [(1, M)]


def test_a_disk_that_comes_back_takes_the_place_of_its_old_self(lab):
    """On a surprise, the filesystem is shut down too, and what was dirty waits in the cache."""
    image = lab.file("/tmp/export", 32 * M)
    server = NbdServer(lab, image)
    device = lab.add(backing=server.connect()).quiet()
    directory = lab.ext4(device, size="16M")
    device.write(16 * M, M, 1)
    lab.call(syscalls.clear_nbd_socket, "/dev/nbd0")
    assert lab.vm.run(f"echo late >{directory}/file", check=False).status != 0
    with fails(errno.EIO):
        device.write(16 * M, M, 2)
    lab.sh(f"umount {directory}")

    device["backing"] = server.connect(1)
    device.write(17 * M, M, 2)
    device["flush"] = 1  # fsync would first report the filesystem's own failed writes
    assert (device["state"], image.tags(16 * M, 2 * M)) == ("clean", [(1, M), (2, M)])


def test_a_disk_can_come_back_under_its_old_name(lab):
    card = "/sys/kernel/config/nullb/card"
    lab.sh("modprobe null_blk nr_devices=0; mount -t configfs none /sys/kernel/config")
    lab.cleanup.callback(lab.sh, f"rmmod v6blk; rmdir {card}; umount /sys/kernel/config")
    lab.sh(f"mkdir {card}; cd {card}; echo 1 >memory_backed; echo 8 >size; echo 1 >power")
    device = lab.add(backing="/dev/card")
    for tag in 1, 2:
        lab.sh(f"echo 0 >{card}/power; echo 1 >{card}/power")
        device["backing"] = "/dev/card"
        assert lab.call(os.listdir, "/sys/block/card/holders") == [device.name]
        device.write(0, BLOCK, tag)
        device.fsync()
        assert lab.volume("/dev/card").tags(0, BLOCK) == [(tag, BLOCK)]


def test_what_a_scsi_disk_refuses_as_it_goes_is_kept_for_its_return(lab):
    disk = ScsiDisk(lab)
    device = lab.add(backing=disk, mode="writethrough").quiet()
    device.write(0, M, 1)
    device["mode"] = "writeback"
    device.write(M, M, 2)
    disk.unplug()
    assert device["state"] == "failing" and "stays in the cache" in lab.messages()[-1]
    assert device.tags(0, 2 * M) == [(1, M), (2, M)]

    lab.sh("echo '- - -' >/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/scsi_host/host*/scan")
    until(lambda: lab.exists("/sys/block/sdb/queue") and lab.exists("/dev/sdb"))
    device["backing"] = "/dev/sdb"
    device.fsync()
    assert lab.volume("/dev/sdb").tags(0, 2 * M) == [(1, M), (2, M)]


def test_the_deepest_stack_hears_that_its_disk_is_gone(lab):
    top = lab.add(backing="/dev/vda", size="16M", nbuf=8)
    for _ in range(15):
        top = lab.add(backing=top, nbuf=8)
    with fails(errno.EINVAL):
        lab.add(backing=top, nbuf=8)
    assert "more than 16 devices" in lab.messages()[-1]
    directory = lab.ext4(top, size="8M")
    lab.sh(f"echo unsynced >{directory}/file")
    with vda_unbound(lab):
        assert top["state"] == "failing"
    assert lab.read(f"{lab.mount('/dev/vda', directory)}/file") == "unsynced"


def test_unloading_races_with_an_unplugged_disk(lab):
    lab.sh("""
        device=$(basename $(readlink /sys/block/vda/device)); cd /sys/bus/virtio/drivers/virtio_blk
        for pause in 0 .01 .02 .04 .08; do
            insmod $V6BLK_KO backing=/dev/vda size=1M nbuf=4
            { sleep $pause; echo $device >unbind; } & rmmod v6blk; wait $!
            echo $device >bind; test -b /dev/vda
        done
    """)
