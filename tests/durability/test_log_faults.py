"""A log that fails gives no false success, and one whose store fails loses nothing."""

import errno
import os

import pytest

from tests.support.expect import fails, until
from tests.support.faulty import ScsiDisk
from tests.support.logged import LOG_BYTES, Logged
from tests.support.nbd import NbdServer
from tests.support.units import BLOCK, NEVER_MS, K, M

pytestmark = pytest.mark.debug


@pytest.mark.parametrize("commit_ms", [0, 10])
def test_flushes_fail_and_the_store_is_left_alone_until_the_log_works(lab, commit_ms):
    rig = Logged(lab, commit_ms=commit_ms)
    device = rig.device
    rig.log.fail_writes()
    device.write(0, BLOCK, 1)
    with fails(errno.EIO):
        device["flush"] = 1
    with fails(errno.EIO):
        device.fsync()
    with fails(errno.EIO):
        device.remove()
    assert (device["state"], device["log_state"]) == ("failing", "failing")
    assert lab.vm.run(["rmmod", "v6blk"], check=False).status != 0
    assert rig.store.medium.tags(0, BLOCK) == [(0, BLOCK)]

    rig.log.heal()
    until(lambda: device["log_state"] == "open")
    device.fsync()
    assert rig.recover().tags(0, BLOCK) == [(1, BLOCK)]


def test_the_store_gets_what_a_dead_log_had_committed(lab):
    rig = Logged(lab)
    rig.device.write_fua(0, 2 * BLOCK, 1)
    rig.log.fail_writes()
    rig.device.write(2 * BLOCK, BLOCK, 2)
    rig.device.remove(force=True)
    assert rig.store.tags(0, 3 * BLOCK) == [(1, 2 * BLOCK), (0, BLOCK)]


def test_a_discard_that_the_store_fails_does_not_stop_a_replay(lab):
    rig = Logged(lab)
    rig.device.discard(2 * M, M)
    rig.device.write_fua(M, BLOCK, 1)
    rig.cut_power()
    rig.store.break_sectors(2 * M, M)
    assert rig.add().tags_of_each([M]) == {1}


def test_a_dead_log_is_given_up_only_by_force(lab):
    rig = Logged(lab)
    device = rig.device
    device.write_fua(0, BLOCK, 1)
    rig.log.fail_writes()
    device.write(BLOCK, BLOCK, 1)
    with fails(errno.EIO):
        device["log"] = "none"
    device["log"] = "none force"
    assert any("must never be replayed" in line for line in lab.messages())
    assert rig.store.medium.tags(0, 2 * BLOCK) == [(1, 2 * BLOCK)]
    device.write_fua(0, BLOCK, 2)
    lab.unload()

    rig.log.heal()
    with fails(errno.EUCLEAN):
        rig.add()
    assert rig.store.tags(0, BLOCK) == [(2, BLOCK)]


@pytest.mark.parametrize("command", ["rm", "truncate -s 1M"])
def test_a_log_that_recovery_would_not_find_fails(lab, command):
    log = lab.file("/tmp/log", LOG_BYTES)
    device = lab.add(backing="/dev/vda", log=log, nbuf=64)
    lab.sh(f"{command} {log}")
    with fails(errno.EIO, errno.ENOSPC):
        device.write_fua(0, BLOCK, 1)


def test_a_log_on_a_full_filesystem_goes_on_when_there_is_space(lab):
    directory = lab.ext4("/dev/vdb", size="16M", features="-m 0")
    device = lab.add(backing="/dev/vda", log=lab.file(f"{directory}/log", LOG_BYTES), nbuf=512)
    lab.sh(f"cat /dev/zero >{directory}/filler || sync {directory}")
    device.write(0, 256 * K, 1)
    with fails(errno.ENOSPC):
        device.fsync()
    lab.sh(f"rm {directory}/filler; sync {directory}")
    device.fsync()


@pytest.mark.parametrize("pending", [False, True])
def test_the_disk_of_the_log_is_unplugged(lab, pending):
    log = ScsiDisk(lab)
    device = lab.add(backing="/dev/vda", log=log, nbuf=64).quiet()
    if pending:
        device.write_fua(0, BLOCK, 1)
    log.unplug()
    assert device["log_state"] == ("failing" if pending else "closed")
    device["log"] = "none force" if pending else "none"
    device.write_fua(BLOCK, BLOCK, 2)
    assert lab.volume("/dev/vda").tags(0, 2 * BLOCK) == [(int(pending), BLOCK), (2, BLOCK)]


def test_the_log_keeps_what_the_store_refuses(lab):
    rig = Logged(lab)
    device = rig.device
    rig.store.fail_writes()
    device.write(0, M, 1)
    device.fsync()
    for name, value in ("flush", 1), ("log", "none force"):
        with fails(errno.EIO):
            device[name] = value
    lab.messages()
    device.remove(force=True)
    said = "\n".join(lab.messages())
    assert "not whole without the log" in said
    assert "dropped" not in said

    with fails(errno.EIO):
        rig.add()
    rig.store.heal()
    assert rig.add().tags(0, M) == [(1, M)]


def test_writes_fail_once_the_log_is_full_of_what_the_store_refuses(lab):
    rig = Logged(lab, nbuf=4096)
    rig.store.fail_writes()
    with fails(errno.EIO):
        rig.device.write(0, 2 * LOG_BYTES, 1)
    rig.store.heal()
    until(lambda: rig.device["state"] != "failing")
    rig.device.write(0, 2 * LOG_BYTES, 2)


@pytest.mark.parametrize("commit_ms", [0, NEVER_MS])
def test_a_new_store_gets_from_the_log_what_the_old_one_lost(lab, commit_ms):
    image = lab.file("/tmp/export", 16 * M)
    server = NbdServer(lab, image)
    log = lab.file("/tmp/log", 2 * LOG_BYTES)
    device = lab.add(backing=server.connect(), log=log, nbuf=64, commit_ms=commit_ms).quiet()
    device.write_each(range(0, M, 64 * K), 1, 64 * K)
    device.fsync()
    assert device["stats/backing_write_bytes"] >= M // 2
    server.kill()
    image.write(0, M, 9)
    server.start()
    device["backing"] = server.connect(1)
    assert (device["log_state"], image.tags(0, M)) == ("open", [(1, M)])
    device["flush"] = 1
    lab.call(os.close, lab.call(os.open, "/dev/nbd0", os.O_RDONLY | os.O_EXCL))
