"""A submitter starts the read for its own miss, unless it might sleep."""

import errno
import os

import pytest

from tests.inside import aio
from tests.support.cgroups import Cgroup
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk, ScsiDisk
from tests.support.trace import tracing
from tests.support.units import BLOCK, SECTOR, K, M, blocks


def sent_by_worker(trace, disk, op="R"):
    """For each such request that was sent to `disk`, whether the worker sent it."""
    number = disk.stat().st_rdev
    start = f"{os.major(number)},{os.minor(number)} {op}"
    return ["[kworker/" in text for _, text in trace if text.startswith(start)]


def test_the_submitter_starts_its_own_read(lab):
    device, disk = lab.cached("disk")
    disk.write(0, M, 1)
    with tracing(lab, "block/block_bio_queue") as trace:
        assert device.tags_of_each(blocks(0, 40, 4)) == {1}
    assert sent_by_worker(trace, disk) == [False] * 10
    device.assert_stats(read_misses=10, backing_reads=10)


def test_the_worker_reads_from_a_disk_that_might_sleep(lab):
    disk = MappedDisk(lab)
    disk.write(0, M, 1)
    device = lab.add(backing=disk).quiet()
    disk.delay(1, 1)
    with tracing(lab, "block/block_bio_queue") as trace:
        assert device.tags_of_each(blocks(0, 40, 4)) == {1}
    assert sent_by_worker(trace, disk) == [True] * 10


def test_the_worker_starts_all_but_the_first_read_of_one_deep_queue(lab):
    disk = ScsiDisk(lab)
    disk.write(0, M, 1)
    device = lab.add(backing=disk).quiet()
    disk.delay(900)
    requests = [(offset, BLOCK, None) for offset in blocks(0, 16, 4)]
    with tracing(lab, "block/block_bio_queue") as trace:
        assert device.spawn(aio.in_order, requests).wait() == [[(1, BLOCK)]] * 4
    assert sent_by_worker(trace, disk) == [False, True, True, True]


@pytest.mark.debug
@pytest.mark.parametrize(("length", "by_worker"), [(BLOCK, [False]), (64 * K, [False, True])])
def test_the_submitter_sends_a_write_around_the_cache_unless_it_is_split(lab, length, by_worker):
    disk = ScsiDisk(lab)
    lab.write(disk.block_attribute("queue/max_sectors_kb"), 8)
    device = lab.add(backing=disk, mode="writearound").quiet()
    with tracing(lab, "block/block_bio_queue") as trace:
        device.write(0, length, 2)
    assert sent_by_worker(trace, disk, "W") == by_worker
    assert disk.tags(0, length) == [(2, length)]
    device.assert_stats(backing_writes=1, write_errors=0)


@pytest.mark.debug
def test_a_read_that_finds_the_disks_queue_full_goes_to_the_worker(lab):
    disk = ScsiDisk(lab, "max_queue=1")
    disk.write(0, M, 1)
    lab.write(disk.block_attribute("queue/scheduler"), "none")
    device = lab.add(backing=disk, mode="writebehind").quiet()
    disk.delay(900)
    requests = [(block * BLOCK, BLOCK, 2) for block in (10, 20, 30, 40)]
    with tracing(lab, "block/block_bio_queue") as trace:
        device.spawn(aio.in_order, requests).wait()
        assert device.tags(0, BLOCK) == [(1, BLOCK)]
    assert sent_by_worker(trace, disk) == [False, True]
    device.assert_stats(read_misses=1, backing_reads=1, read_errors=0)
    assert not [line for line in lab.messages() if "failed" in line]


@pytest.mark.debug
def test_a_read_that_the_disk_must_split_is_no_error(lab):
    disk = ScsiDisk(lab)
    disk.write(0, M, 1)
    lab.write(disk.block_attribute("queue/max_sectors_kb"), 8)
    device = lab.add(backing=disk).quiet()
    assert device.tags(0, 64 * K) == [(1, 64 * K)]
    device.assert_stats(backing_reads=1, backing_read_bytes=64 * K, read_errors=0)


@pytest.mark.debug
def test_a_medium_error_reaches_the_reader_and_is_not_retried(lab):
    disk = ScsiDisk(lab, "opts=2 medium_error_start=8192 medium_error_count=1")
    device = lab.add(backing=disk).quiet()
    with tracing(lab, "block/block_bio_queue") as trace, fails(errno.ENODATA):
        device.tags(8192 * SECTOR, BLOCK)
    assert sent_by_worker(trace, disk) == [False]
    device.assert_stats(read_errors=1, buffers_clean=0)


def test_a_lone_miss_and_a_lone_fsync_need_no_worker(lab):
    lab.sh("modprobe brd rd_nr=1 rd_size=4096")
    lab.volume("/dev/ram0").write(0, M, 1)
    device = lab.add(backing="/dev/ram0").quiet()
    with tracing(lab, "workqueue/workqueue_queue_work") as trace:
        assert device.tags(0, BLOCK) == [(1, BLOCK)]
        device.write(BLOCK, BLOCK, 2)
        device.fsync()
    assert not [text for _, text in trace if "v6blk" in text]
    device.assert_stats(backing_reads=1, backing_writes=1, buffers_clean=2)


def test_a_requests_priority_reaches_the_disk(lab):
    device, disk = lab.cached("disk")
    number = disk.stat().st_rdev
    with tracing(lab, "block/block_rq_issue") as trace:
        lab.sh(f"ionice -c2 -n1 dd if={device} of=/dev/null iflag=direct count=1 bs=4K")
        lab.sh(f"ionice -c2 -n6 dd if=/dev/zero of={device} oflag=direct,dsync count=1 bs=4K")
    start = f"{os.major(number)},{os.minor(number)} "
    data = [text for _, text in trace if text.startswith(start) and " + 8 " in text]
    assert [text.split(" + 8 ")[1].split()[0] for text in data] == ["be,0,1", "be,0,6"]


def test_a_disk_with_a_deep_queue_gets_more_than_64_reads(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    disk.stall(reads=True)
    call = device.spawn(aio.in_order, [(offset, BLOCK, None) for offset in blocks(0, 600, 4)])
    until(lambda: disk.held == 150)
    disk.heal()
    assert len(call.wait()) == 150


def test_the_submitters_cgroup_is_charged_once_for_the_disk(lab):
    device, disk = lab.cached("disk")
    reader = Cgroup(lab, "reader", disk)
    reader.run(f"dd if={device} of=/dev/null iflag=direct count=1 bs=4K")
    assert (reader.charged("rios"), reader.charged("rbytes")) == (1, 4 * K)
    device.assert_stats(backing_reads=1)
