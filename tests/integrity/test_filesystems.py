"""Real filesystems: made, exercised, checked and compared."""

import shlex

import pytest

from tests.inside import tree
from tests.support.images import FSCK, MKFS, SMALLEST
from tests.support.units import M

ROOT = "/mnt/fs"


def fill(lab, device, filesystem):
    lab.sh(f"{shlex.join(MKFS[filesystem])} {device}; mount --mkdir {device} {ROOT}")
    expected = lab.call(tree.build, ROOT, 1)
    lab.sh(f"umount {ROOT}; {shlex.join(FSCK[filesystem])} {device}")
    return expected


def survey(lab, source, options="defaults"):
    lab.mount(source, ROOT, options)
    found = lab.call(tree.survey, ROOT)
    lab.vm.run(["umount", ROOT])
    return found


def test_ext4_on_ram_with_the_defaults(lab):
    device = lab.load()
    expected = fill(lab, device, "ext4")
    assert survey(lab, device) == expected
    assert device["stats/read_hits"] > 0
    device["drop"] = 1
    assert survey(lab, device) == expected


@pytest.mark.smoke
def test_ext4_on_a_region_of_a_file_mounts_by_itself_after_rmmod(lab):
    margin, size = M + 512, 24 * M
    image = lab.file(f"{lab.ext4()}/image", size + 2 * margin)
    margins = [0, margin + size]
    image.write_each(margins, 7, margin)

    device = lab.load(backing=image, offset=margin, size=size, cache_size="1M")
    expected = fill(lab, device, "ext4")
    lab.unload()

    assert survey(lab, image, f"loop,offset={margin},sizelimit={size}") == expected
    assert image.tags_of_each(margins, margin) == {7}
    assert image.stat().st_size == size + 2 * margin


@pytest.mark.parametrize(
    ("filesystem", "options"),
    [
        pytest.param("ext4", {"nbuf": 15, "block_size": 512}, marks=pytest.mark.debug),
        pytest.param("xfs", {"cache_size": "1M", "policy": "lirs"}, marks=pytest.mark.debug),
        ("btrfs", {"cache_size": "1M", "block_size": 8192}),
        ("vfat", {"cache_size": "256K", "block_size": 2048}),
        ("minix", {"nbuf": 64, "block_size": 1024}),
    ],
)
def test_filesystem_reads_the_same_with_and_without_the_cache(lab, filesystem, options):
    device, disk = lab.cached("disk", SMALLEST.get(filesystem, 32 * M), **options)
    expected = fill(lab, device, filesystem)
    assert survey(lab, device) == expected
    device.remove()
    lab.vm.run([*FSCK[filesystem], disk.path])
    assert survey(lab, disk) == expected
