"""What any Linux disk is expected to do."""

import errno
import os

import pytest

from tests.inside.blocks import Direct
from tests.support.expect import fails
from tests.support.load import fio
from tests.support.trace import tracing
from tests.support.units import BLOCK, G, K, M, blocks

TWO_PARTITIONS = "start=1MiB, size=8MiB\nstart=9MiB, size=4MiB\n"


def test_partitions_and_diskstats(lab):
    device = lab.load()
    lab.vm.run(["sfdisk", "-q", device.path], stdin=TWO_PARTITIONS)
    partition = lab.volume(f"{device}p2")
    assert partition.capacity == 4 * M

    before = [volume.diskstats() for volume in (device, partition)]
    partition.write_each(blocks(5), 1)
    partition.read_each(blocks(3) + blocks(500, 508, 2))  # hits, and misses
    partition.discard(M, 64 * K)
    expected = {"reads": 7, "sectors_read": 56, "writes": 5, "sectors_written": 40}
    expected |= {"discards": 1, "sectors_discarded": 128, "in_flight": 0}
    for volume, old in zip((device, partition), before, strict=True):
        new = volume.diskstats()
        assert {name: new[name] - old[name] for name in expected} == expected
    assert lab.volume(device, base=9 * M).tags(0, 5 * BLOCK) == [(1, 5 * BLOCK)]


def test_a_gpt_disks_partitions_move_to_the_cached_device(lab):
    lab.vm.run(["sfdisk", "-q", "--label=gpt", "/dev/vda"], stdin=TWO_PARTITIONS)
    lab.sh(f"echo kept >{lab.ext4('/dev/vda1', size='8M')}/file")
    with fails(errno.EBUSY):
        lab.add(backing="/dev/vda")
    lab.sh("umount /mnt/host")

    device = lab.add(backing="/dev/vda")
    assert lab.volume(f"{device}p2").capacity == 4 * M
    assert lab.read(f"{lab.mount(f'{device}p1', '/mnt/cached')}/file") == "kept"
    for original in "/dev/vda", "/dev/vda1", "/dev/vda2":
        with fails(errno.EBUSY):
            lab.call(os.open, original, os.O_RDONLY | os.O_EXCL)
    refusal = lab.vm.run(["mount", "/dev/vda1", "/mnt/host"], check=False)
    assert refusal.status and ("busy" in refusal.stderr or "open blockdev" in refusal.stderr)
    with fails(errno.EBUSY):
        device.remove()


def test_without_partscan_it_has_no_partitions_as_a_loop_device_has_none(lab):
    image = lab.file("/tmp/image", 32 * M).path
    lab.vm.run(["sfdisk", "-q", image], stdin=TWO_PARTITIONS)
    lab.sh(f"cp {image} /tmp/copy")
    loop = lab.vm.run("losetup --find --show /tmp/copy").stdout.strip()

    def behaviour(path):
        reread = lab.vm.run(["blockdev", "--rereadpt", path], check=False).status
        directory = path.replace("/dev", "/sys/block")
        found = lab.vm.run(f"cat {directory}/partscan; find {directory}/ -name partition | wc -l")
        return reread, found.stdout.split()

    device = lab.add(backing=image, partscan="off")
    assert behaviour(device.path) == behaviour(loop) == (1, ["0", "0"])
    device.remove()
    assert behaviour(lab.add(backing=image).path) == (0, ["1", "2"])


def test_it_has_the_geometry_of_a_scsi_disk(lab):
    def geometry(path):
        script = """if True:
            import fcntl, struct, sys
            print(*struct.unpack("BBHL", fcntl.ioctl(open(sys.argv[1]), 0x301, bytes(16))))"""
        return [int(word) for word in lab.vm.run(["python3", "-c", script, path]).stdout.split()]

    small = lab.add(size="64M")
    lab.vm.run(["sfdisk", "-q", small.path], stdin=TWO_PARTITIONS)
    assert geometry(small.path) == [64, 32, 64, 0]
    assert geometry(f"{small}p2") == [64, 32, 64, 9 * M // 512]
    assert geometry(lab.add(size="8G").path) == [255, 63, 1044, 0]
    assert geometry(lab.add(size="4T").path) == [255, 63, 65535, 0]


def test_it_declares_a_volatile_cache(lab):
    device = lab.load()
    queue = [lab.read(device.block_attribute(f"queue/{name}")) for name in ("write_cache", "fua")]
    assert queue == ["write back", "1"]


def test_hits_complete_without_sleeping(lab):
    device, _ = lab.cached("disk")
    device.read_each(blocks(50))
    # The interpreter may sleep now and then for reasons of its own.
    assert device.inspect(Direct.sleeps_in_reading, blocks(50) * 20, BLOCK) < 50


def test_nowait_is_accepted_for_hits_and_misses(lab):
    device, disk = lab.cached("disk")
    disk.write(0, BLOCK, 1)
    for _ in "miss", "hit":
        assert device.inspect(Direct.tags, 0, BLOCK, os.RWF_NOWAIT) == [(1, BLOCK)]
    device.assert_stats(read_misses=1, read_hits=1)


@pytest.mark.debug
def test_io_uring_verifies_and_its_hits_stay_inline(lab):
    device, _ = lab.cached("disk", cache_size="1M")
    lab.vm.run(fio(device, size=2 * M, jobs=2, ioengine="io_uring", iodepth=32))

    device.quiet().read_each([0], 512 * K)
    with tracing(lab, "io_uring") as trace:
        hits = {"rw": "randread", "bsrange": "4k-4k", "verify": None}
        lab.vm.run(fio(device, size=512 * K, ioengine="io_uring", **hits))
    device.assert_stats(read_hits=128)
    events = [name for name, _ in trace]
    assert events.count("io_uring_complete") == 128
    assert "io_uring_queue_async_work" not in events


@pytest.mark.parametrize("kind", ["ram", "file"])
def test_sectors_past_two_tebibytes(lab, kind):
    size = 8192 * G
    device, _ = lab.cached(kind, size)
    offsets = [2048 * G - 512, size - BLOCK]
    device.write_each(offsets, 1)
    device["drop"] = 1
    assert device.capacity == size
    assert (device.tags_of_each(offsets), device.tags_of_each([0])) == ({1}, {0})


@pytest.mark.parametrize("kind", ["file", "disk"])
def test_readonly_refuses_every_kind_of_write(lab, kind):
    backing, store = lab.store(kind)
    store.write(0, 64 * K, 1)
    if kind == "file":
        lab.sh("mount -o remount,ro /mnt/host")
    else:
        lab.sh(f"blockdev --setro {store}")
        lab.cleanup.callback(lab.sh, f"blockdev --setrw {store}")
    with fails(errno.EROFS, errno.EACCES):
        lab.add(**backing)

    device = lab.add(**backing, readonly=1)
    assert lab.read(device.block_attribute("ro")) == "1"
    lab.vm.run(["blockdev", "--setrw", device.path], check=False)
    for method, *tag in [Direct.write, 2], [Direct.zero], [Direct.discard]:
        with fails(errno.EPERM, errno.EROFS, errno.EOPNOTSUPP):
            device.spawn(method, 0, BLOCK, *tag).wait()
    device.fsync()
    assert device.tags(0, 64 * K) == store.tags(0, 64 * K) == [(1, 64 * K)]
