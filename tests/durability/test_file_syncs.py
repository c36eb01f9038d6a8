"""How many flushes of its disk the writes to a backing file cost."""

import pytest

from tests.support.hosts import HOSTS, Host
from tests.support.units import M, blocks


@pytest.mark.debug
@pytest.mark.parametrize("direct", ["on", "off"])
@pytest.mark.parametrize("kind", HOSTS)
def test_a_write_is_synced_unless_its_filesystem_reports_errors_in_time(lab, kind, direct):
    image = lab.file(f"{Host(lab, kind, '/dev/vda')}/image", M)
    image.write(0, M, 1)
    image.fsync()
    device = lab.add(backing=image, direct=direct, mode="writethrough").quiet()
    before = lab.vm.requests(0).flushes
    device.write_each(blocks(20), 2)
    written = lab.vm.requests(0).flushes
    assert (written - before >= 20) == (kind == "btrfs")
    device.fsync()
    assert kind == "btrfs" or lab.vm.requests(0).flushes > written


@pytest.mark.parametrize(
    ("kind", "fewest"), [pytest.param("ext4", 1, marks=pytest.mark.debug), ("vfat", 400 // 32)]
)
def test_buffered_writes_share_their_fsyncs(lab, kind, fewest):
    """On FAT, which the debug kernel lacks, every batch needs one, at one flush of the disk."""
    image = lab.file(f"{Host(lab, kind, '/dev/vda')}/image", 4 * M)
    image.write(0, 4 * M, 1)
    device = lab.add(backing=image, direct="off").quiet()
    device.write_each(blocks(0, 800, 2), 2)
    before = lab.vm.requests(0).flushes
    device.fsync()
    assert fewest <= lab.vm.requests(0).flushes - before <= 400 // 8
    assert image.tags_of_each(blocks(0, 800, 2)) == {2}
