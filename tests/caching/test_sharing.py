"""Several devices on one cache."""

import errno

import pytest

from tests.inside.blocks import Direct
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.load import Exercise, exercise
from tests.support.units import BLOCK, K, M, blocks

pytestmark = pytest.mark.debug


def test_the_same_block_of_two_devices_is_two_buffers(lab):
    first = lab.add(nbuf=64).quiet()
    second = lab.add(share=first.name).quiet()
    assert (first["share"], second["share"], second["nbuf"]) == (second.name, first.name, 64)
    first.write(0, BLOCK, 1)
    second.write(0, BLOCK, 2)
    first.assert_stats(buffers_free=62, buffers_dirty=1)

    first["drop"] = 1
    assert (first["state"], second["state"]) == ("clean", "dirty")
    assert (first.tags(0, BLOCK), second.tags(0, BLOCK)) == ([(1, BLOCK)], [(2, BLOCK)])


def test_the_cache_outlives_the_device_that_made_it(lab):
    first = lab.add(nbuf=64).quiet()
    second = lab.add(share=first.name).quiet()
    first.write_each(blocks(20), 1)
    second.write_each(blocks(20), 2)
    first.remove()
    assert second.tags_of_each(blocks(20)) == {2}
    second.assert_stats(read_hits=20, buffers_free=44)

    heir = lab.add(share=second.name)
    assert heir.tags_of_each(blocks(20)) == {0}
    heir["nbuf"] = 32
    assert second["nbuf"] == 32


def test_a_scan_cannot_take_another_devices_fair_share(lab):
    victim = lab.add(nbuf=256, readahead=0).quiet()
    scanner = lab.add(share=victim.name).quiet()
    scan = range(0, 10 * M, 64 * K)
    scanner.read_each(scan, 64 * K)

    # The victim wins its share back, and then keeps it.
    victim.read_each(blocks(120) * 2)
    scanner.read_each(scan, 64 * K)
    scanner.write_each(scan, 0, 64 * K)
    victim["reset_stats"] = 1
    victim.read_each(blocks(120))
    victim.assert_stats(read_hits=120, evictions=0)


@pytest.mark.parametrize("joins_late", [False, True], ids=["already-there", "joins-late"])
def test_a_stalled_store_does_not_stop_another_device(lab, joins_late):
    disk = MappedDisk(lab)
    stuck = lab.add(backing=disk, nbuf=64).quiet()
    other = None if joins_late else lab.add(share=stuck.name)
    disk.stall()
    flood = stuck.spawn(Direct.write, 0, M, 1)
    until(lambda: stuck["stats/waits_free"])

    other = other or lab.add(share=stuck.name)
    exercise(other, steps=20)
    if not joins_late:
        other.quiet().read_each(blocks(0, 16, 2) * 2)
        other.assert_stats(read_hits=8)
    assert flood.running
    disk.heal()
    flood.wait()
    assert stuck.tags(0, M) == [(1, M)]


def test_a_failing_store_does_not_fail_another_device(lab):
    disk = MappedDisk(lab)
    broken = lab.add(backing=disk, nbuf=16).quiet()
    other = lab.add(share=broken.name)
    disk.fail_writes()
    with fails(errno.EIO):
        broken.write(0, M, 1)
    exercise(other, steps=20)
    other.fsync()
    assert (broken["state"], other["state"]) == ("failing", "clean")


def test_devices_come_and_go_and_resize_under_each_others_load(lab):
    first, disk = lab.cached("disk", nbuf=32)
    second = lab.add(share=first.name, policy="lirs", mode="writebehind")
    with Exercise(first, workers=2) as one, Exercise(second, workers=2) as two:
        for nbuf in 4, 600, 9, 64:
            third = lab.add(share=second.name)
            third.write(0, 256 * K, nbuf)
            third["nbuf"] = nbuf
            one.advance(10)
            two.advance(10)
            assert third.tags(0, 256 * K) == [(nbuf, 256 * K)]
            third.remove()
    first.remove()
    one.assert_held_by(disk)


def test_sixteen_devices_work_on_four_buffers_and_a_seventeenth_is_refused(lab):
    devices = [lab.add(nbuf=4)]
    devices += [lab.add(share="v6blk0") for _ in range(15)]
    with fails(errno.ENOSPC):
        lab.add(share="v6blk0")
    writes = [device.spawn(Direct.write, 512, 64 * K, device.number + 1) for device in devices]
    for device, write in zip(devices, writes, strict=True):
        write.wait()
        assert device.tags(0, 65 * K) == [(0, 512), (device.number + 1, 64 * K), (0, 512)]
