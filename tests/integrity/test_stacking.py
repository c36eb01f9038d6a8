"""A v6blk device as the store of another."""

import errno

import pytest

from tests.support.expect import fails
from tests.support.load import exercise
from tests.support.units import K, M

pytestmark = [
    pytest.mark.debug,
    pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"]),
]


def stack_on(lab, lower, shared, **options):
    return lab.add(**options, **({"share": lower.name} if shared else {"nbuf": 8}))


def test_three_devices_stacked_directly(lab, shared):
    bottom, disk = lab.cached("disk", nbuf=8)
    middle = stack_on(lab, bottom, shared, backing=bottom)
    top = stack_on(lab, middle, shared, backing=middle)
    exercised = exercise(top, steps=30, size=M)
    top.fsync()
    exercised.assert_held_by(disk)

    with fails(errno.EBUSY):
        bottom.remove()
    top.write(0, 64 * K, 1)
    for device in top, middle, bottom:
        device.remove()
    assert disk.tags(0, 64 * K) == [(1, 64 * K)]


@pytest.mark.parametrize("direct", ["on", "off"])
def test_stacked_through_a_filesystem(lab, shared, direct):
    lower, disk = lab.cached("disk", 32 * M, nbuf=16)
    image = lab.file(f"{lab.ext4(lower, size='32M')}/image", 4 * M)
    upper = stack_on(lab, lower, shared, backing=image, direct=direct)
    exercised = exercise(upper, steps=30, size=M)

    upper.remove()
    lab.sh("umount /mnt/host")
    lower.remove()
    lab.sh(f"e2fsck -fn {disk}; mount {disk} /mnt/host")
    exercised.assert_held_by(image)
