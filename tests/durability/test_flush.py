"""Flush and FUA, judged by what dm-log-writes says a disk was bound to keep."""

import os

import pytest

from tests.inside import log_writes
from tests.inside.blocks import Direct
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, MODES, K, M

SIZE = 16 * M
PIECE = 9 * K  # so that pieces straddle blocks


class LoggedStore:
    """A disk, or a file on a disk, whose writes and flushes are logged."""

    def __init__(self, lab, kind):
        self.lab, self.in_file = lab, kind != "disk"
        self.log = lab.sh(f"""
            truncate -s 64M /tmp/log
            log=$(losetup --find --show /tmp/log)
            dmsetup create logged --table "0 {SIZE // 512} log-writes /dev/vda $log"
            printf $log
            """)
        self.options = {"backing": "/dev/mapper/logged"}
        if self.in_file:
            image = lab.file(f"{lab.ext4('/dev/mapper/logged', size='16M')}/image", 4 * M)
            image.fsync()
            self.options = {"backing": image, "direct": "on" if kind == "file" else "off"}

    def mark(self, name):
        self.lab.vm.run(["dmsetup", "message", "logged", "0", "mark", name])

    def close(self):
        """Take everything down, which completes the log."""
        self.lab.sh(f"rmmod v6blk; {'umount /mnt/host;' * self.in_file} dmsetup remove logged")

    def tags_at(self, mark, offsets):
        """What a power cut at the mark was bound to leave in these pieces."""
        survivor = self.lab.file(f"/tmp/{mark}", SIZE)
        self.lab.call(log_writes.replay, self.log, mark, survivor.path)
        if self.in_file:
            survivor = self.lab.volume(f"{self.lab.mount(survivor, f'/mnt/{mark}')}/image")
        return survivor.tags_of_each(offsets, PIECE)


@pytest.mark.parametrize("kind", ["disk", "file", "buffered"])
def test_data_and_then_a_flush_reach_the_store_before_the_answer(lab, kind):
    store = LoggedStore(lab, kind)
    device = lab.add(**store.options, nbuf=16).quiet()
    promises = {}

    def promise(name, offsets):
        store.mark(name)
        promises[name] = offsets

    places = iter(range(0, 4 * M, 16 * K))
    for mode in MODES:
        device["mode"] = mode
        # More than the cache holds: some are written back, unflushed, before the fsync.
        offsets = [next(places) for _ in range(12)]
        device.write_each(offsets, 1, PIECE)
        device.fsync()
        promise(f"fsync-{mode}", offsets)
        device.write_fua(offset := next(places), PIECE, 1)
        promise(f"fua-{mode}", [offset])

    device["mode"] = "writeback"
    for name, act in ("sysfs", lambda: device.__setitem__("flush", 1)), ("remove", device.remove):
        device.write(offset := next(places), PIECE, 1)
        act()
        promise(name, [offset])

    store.close()
    kept = {name: store.tags_at(name, offsets) for name, offsets in promises.items()}
    assert kept == {name: {1} for name in promises}


@pytest.mark.smoke
def test_a_flush_covers_what_was_written_back_or_zeroed_before_it(lab):
    store = LoggedStore(lab, "disk")
    device = lab.add(**store.options, mode="writethrough").quiet()
    device.write(0, PIECE, 1)
    assert device["state"] == "clean"
    store.mark("unflushed")
    device.fsync()
    store.mark("flushed")
    device.zero(0, PIECE)
    device.fsync()
    store.mark("zeroed")

    store.close()
    kept = [store.tags_at(mark, [0]) for mark in ("unflushed", "flushed", "zeroed")]
    assert kept == [{0}, {1}, {0}]  # the first shows that the log can tell the difference


def test_every_write_is_durable_once_the_queue_says_write_through(lab):
    store = LoggedStore(lab, "disk")
    device = lab.add(**store.options).quiet()
    lab.write(device.block_attribute("queue/write_cache"), "write through")
    for n, mode in enumerate(MODES):
        device["mode"] = mode
        device.write_each([0, n * M], n + 1, PIECE)  # in the cache, and not
        store.mark(mode)

    store.close()
    kept = [store.tags_at(mode, [0, n * M]) for n, mode in enumerate(MODES)]
    assert kept == [{1}, {2}, {3}, {4}]


def test_fua_writes_only_its_own_blocks(lab):
    device, disk = lab.cached("disk")
    device.write(M, BLOCK, 1)
    device.write_fua(0, BLOCK, 2)
    assert (disk.tags_of_each([0]), disk.tags_of_each([M])) == ({2}, {0})
    device.assert_stats(writeback_flush=1, buffers_dirty=1, flushes=0)


@pytest.mark.debug
def test_a_flush_waits_for_write_back_that_is_already_in_flight(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, mode="writebehind").quiet()
    disk.stall()
    device.write(0, BLOCK, 1)
    until(lambda: disk.held == 1)
    flush = device.spawn(Direct.fsync, access=os.O_RDONLY)
    until(lambda: device["stats/flushes"] == 1)
    flushes = disk.medium.diskstats()["flushes"]
    assert flush.running and disk.held == 1

    disk.heal()
    flush.wait()
    assert disk.medium.diskstats()["flushes"] > flushes
    assert disk.medium.tags(0, BLOCK) == [(1, BLOCK)]
