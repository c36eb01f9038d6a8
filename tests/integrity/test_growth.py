"""A store that grows, or shrinks, under a device."""

import errno

import pytest

from tests.inside import files, uevents
from tests.support.expect import fails
from tests.support.load import Exercise
from tests.support.units import BLOCK, SECTOR, K, M

pytestmark = pytest.mark.debug


class Resizable:
    """A store of one of three kinds. The disk is a loop device."""

    def __init__(self, lab, kind, size):
        self.lab, self.kind = lab, kind
        self.image = lab.file(f"{lab.ext4()}/image", size) if kind != "ram" else None
        self.options = {"backing": self.image} if self.image else {"size": size}
        if kind == "disk":
            self.options["backing"] = lab.sh(f"losetup --find --show {self.image}").strip()

    def resize(self, size):
        if self.image:
            self.lab.sh(f"truncate -s {size} {self.image}")
        if self.kind == "disk":
            self.lab.sh(f"losetup --set-capacity {self.options['backing']}")


@pytest.mark.parametrize("kind", ["ram", "file", "disk"])
def test_a_mounted_filesystem_grows(lab, kind):
    store = Resizable(lab, kind, 16 * M)
    device = lab.add(**store.options, cache_size="1M")
    path = lab.ext4(device, "/mnt/cached", size="")
    store.resize(48 * M)
    lab.sh(f"v6blkctl set {device} size={'48M' if kind == 'ram' else 'max'}; resize2fs {device}")
    assert device["size"] == device.capacity == 48 * M
    lab.sh(f"fallocate -l 30M {path}/big; cp /usr/bin/bash {path}; umount {path}")
    device["drop"] = 1
    lab.sh(f"e2fsck -fn {device}")
    lab.sh(f"cmp /usr/bin/bash {lab.mount(device, path)}/bash")


def test_growth_under_load_and_through_a_short_last_block(lab):
    disk = lab.volume("/dev/vda")
    disk.write(2 * M, 64 * K, 7)
    device = lab.add(backing=disk, size=2 * M + SECTOR, nbuf=64)
    with Exercise(device) as work:
        for size in range(2 * M + 4 * SECTOR, 2 * M + 24 * SECTOR, 3 * SECTOR):
            work.advance(2)
            events = lab.call(uevents.during, files.write, f"{device.sysfs}/size", size)
            assert events == [f"change {device.name}"]
            assert device.tags(2 * M, size - 2 * M) == [(7, size - 2 * M)]


def test_a_size_that_cannot_be_had_changes_nothing(lab):
    image = lab.file("/tmp/image", 4 * M)
    device, ram = lab.add(backing=image, size="1M"), lab.add(size="1M")
    lab.add(backing=image, offset="2M", size="1M")
    for target, size, code, cause in [
        (device, "512K", errno.EINVAL, "cannot shrink"),
        (device, "5M", errno.EINVAL, "past the end"),
        (device, "max", errno.EBUSY, "in use by v6blk2"),
        (device, "most", errno.EINVAL, "size=most"),
        (ram, "max", errno.EINVAL, "RAM has no end"),
        (ram, "1025T", errno.ERANGE, "1024T"),
    ]:
        with fails(code):
            target["size"] = size
        assert cause in lab.messages()[-1]
        assert target["size"] == target.capacity == M
    assert "not permitted" in lab.write_without_capabilities(f"{device.sysfs}/size", "2M")

    device["size"] = "2M"
    with fails(errno.EBUSY):
        lab.add(backing=image, offset="1M", size="4K")


@pytest.mark.parametrize("kind", ["file", "disk"])
@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_write_that_a_shrinking_store_loses_fails_its_flush(lab, kind, mode):
    store = Resizable(lab, kind, 4 * M)
    device = lab.add(**store.options, mode=mode).quiet()
    device.write(3 * M, BLOCK, 1)
    store.resize(2 * M)
    for attempt in device.fsync, device.fsync, device.remove, lambda: device.tags(2 * M, BLOCK):
        with fails(errno.EIO):
            attempt()
    assert device["state"] == "failing" and store.image.stat().st_size == 2 * M

    store.resize(4 * M)
    if mode == "writethrough":
        device["backing"] = store.options["backing"]
    device.remove()
    assert store.image.tags(3 * M, BLOCK) == [(1, BLOCK)]


@pytest.mark.parametrize("kind", ["file", "disk"])
def test_what_is_left_of_a_shrunken_store_goes_on_working(lab, kind):
    store = Resizable(lab, kind, 4 * M)
    device = lab.add(**store.options).quiet()
    device.write(3 * M, BLOCK, 1)
    device.fsync()
    store.resize(2 * M)
    device.write(M, BLOCK, 2)
    device.remove()
    assert store.image.tags(M, BLOCK) == [(2, BLOCK)]
