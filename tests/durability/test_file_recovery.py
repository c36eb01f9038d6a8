"""After a passing error below a backing file: where a device goes on, and where it must not."""

import errno

import pytest

from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.hosts import HOSTS, Host
from tests.support.units import BLOCK, SECTOR, K, M


def debug(kind):
    return pytest.param(kind, marks=pytest.mark.debug)


class Setup:
    """A sparse file of 1 MiB."""

    def __init__(self, lab, kind):
        self.disk = MappedDisk(lab, 320 * M)
        self.host = Host(lab, kind, self.disk)
        self.image = lab.file(f"{self.host}/image", M)
        self.host.sync()
        self._data = self.host.data_ranges()

    def fail(self):
        self.disk.break_ranges(self._data)

    def fail_to_write(self, device, offset, length, tag):
        """bdflush meets the error, which has passed before anyone flushes."""
        self.fail()
        device.write(offset, length, tag)
        device["bdflush/age_ms"], device["bdflush/interval_ms"] = 0, 20
        until(lambda: device["state"] == "failing")
        self.disk.heal()

    def stored(self, device):
        device.remove()
        self.host.remount()
        return self.image.tags(0, M)


@pytest.mark.parametrize("direct", ["on", "off"])
@pytest.mark.parametrize("kind", map(debug, HOSTS))
def test_data_for_a_hole_is_written_again_and_read_back(lab, kind, direct):
    setup = Setup(lab, kind)
    device = lab.add(backing=setup.image, direct=direct).quiet()
    before = setup.disk.medium.diskstats()["sectors_read"]
    setup.fail_to_write(device, 0, 512 * K, 2)
    device.fsync()
    assert setup.disk.medium.diskstats()["sectors_read"] - before >= 512 * K // SECTOR
    assert setup.stored(device) == [(2, 512 * K), (0, 512 * K)]


@pytest.mark.parametrize("kind", map(debug, ["xfs", "ext4"]))
def test_a_direct_change_that_only_dirties_a_page_is_seen_to_the_disk(lab, kind):
    """Part of a block: written to a file that shares it on XFS, or zeroed on ext4."""
    setup = Setup(lab, kind)
    setup.image.write(0, M, 1)
    device = lab.add(backing=setup.image, direct="on", mode="writethrough").quiet()
    lab.sh(f"cp {setup.image} {setup.host}/copy; sync")
    tag = 2 if kind == "xfs" else 0
    device.write(0, SECTOR, tag) if tag else device.zero(0, SECTOR)
    device["mode"] = "writeback"
    setup.fail()
    lab.sh(f"dd if={setup.image} iflag=nocache count=0")
    setup.fail_to_write(device, M - BLOCK, BLOCK, 3)
    device.fsync()
    assert setup.stored(device) == [(tag, SECTOR), (1, M - BLOCK - SECTOR), (3, BLOCK)]


@pytest.mark.parametrize(
    ("kind", "direct", "length"),
    [
        *((kind, direct, 64 * K) for kind in ("nfs3", "fuse", "exfat") for direct in ("on", "off")),
        pytest.param("ext4-dioread_lock", "off", SECTOR, marks=pytest.mark.debug),
    ],
)
def test_what_cannot_be_shown_fails_every_flush_until_a_replacement(lab, kind, direct, length):
    setup = Setup(lab, kind)
    device = lab.add(backing=setup.image, direct=direct).quiet()
    setup.fail_to_write(device, 0, length, 2)
    for attempt in device.fsync, device.fsync, device.remove:
        with fails(errno.EIO):
            attempt()
    assert sum("every flush will fail" in line for line in lab.messages()) == 1

    spare = lab.file("/tmp/spare", M)
    device["backing"] = spare
    device.fsync()
    assert spare.tags(0, M) == [(2, length), (0, M - length)]


@pytest.mark.debug
def test_a_file_that_takes_its_own_place_starts_from_fresh_pages(lab):
    setup = Setup(lab, "ext4")
    device = lab.add(backing=setup.image, direct="off").quiet()
    setup.fail_to_write(device, 0, 64 * K + SECTOR, 2)
    with fails(errno.EIO):
        device.fsync()
    device["backing"] = setup.image
    assert setup.stored(device) == [(2, 64 * K + SECTOR), (0, M - 64 * K - SECTOR)]
