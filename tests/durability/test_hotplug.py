"""Backing disks that are taken away."""

import contextlib
import errno
import os

import pytest

from tests.support.device import Device
from tests.support.expect import fails, until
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
        for number in sorted(lab.devices(), reverse=True):
            Device(lab, number).remove(force=True)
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
