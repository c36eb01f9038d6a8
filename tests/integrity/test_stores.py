"""The kinds, sizes and alignments of backing store."""

import errno
import itertools

import pytest

from tests.inside import files
from tests.support.expect import fails, until
from tests.support.hosts import Host
from tests.support.load import exercise, fio
from tests.support.units import BLOCK, BLOCK_SIZES, K, M


@pytest.mark.parametrize(("path", "needed"), [("/dev/vda", 512), ("/dev/vdb", 4096)])
def test_every_sector_and_block_size_works_or_is_refused_with_the_reason(lab, path, needed):
    combinations = itertools.product(BLOCK_SIZES, [None, 512, 4096])
    for tag, (block_size, asked) in enumerate(combinations, 1):
        options = {"backing": path, "nbuf": 8, "block_size": block_size, "sector_size": asked}
        sector = asked or needed
        if not needed <= sector <= block_size:
            with fails(errno.EINVAL):
                lab.add(**options)
            assert "sector" in lab.read("/sys/kernel/v6blk/error")
            continue
        device = lab.add(**options)
        assert device["sector_size"] == sector
        assert lab.read(device.block_attribute("queue/logical_block_size")) == str(sector)
        device.write(sector, 128 * K, tag)
        expected = [(0, sector), (tag, 128 * K)]
        assert device.tags(0, sector + 128 * K) == expected
        device.remove()
        disk = lab.volume(path)
        assert disk.tags(0, sector + 128 * K) == expected
        disk.zero(0, M)


def test_a_file_on_a_disk_with_4_kib_sectors(lab):
    image = lab.file(f"{lab.ext4('/dev/vdb')}/image", 4 * M)
    with fails(errno.EINVAL):
        lab.add(backing=image, direct="on", sector_size=512)
    for sector, direct in (4096, "on"), (512, "off"):
        device = lab.add(backing=image, sector_size=sector, block_size=8192, nbuf=16)
        assert device["direct"] == direct
        exercised = exercise(device, steps=20, unit=sector)
        device.remove()
        exercised.assert_held_by(image)


@pytest.mark.parametrize("direct", ["auto", "off"])
def test_odd_file_sizes_give_the_right_capacity_or_a_refusal(lab, direct):
    directory = lab.ext4()
    for size, offset in itertools.product([0, 511, 513, M + 512], [None, 1, 512, 1000]):
        image = lab.file(f"{directory}/image", size)
        capacity = (size - (offset or 0)) // 512 * 512
        options = {"backing": image, "offset": offset, "direct": direct, "nbuf": 16}
        if capacity <= 0:
            with fails(errno.EINVAL):
                lab.add(**options)
            continue
        device = lab.add(**options)
        assert device.capacity == device["size"] == capacity
        last = capacity - 512
        device.write(last, 512, 1)
        with fails(errno.ENOSPC):
            device.write(capacity, 512, 2)
        device["drop"] = 1
        assert device.tags(last, BLOCK) == [(1, 512)]
        device.remove()
        assert lab.volume(image, offset or 0).tags(last, 512) == [(1, 512)]
        assert image.stat().st_size == size


def test_a_file_is_not_cached_twice(lab):
    image = lab.file(f"{lab.ext4()}/image", 4 * M)
    device = lab.add(backing=image, nbuf=64)
    device.write(0, 2 * M, 1)
    assert device.tags(0, 2 * M) == [(1, 2 * M)]
    assert (device["direct"], lab.sh(f"fincore -nbro RES {image}")) == ("on", "0\n")


def test_regions_of_one_file_may_not_overlap(lab):
    image = lab.file("/tmp/image", 3 * M)
    first = lab.add(backing=image, size="1M")
    lab.sh("ln /tmp/image /tmp/alias")
    with fails(errno.EBUSY):
        lab.add(backing="/tmp/alias", offset=M - 512)
    second = lab.add(backing=image, offset="1M")
    first.write(M - BLOCK, BLOCK, 1)
    second.write(0, BLOCK, 2)
    lab.unload()
    assert image.tags(M - BLOCK, BLOCK) == [(1, BLOCK)]
    assert lab.volume(image, M).tags(0, BLOCK) == [(2, BLOCK)]


def test_a_file_is_the_same_through_an_overlay_and_below_it(lab):
    lab.add(backing=lab.file(f"{Host(lab, 'overlay', '/dev/vda')}/image", M), nbuf=4)
    with fails(errno.EBUSY):
        lab.add(backing="/mnt/host/upper/image")


def test_a_file_that_opens_but_cannot_be_written_is_refused(lab):
    huge = lab.file(f"{lab.mount('-t hugetlbfs none', '/mnt/huge')}/image", 2 * M)
    swap = f"{lab.ext4()}/swap"
    lab.sh(f"fallocate -l 1M {swap}; mkswap -q {swap}; swapon {swap}")
    for path, reason in [
        (huge, "cannot write"),
        (swap, "swap"),
        (lab.call(files.sealed, M), "sealed"),
        ("/sys/block/vda/queue/nomerges", "does not store data"),
    ]:
        with fails(errno.EINVAL):
            lab.add(backing=path)
        assert reason in lab.read("/sys/kernel/v6blk/error")
    assert lab.add(backing=huge, readonly=1, nbuf=4).tags(0, BLOCK) == [(0, BLOCK)]


def test_a_disk_is_claimed_until_its_device_is_removed(lab):
    device = lab.add(backing="/dev/vda", size="1M")
    with fails(errno.EBUSY):
        lab.add(backing="/dev/vda", offset="1M")
    device.remove()
    assert lab.add(backing="/dev/vda", offset="1M").capacity == 1023 * M


def test_a_zoned_disk_is_refused_for_writing(lab):
    lab.sh("modprobe null_blk zoned=1 gb=1")
    with fails(errno.EINVAL):
        lab.add(backing="/dev/nullb0")
    assert "zoned" in lab.read("/sys/kernel/v6blk/error")


def test_a_disks_need_for_stable_pages_is_passed_up(lab):
    disk = lab.volume("/dev/vda")
    for needed in "1", "0":
        lab.write(disk.block_attribute("queue/stable_writes"), needed)
        device = lab.add(backing=disk)
        assert lab.read(device.block_attribute("queue/stable_writes")) == needed
        device.remove()


def test_ram_is_sparse(lab):
    device = lab.add(size="1024T", nbuf=4)
    assert device.tags_of_each([0, device.capacity - BLOCK]) == {0}


@pytest.mark.debug
def test_a_network_disk(lab):
    image = lab.file("/tmp/export", 16 * M)
    lab.sh(f"""
        printf '[generic]\\nlistenaddr=127.0.0.1\\n' >/tmp/nbd.conf
        printf '[disk]\\nexportname={image}\\nflush=true\\nfua=true\\ntrim=true\\n' >>/tmp/nbd.conf
        modprobe nbd nbds_max=1
        nbd-server -C /tmp/nbd.conf
        """)
    connect = ["nbd-client", "-N", "disk", "127.0.0.1", "/dev/nbd0"]
    until(lambda: lab.vm.run(connect, check=False).status == 0)
    # The server must outlive the device.
    lab.cleanup.callback(lab.sh, "rmmod v6blk; nbd-client -d /dev/nbd0")

    device = lab.add(backing="/dev/nbd0", cache_size="512K")
    lab.vm.run(fio(device, size=M, jobs=2, offset="4M"))
    exercised = exercise(device, steps=20)
    device.fsync()
    exercised.assert_held_by(image)
    assert device.checksums(8 * M) == image.checksums(8 * M)
