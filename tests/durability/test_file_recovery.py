"""After a passing error below a backing file: where a device goes on, and where it must not."""

import errno
import os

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

    def run_out_of_space(self):
        self.disk.run_out_of_space(self._data)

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


def test_no_space_below_a_server_is_not_taken_for_a_full_filesystem(lab):
    setup = Setup(lab, "nfs3")
    device = lab.add(backing=setup.image).quiet()
    setup.run_out_of_space()
    device.write(0, 64 * K, 2)
    for _ in "during the fault", "after it":
        with fails(errno.ENOSPC):
            device.fsync()
        setup.disk.heal()


def test_an_error_from_before_the_device_excuses_none_of_its_own(lab):
    setup = Setup(lab, "fuse")
    # The error stays with the inode for as long as that is open.
    lab.call(os.open, setup.image.path, os.O_RDONLY)
    ballast = setup.host.fill(leaving=256 * K, then_write=True)
    failed = lab.vm.run(
        f"xfs_io -c 'mmap 0 1m' -c 'mwrite 512k 512k' -c 'msync -s' {setup.image}", check=False
    )
    assert "No space" in failed.stderr
    lab.sh(f"rm {ballast}; sync")

    device = lab.add(backing=setup.image).quiet()
    device.write(0, BLOCK, 1)
    device.fsync()
    setup.fail()
    device.write(64 * K, BLOCK, 2)
    with fails(errno.EIO):
        device.fsync()
    setup.disk.heal()


@pytest.mark.parametrize("kind", ["nfs3", "fuse"])
def test_a_full_server_is_tried_again_once_it_has_space(lab, kind):
    setup = Setup(lab, kind)
    device = lab.add(backing=setup.image).quiet()
    ballast = setup.host.fill(leaving=256 * K)
    device.write(0, M, 2)
    with fails(errno.ENOSPC):
        device.fsync()
    lab.sh(f"rm {ballast}; sync")
    assert setup.stored(device) == [(2, M)]


def test_space_that_is_freed_during_a_retry_does_not_turn_its_refusal_into_a_loss(lab):
    setup = Setup(lab, "fuse")
    device = lab.add(backing=setup.image).quiet()
    ballast = setup.host.fill(leaving=256 * K)
    device.write(0, M, 2)
    with fails(errno.ENOSPC):
        device.fsync()
    retry = f"while [ -e /tmp/busy ]; do sync {device} 2>/dev/null || true; done &"
    lab.sh(f"touch /tmp/busy; {retry * 3} rm {ballast}; sync; rm /tmp/busy; wait")
    assert setup.stored(device) == [(2, M)]


@pytest.mark.debug
def test_an_error_on_one_region_of_a_file_spares_a_flushed_device_on_another(lab):
    setup = Setup(lab, "btrfs")
    busy = lab.add(backing=setup.image, size=512 * K).quiet()
    idle = lab.add(backing=setup.image, offset=512 * K).quiet()
    idle.write(0, BLOCK, 1)
    idle.fsync()
    setup.fail_to_write(busy, 0, BLOCK, 2)
    idle.write(0, BLOCK, 3)
    for device in busy, idle:
        device.fsync()
