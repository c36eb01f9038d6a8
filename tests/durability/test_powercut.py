"""A few power cuts, and proof that their judge can say no."""

import pytest

from tests.inside.stamps import SECTOR, stamp
from tests.powercut import workload
from tests.powercut.campaign import campaign
from tests.powercut.verdict import implied, violations

SEED = 1
WRITES = list(workload.writes(SEED, area=0))


def test_acknowledged_writes_survive_on_raw_devices_and_each_filesystem(kernel, tmp_path):
    cuts = campaign([0, 13, 26], tmp_path, kernel)
    targets = [target for _, targets in cuts for target in targets]
    assert {target.filesystem for target in targets} == {None, "ext4", "xfs", "btrfs"}
    modes = {bool(target.commit_ms) for target in targets if target.has_bank}
    assert modes == {False, True}
    assert all(target.acknowledged for target in targets)


@pytest.mark.soak
def test_nobarrier_without_a_log_fails_the_same_checks(tmp_path):
    """Not every cut damages the filesystem, so this goes on until one has."""
    damage = r"bad sectors|fsck|malformed|Structure needs cleaning|Bad message|Input/output error"
    with pytest.raises(Exception, match=damage):
        for seed in range(1, 13):
            list(campaign([seed], tmp_path, cuts=5, nobarrier=True))


def image_of(writes):
    image = bytearray(workload.AREA_BYTES)
    for tag, sectors, _ in writes:
        start, end = sectors.start * SECTOR, sectors.stop * SECTOR
        image[start:end] = stamp(start, end - start, tag)
    return image


def judge(acknowledged, image):
    return list(violations(SEED, {(0, tag) for tag in acknowledged}, bytes(image)))


def test_unacknowledged_writes_may_be_kept_or_lost():
    assert judge([], image_of(WRITES)) == judge([], image_of(WRITES[::2])) == judge([], b"") == []


@pytest.mark.parametrize("kind", [workload.FSYNC, workload.FUA])
def test_the_loss_of_an_acknowledged_write_is_noticed(kind):
    tag = max(tag for tag, _, its_kind in WRITES if its_kind == kind)
    assert not judge([tag], image_of(WRITES[:tag]))
    assert judge([tag], image_of(WRITES[: tag - 1]))
    # fsync also vouches for the writes before it. FUA does not.
    assert bool(judge([tag], image_of([WRITES[tag - 1]]))) == (kind == workload.FSYNC)


def test_torn_and_misplaced_sectors_are_noticed():
    tag, sectors, _ = WRITES[0]
    start = sectors.start * SECTOR
    for bad in stamp(start, SECTOR, tag)[:256], stamp(start + SECTOR, SECTOR, tag):
        assert len(judge([], bytes(start) + bad)) == 1


def test_an_image_that_shows_no_one_instant_is_noticed():
    def judge_instant(writes):
        image = bytes(image_of(writes))
        kinds = workload.PLAIN, workload.FSYNC, workload.FUA
        return list(violations(SEED, implied(SEED, image, kinds), image))

    assert not any(judge_instant(WRITES[:count]) for count in range(len(WRITES)))
    assert judge_instant(WRITES[:-2] + WRITES[-1:])
