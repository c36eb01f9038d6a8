"""Occasions on which people expect their data on the disk, although nobody sends a flush."""

import pytest

from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, M

pytestmark = pytest.mark.debug

tops = pytest.mark.parametrize("top", ["disk", "partition", "stacked"])


def top_of(lab, device, top):
    """What is used, and where that begins on the store."""
    if top == "partition":
        lab.vm.run(["sfdisk", "-q", device.path], stdin="2048")
        return lab.volume(f"{device}p1"), M
    return (lab.add(backing=device).quiet() if top == "stacked" else device), 0


@tops
def test_a_snapshot_of_the_backing_volume_has_every_file(lab, top):
    disk = MappedDisk(lab, 16 * M)
    volume, start = top_of(lab, lab.add(backing=disk).quiet(), top)
    directory = lab.ext4(volume, size="12M")
    lab.sh(f"for n in {{1..50}}; do echo $n >{directory}/file$n; done")
    lab.sh(f"dmsetup suspend faulty; dd if={disk.medium} of=/tmp/copy bs=1M count=16 iflag=direct")
    # A frozen filesystem cannot be mounted again.
    assert lab.vm.run(f"mount -o remount,ro {directory}", check=False).status != 0
    lab.sh(f"dmsetup resume faulty; echo thawed >{directory}/later")

    copy = lab.mount("/tmp/copy", "/mnt/copy", f"ro,noload,loop,offset={start}")
    assert lab.sh(f"cat {copy}/file* | wc -l") == "50\n"


def test_a_store_that_fails_can_be_suspended_for_its_repair(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    disk.break_sectors(M, BLOCK)
    device.write(M, BLOCK, 1)
    lab.sh("dmsetup suspend faulty")
    assert "frozen without the data" in lab.messages()[-1]
    disk.heal()
    device.fsync()
    assert disk.tags(M, BLOCK) == [(1, BLOCK)]


def test_a_device_can_come_and_go_while_its_store_is_frozen(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    device.write(0, BLOCK, 1)
    lab.sh("dmsetup suspend faulty")
    assert disk.medium.tags(0, BLOCK) == [(1, BLOCK)]
    device.remove()
    lab.unload()
    lab.sh("dmsetup resume faulty")


@tops
def test_unmounting_fat_stores_its_files(lab, top):
    volume, start = top_of(lab, lab.add(backing="/dev/vda", size="16M").quiet(), top)
    lab.sh(f"mkfs.vfat -I {volume}")
    directory = lab.mount(volume, "/mnt/fat", "codepage=437,iocharset=iso8859-1")
    lab.sh(f"echo stored >{directory}/file; umount {directory}")
    lab.sh("dd if=/dev/vda of=/tmp/copy bs=1M count=16 iflag=direct")
    copy = lab.mount("/tmp/copy", "/mnt/copy", f"loop,offset={start},iocharset=iso8859-1")
    assert lab.read(f"{copy}/file") == "stored"


@tops
@pytest.mark.parametrize("flushed", ["top", "store"])
def test_flushbufs_stores_what_a_plain_close_leaves_delayed(lab, top, flushed):
    device = lab.add(backing="/dev/vda", size="16M").quiet()
    volume, start = top_of(lab, device, top)
    disk = lab.volume("/dev/vda", start)
    for tag in 1, 2:
        # A claim that comes and goes must not be the end of it.
        lab.sh(f"dd if={volume} of=/dev/null count=1; wipefs -aq {volume}")
        volume.write(M, BLOCK, tag)
        assert disk.tags(M, BLOCK) == [(tag - 1, BLOCK)]
        lab.sh(f"blockdev --flushbufs {volume if flushed == 'top' else disk}")
        assert disk.tags(M, BLOCK) == [(tag, BLOCK)]


def test_a_close_beside_a_mounted_filesystem_leaves_writes_delayed(lab):
    device = lab.add(backing="/dev/vda", size="32M").quiet()
    lab.ext4(top_of(lab, device, "partition")[0], size="12M")
    lab.sh("sync")
    device.write(24 * M, BLOCK, 1)
    assert lab.volume("/dev/vda").tags(24 * M, BLOCK) == [(0, BLOCK)]


def test_the_removal_of_a_volume_stores_what_was_written_through_it(lab):
    device = lab.add(backing="/dev/vda", size="16M").quiet()
    lab.vm.run(["dmsetup", "create", "volume"], stdin=f"0 2048 linear {device} 0")
    lab.volume("/dev/mapper/volume").write(0, BLOCK, 1)
    assert device["state"] == "dirty"
    lab.sh("dmsetup remove volume")
    until(lambda: lab.volume("/dev/vda").tags(0, BLOCK) == [(1, BLOCK)])
