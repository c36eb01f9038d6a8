"""A log that must not be used, or replayed, is refused with nothing written."""

import errno

import pytest

from tests.support import images
from tests.support.device import CONTROL
from tests.support.expect import fails
from tests.support.logged import LOG_BYTES, Logged
from tests.support.units import BLOCK, M

RING = 2 * BLOCK
COMMIT = 2 * BLOCK  # of one block


def refusal(lab, code, add, **options):
    with fails(code):
        add(**options)
    return lab.read(f"{CONTROL}/error")


@pytest.mark.debug
def test_what_cannot_be_a_log(lab):
    store, log = lab.file("/tmp/store", 16 * M), lab.file("/tmp/log", LOG_BYTES)
    used = lab.file("/tmp/used", LOG_BYTES)
    used.write(3 * M, 512, 1)
    cached = lab.add(size="16M", nbuf=4)
    for code, path, words in [
        (errno.EINVAL, used, "neither blank nor a v6blk log"),
        (errno.EINVAL, lab.file("/tmp/short", M), "needs 4 MiB"),
        (errno.EINVAL, cached, "lies on v6blk0"),
        (errno.EINVAL, "/dev/null", "a regular file or a block device"),
        (errno.ENOENT, "/tmp/missing", "no such file"),
        (errno.EBUSY, store, "in use by v6blk1"),
    ]:
        assert words in refusal(lab, code, lab.add, backing=store, log=path, nbuf=4)
    assert used.tags(0, LOG_BYTES) == [(0, 3 * M), (1, 512), (0, M - 512)]

    logged = lab.add(backing=store, log=log, nbuf=4)
    assert "as its log" in refusal(lab, errno.EBUSY, lab.add, backing=log)
    assert "as its log" in refusal(lab, errno.EBUSY, lab.add, backing="/dev/vda", log=log)
    assert "busy" in refusal(lab, errno.EBUSY, lab.add, backing="/dev/vda", log="/dev/vda")
    second = lab.file("/tmp/second", LOG_BYTES)
    assert "has a log already" in refusal(lab, errno.EINVAL, lab.add, backing=logged, log=second)


def crashed(lab):
    """A log with three commits, of tags 1 to 3, for a store that has 7 in its first block."""
    rig = Logged(lab)
    rig.store.write(0, BLOCK, 7)
    rig.device.remove()
    device = rig.add().quiet()
    for tag in 1, 2, 3:
        device.write_fua(tag * M, BLOCK, tag)
    rig.cut_power()
    return rig


@pytest.mark.debug
def test_the_pending_log_of_another_store_or_region(lab):
    rig = crashed(lab)
    other = lab.file("/tmp/other", 16 * M)
    assert f"it is the log of {rig.store}" in refusal(lab, errno.EUCLEAN, rig.add, backing=other)
    assert "another offset" in refusal(lab, errno.EUCLEAN, rig.add, offset=M)
    assert other.tags(0, 16 * M) == [(0, 16 * M)]
    # A disk can come back under another name.
    lab.sh(f"ln -s {rig.store} /tmp/renamed")
    assert rig.add(backing="/tmp/renamed").tags_of_each([M, 2 * M, 3 * M]) == {1, 2, 3}


def test_a_torn_last_commit_is_dropped(lab):
    rig = crashed(lab)
    rig.log.write(RING + 2 * COMMIT + BLOCK, BLOCK, 9)
    assert rig.add().tags_of_each([M, 2 * M, 3 * M]) == {1, 2, 0}


def test_nothing_is_applied_from_a_damaged_log(lab):
    rig = crashed(lab)
    rig.log.write(RING + COMMIT, BLOCK, 9)
    assert "--force" in refusal(lab, errno.EUCLEAN, rig.add)
    assert rig.store.tags_of_each([M, 2 * M, 3 * M]) == {0}


@pytest.mark.parametrize("filesystem", images.SMALLEST)
def test_a_store_that_has_been_mounted_without_its_log(lab, filesystem):
    rig = Logged(lab, images.SMALLEST[filesystem], 16 * M)
    rig.device.remove()
    small = "-l size=64m" if filesystem == "xfs" else ""
    lab.sh(f"{' '.join(images.MKFS[filesystem])} {small} {rig.store}")
    device = rig.add().quiet()
    directory = lab.mount(device, "/mnt/logged")
    # The store knows that it is mounted, as it does at most crashes.
    lab.sh(f"echo old >{directory}/old; sync {directory}/old")
    device["flush"] = 1
    lab.sh(f"echo new >{directory}/new; sync {directory}/new")
    rig.cut_power(unmount=directory)

    lab.sh(f"mount {rig.store} {directory}; echo other >{directory}/other; umount {directory}")
    assert "written without it" in refusal(lab, errno.EUCLEAN, rig.add)
