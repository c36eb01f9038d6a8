"""breada."""

import errno
import random

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.trace import tracing
from tests.support.units import BLOCK, K, M, blocks


def test_a_stream_is_read_ahead_in_a_window_that_grows_to_the_limit(lab):
    device, disk = lab.cached("disk", readahead="256K")
    disk.write(0, 2 * M, 1)
    with tracing(lab, "v6blk/v6blk_breada") as trace:
        assert device.tags_of_each(blocks(512)) == {1}
    counts = trace.values("v6blk_breada", "count")
    assert counts[0] <= 8 and 32 <= max(counts) <= 64

    stats = device.stats()
    assert stats["read_misses"] <= 4 and stats["backing_reads"] <= 32
    assert stats["readahead_hits"] == stats["read_hits"] == 512 - stats["read_misses"]
    unread = stats["readahead_issued"] - stats["readahead_hits"]
    assert 0 < unread <= 64

    until(lambda: device["stats/buffers_locked"] == 0)
    device["drop"] = 1
    device.assert_stats(readahead_wasted=unread)


def test_several_streams_at_once(lab):
    device, _ = lab.cached("disk")
    device.read_each(
        [start + offset for offset in blocks(128) for start in range(0, 16 * M, 2 * M)]
    )
    assert device["stats/read_misses"] <= 8 * 4


def test_forty_streams_and_a_backward_one(lab):
    device, disk = lab.cached("disk", 128 * M)
    device.read_each([start + offset for offset in blocks(40) for start in range(0, 80 * M, 2 * M)])
    assert device["stats/read_misses"] <= 40 * 5

    disk.write(100 * M, M, 1)
    assert device.quiet().tags_of_each(range(101 * M - BLOCK, 100 * M, -BLOCK)) == {1}
    assert device["stats/read_misses"] <= 4


def test_it_stops_at_the_end_of_the_region(lab):
    size = 100 * BLOCK + 512
    device, disk = lab.cached("disk", size)
    disk.write(0, M, 1)
    assert device.tags_of_each(blocks(101)) == {1}
    assert device["stats/readahead_hits"] > 90
    device.assert_stats(backing_read_bytes=size, read_errors=0)


def test_it_stays_quiet_under_random_reads_and_when_off(lab):
    device = lab.add().quiet()
    device.read_each(random.Random(1).sample(blocks(16384), 1000))
    device.assert_stats(readahead_issued=0, backing_read_bytes=1000 * BLOCK)

    device["readahead"] = 0
    device.quiet().read_each(blocks(100))
    device.assert_stats(readahead_issued=0, read_misses=100)


def test_it_does_not_replace_dirty_data(lab):
    device, disk = lab.cached("disk")
    disk.write(0, 256 * K, 1)
    device.write(20 * BLOCK + 512, BLOCK, 2)
    device.read_each(blocks(20))
    assert device["stats/readahead_issued"] > 20
    assert device.tags(20 * BLOCK, 2 * BLOCK) == [(1, 512), (2, BLOCK), (1, BLOCK - 512)]


def test_it_never_waits_for_a_buffer(lab):
    disk = MappedDisk(lab)
    disk.write(0, M, 1)
    device = lab.add(backing=disk, nbuf=64).quiet()
    device.write_each(blocks(1000, 1120, 2), 2)  # leaves 4 buffers, for a window of 8
    disk.stall()
    assert device.tags_of_each(blocks(256)) == {1}
    assert device["stats/readahead_issued"] > 0
    device.assert_stats(backing_writes=0)


def test_a_failed_read_ahead_harms_nobody(lab):
    disk = MappedDisk(lab)
    disk.write(0, M, 1)
    device = lab.add(backing=disk).quiet()
    disk.break_sectors(40 * BLOCK, BLOCK)
    assert device.tags_of_each(blocks(40)) == {1}
    until(lambda: device["stats/read_errors"])
    with fails(errno.EIO):
        device.read_each([40 * BLOCK])
    assert device.tags_of_each(blocks(41, 100)) == {1}
    assert device["state"] == "clean"
