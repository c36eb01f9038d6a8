"""A device describes itself as dm-linear or loop does on the same store."""

import pytest

from tests.support.faulty import ScsiDisk
from tests.support.load import exercise
from tests.support.units import SECTOR, K, M

LIMITS = ["alignment_offset", "discard_alignment"] + [
    f"queue/{name}"
    for name in (
        *("logical_block_size", "physical_block_size", "minimum_io_size", "optimal_io_size"),
        *("rotational", "discard_granularity", "chunk_sectors"),
    )
]
DISK_LIMITS = [*LIMITS, "queue/max_sectors_kb", "queue/read_ahead_kb", "queue/discard_max_bytes"]
DISK_LIMITS += ["queue/write_zeroes_max_bytes"]


def limits(volume, names):
    return {name: volume.lab.read(volume.block_attribute(name)) for name in names}


def linear_limits(lab, disk, offset):
    table = f"0 {4 * M // SECTOR} linear {disk} {offset // SECTOR}"
    lab.vm.run(["dmsetup", "create", "peer"], stdin=table)
    found = limits(lab.volume("/dev/mapper/peer"), DISK_LIMITS)
    lab.sh("dmsetup remove peer")
    return found


@pytest.mark.parametrize(
    "parameters",
    [
        "physblk_exp=3 lowest_aligned=7",
        "physblk_exp=3 opt_xferlen_exp=7 opt_blks=512 lbpu=1 unmap_granularity=64",
    ],
)
def test_a_disks_limits_are_those_of_dm_linear(lab, parameters):
    disk = ScsiDisk(lab, parameters)
    lab.vm.run(["sfdisk", "-q", "--force", disk.path], stdin="start=63, size=8MiB")
    for path, offset in (disk, 0), (disk, 7 * SECTOR), (disk, M + K), (f"{disk}1", 2 * SECTOR):
        expected = linear_limits(lab, path, offset)
        assert expected["queue/physical_block_size"] == "4096"
        device = lab.add(backing=path, offset=offset, size="4M")
        assert limits(device, DISK_LIMITS) == expected
        device.remove()


@pytest.mark.parametrize("rotational", [0, 1])
def test_a_files_limits_are_those_of_loop(lab, rotational):
    switch = "/sys/block/vda/queue/rotational"
    lab.override(switch, rotational, lab.read(switch))
    image = lab.file(f"{lab.ext4()}/image", 4 * M)
    loop = lab.volume(lab.sh(f"losetup --find --show {image}").strip())
    expected = limits(loop, LIMITS)
    assert expected["queue/rotational"] == str(rotational)
    assert limits(lab.add(backing=image), LIMITS) == expected


@pytest.mark.parametrize("backing", ["ram", "/dev/vda", "/dev/vdb"])
def test_no_mkfs_warns(lab, backing):
    device = lab.add(backing=backing, size="320M")
    lab.sh("modprobe btrfs")  # or its mkfs warns of that
    for mkfs in "xfs -qfK", "ext4 -qF -E nodiscard", "btrfs -qfK", "vfat -I":
        assert lab.vm.run(f"mkfs.{mkfs} {device}").stderr == "", mkfs
        device.zero(0, M)


def test_xfs_takes_a_512e_disks_physical_sectors(lab):
    device = lab.add(backing=ScsiDisk(lab, "physblk_exp=3 virtual_gb=1"))
    assert "sectsz=4096" in lab.sh(f"mkfs.xfs -N {device}")


@pytest.mark.parametrize("sector", [1024, 2048])
def test_odd_sectors_are_the_default_only_when_read_only(lab, sector):
    disk = ScsiDisk(lab, f"sector_size={sector}")
    for options, expected in ({}, 4096), ({"readonly": 1}, sector), ({"sector_size": 2048}, 2048):
        device = lab.add(backing=disk, **options)
        assert device["sector_size"] == expected
        assert lab.read(device.block_attribute("queue/logical_block_size")) == str(expected)
        device.remove()

    device = lab.add(backing=disk, sector_size=sector, nbuf=8)
    work = exercise(device, unit=sector, discard=False)
    device.remove()
    work.assert_held_by(disk)
