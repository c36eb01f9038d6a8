"""Disks that refuse reads, writes or flushes, or disappear."""

import errno

import pytest

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk, ScsiDisk
from tests.support.load import exercise
from tests.support.units import BLOCK, MODES, K, M, blocks

pytestmark = pytest.mark.debug

SCATTERED = blocks(0, 40, 2)
DROPPED = "v6blk: v6blk0: dropped 81920 bytes in 20 buffers that could not be written"


@pytest.fixture
def disk(lab):
    return MappedDisk(lab)


def dirty_device(lab, disk, **options):
    device = lab.add(backing=disk, **options).quiet()
    device.write_each(SCATTERED, 1)
    return device


def assert_flush_fails(device):
    with fails(errno.EIO):
        device.fsync()
    assert device["state"] == "failing"


def test_nothing_lets_go_of_data_that_the_disk_refused(lab, disk):
    device = dirty_device(lab, disk, nbuf=64)
    disk.fail_writes()
    for _ in range(3):
        assert_flush_fails(device)
    for name, value in ("flush", 1), ("drop", 1), ("mode", "writethrough"), ("nbuf", 4):
        with fails(errno.EIO):
            device[name] = value
    with fails(errno.EIO):
        device.remove()
    assert "in use" in lab.vm.run(["rmmod", "v6blk"], check=False).stderr
    assert (device["mode"], device["nbuf"], device["state"]) == ("writeback", 64, "failing")
    assert device.tags_of_each(SCATTERED) == {1}
    device.assert_stats(backing_writes=0, read_misses=0)

    disk.heal()
    device.fsync()
    assert device["state"] == "clean"
    assert disk.medium.tags_of_each(SCATTERED) == {1}
    lab.unload()


def test_failed_writes_are_retried_unasked_with_back_off_and_a_quiet_log(lab, disk):
    device = dirty_device(lab, disk)
    disk.fail_writes()
    lab.messages()
    start = float(lab.read("/proc/uptime").split()[0])
    assert_flush_fails(device)
    until(lambda: device["stats/write_errors"] >= 5 * len(SCATTERED))
    # Four retries come after 100, 200, 400 and 800 ms.
    assert float(lab.read("/proc/uptime").split()[0]) - start > 1
    messages = lab.messages()
    assert 0 < len(messages) <= 25 and "write" in messages[0]

    device.write(0, BLOCK, 2)
    disk.heal()
    until(lambda: device["state"] == "clean")
    assert (disk.tags_of_each([0]), disk.tags_of_each(SCATTERED[1:])) == ({2}, {1})


def test_forced_removal_logs_what_it_drops(lab, disk):
    device = dirty_device(lab, disk)
    disk.fail_writes()
    device.remove(force=True)
    assert DROPPED in lab.messages()
    assert not lab.devices()
    lab.unload()


def test_forced_removal_keeps_what_it_can(lab, disk):
    device = dirty_device(lab, disk)
    device.write(0, 40 * BLOCK, 2)
    disk.break_sectors(7 * BLOCK, BLOCK)
    device.remove(force=True)
    assert (
        "v6blk: v6blk0: dropped 4096 bytes in 1 buffers that could not be written" in lab.messages()
    )
    assert disk.medium.tags(0, 40 * BLOCK) == [(2, 7 * BLOCK), (0, BLOCK), (2, 32 * BLOCK)]


def test_unloading_logs_what_first_fails_then(lab, disk):
    dirty_device(lab, disk)
    disk.fail_writes()
    lab.unload()
    assert DROPPED in lab.messages()


def test_requests_do_not_wait_when_no_buffer_can_be_cleaned(lab, disk):
    device = dirty_device(lab, disk, nbuf=len(SCATTERED))
    disk.fail_writes()
    with fails(errno.EIO):
        device.write(M, BLOCK, 2)
    assert device.tags(M, BLOCK) == [(0, BLOCK)], "the disk can still be read"
    assert device.tags_of_each(SCATTERED) == {1}

    disk.heal()
    device.fsync()
    assert disk.tags_of_each(SCATTERED) == {1}
    exercise(device, steps=10)


def test_a_write_that_promises_the_store_reports_its_refusal(lab, disk):
    device = lab.add(backing=disk).quiet()
    for mode in MODES:
        device["mode"] = mode
        disk.fail_writes()
        with fails(errno.EIO):
            device.write_fua(0, BLOCK, 1)
        if mode in ("writethrough", "writearound"):
            with fails(errno.EIO):
                device.write(M, BLOCK, 1)
        disk.heal()
        device.fsync()


def test_a_failed_zeroing_loses_no_dirty_data(lab, disk):
    device = dirty_device(lab, disk)
    disk.fail_writes()
    with fails(errno.EIO):
        device.zero(0, M)
    disk.heal()
    device.fsync()
    assert disk.tags_of_each(SCATTERED) == {1}


def test_a_failed_read_is_not_cached(lab, disk):
    disk.write(0, 64 * K, 1)
    device = lab.add(backing=disk, readahead=0).quiet()
    device.write(BLOCK, 512, 2)
    disk.fail_reads()
    for offset in 0, 0, BLOCK:
        with fails(errno.EIO):
            device.read_each([offset])
    device.assert_stats(read_hits=0, buffers_clean=0, buffers_dirty=1)
    assert device["stats/read_errors"] >= 3 and device["state"] == "dirty"

    disk.heal()
    assert device.tags(0, 2 * BLOCK) == [(1, BLOCK), (2, 512), (1, BLOCK - 512)]


def test_a_disks_failed_flush_is_reported_and_retried(lab):
    disk = ScsiDisk(lab)
    device = dirty_device(lab, disk)
    disk.fail_flushes()
    for _ in range(2):
        with fails(errno.EIO, errno.ENODATA):
            device.fsync()
    assert device["state"] == "failing"
    with fails(errno.EIO):
        device.remove()

    disk.heal()
    until(lambda: device["state"] == "clean")
    device.remove()
    assert disk.tags_of_each(SCATTERED) == {1}


def test_a_disk_is_unplugged_while_dirty(lab):
    disk = ScsiDisk(lab)
    device = dirty_device(lab, disk)
    disk.unplug()
    assert_flush_fails(device)
    with fails(errno.EIO):
        device.read_each([M])
    assert device.tags_of_each(SCATTERED) == {1}
    with fails(errno.EIO):
        device.remove()
    device.remove(force=True)
    assert DROPPED in lab.messages()
    lab.unload()
