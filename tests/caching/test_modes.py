"""When a write completes in each mode, and changing between them."""

import pytest

from tests.inside.blocks import Direct
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, MODES, blocks


@pytest.mark.parametrize(
    ("mode", "starts", "waits", "counters"),
    [
        ("writeback", False, False, {"buffers_dirty": 1, "backing_writes": 0}),
        ("writebehind", True, False, {"buffers_clean": 1, "writeback_mode": 1}),
        ("writethrough", True, True, {"buffers_clean": 1, "writeback_mode": 1}),
        ("writearound", True, True, {"buffers_clean": 0, "bypassed": 1}),
    ],
)
def test_a_write_to_a_stalled_disk(lab, mode, starts, waits, counters):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, mode=mode).quiet()
    device.read_each([0])
    disk.stall()

    write = device.spawn(Direct.write, 0, BLOCK, 1)
    if not waits:
        write.wait()
    until(lambda: disk.held == starts)
    assert device.diskstats()["in_flight"] == waits

    disk.heal()
    write.wait()
    until(lambda: device["stats/buffers_locked"] == 0)
    device.assert_stats(**counters)
    assert disk.tags(0, BLOCK) == [(int(starts), BLOCK)]
    assert device.tags(0, BLOCK) == [(1, BLOCK)]


def test_leaving_writeback_drains_first(lab):
    device, disk = lab.cached("disk")
    for tag, mode in enumerate(MODES[1:], 1):
        device["mode"] = "writeback"
        device.write_each(blocks(0, 100, 2), tag)
        assert device["state"] == "dirty"
        device["mode"] = mode
        assert (device["mode"], device["state"]) == (mode, "clean")
        assert disk.tags_of_each(blocks(0, 100, 2)) == {tag}
