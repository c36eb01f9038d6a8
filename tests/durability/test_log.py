"""What a flush means on a device with a log, and what is left after a crash."""

import errno
import os

import pytest

from tests.inside import aio
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.load import Exercise, fio
from tests.support.logged import LOG_BYTES, Logged
from tests.support.trace import tracing
from tests.support.units import BLOCK, NEVER_MS, K, M, blocks

pytestmark = pytest.mark.debug


def requests(volume):
    stats = volume.diskstats()
    return stats["writes"], stats["flushes"]


@pytest.mark.parametrize("how", ["fsync", "fua", "write through"])
def test_a_flush_is_one_durable_write_to_the_log_and_none_to_the_store(lab, how):
    rig = Logged(lab)
    device, disks = rig.device, (rig.store.medium, rig.log.medium)
    device.write_each([8 * M, 0], 1)
    store_before, (writes, flushes) = map(requests, disks)
    if how == "fua":
        device.write_fua(M, BLOCK, 1)
    elif how == "fsync":
        device.write(M, BLOCK, 1)
        device.fsync()
    else:
        lab.write(device.block_attribute("queue/write_cache"), "write through")
        device.write(M, BLOCK, 1)
    # This disk has no FUA, so the block layer follows the write with a flush.
    assert requests(rig.store.medium) == store_before
    assert requests(rig.log.medium) == (writes + 1, flushes + 1)

    rig.cut_power()
    assert rig.store.tags_of_each([0, M, 8 * M]) == {0}
    rig.add()
    assert any("replayed 1 commits with 12288 bytes" in line for line in lab.messages())
    assert rig.store.medium.tags_of_each([0, M, 8 * M]) == {1}


def test_flushes_that_come_during_a_commit_share_the_next(lab):
    rig = Logged(lab)
    device = rig.device
    rig.log.stall()
    first = device.spawn(aio.in_order, [(0, BLOCK, 1)], os.RWF_DSYNC)
    until(lambda: rig.log.held)
    rest = [device.spawn(aio.in_order, [(at, BLOCK, 1)], os.RWF_DSYNC) for at in blocks(2, 10, 2)]
    until(lambda: device["stats/log_uncommitted_bytes"] == 7 * BLOCK)
    rig.log.heal()
    for writer in first, *rest:
        writer.wait()
    device.assert_stats(log_commits=2, backing_writes=0)


def test_a_rewritten_block_goes_to_the_store_once(lab):
    device = Logged(lab).device
    with tracing(lab) as trace:
        for tag in range(1, 6):
            device.write_each([M, M], tag)
            device.fsync()
        device["flush"] = 1
    device.assert_stats(
        log_commits=5,
        log_absorbed_bytes=5 * BLOCK,
        log_write_bytes=10 * BLOCK,
        backing_write_bytes=BLOCK,
        log_installs=1,
        log_pending_bytes=0,
    )
    assert trace.values("v6blk_commit", "bytes") == [2 * BLOCK] * 5
    assert trace.values("v6blk_install", "bytes") == [10 * BLOCK]


def test_zeroing_and_discards_are_replayed_in_their_order(lab):
    rig = Logged(lab)
    device = rig.device
    device.write(M, M, 1)
    device.zero(M + BLOCK, BLOCK)
    device.discard(M + 512 * K, 512 * K)
    device.write(2 * M - BLOCK, BLOCK, 2)
    device.fsync()
    expected = device.tags(M, M)
    assert expected[:3] == [(1, BLOCK), (0, BLOCK), (1, 504 * K)]
    rig.cut_power()
    rig.store.write(M, M, 9)
    assert rig.add().tags(M, M) == expected


def test_deferred_flushes_touch_no_disk_and_a_crash_leaves_the_last_commit(lab):
    rig = Logged(lab, commit_ms=NEVER_MS)
    device, disks = rig.device, (rig.store.medium, rig.log.medium)
    assert any("flushes are deferred" in line for line in lab.messages())
    device.write(0, 64 * K, 1)
    device["flush"] = 1
    before = list(map(requests, disks))
    device.write_fua(0, 32 * K, 2)
    device.fsync()
    assert list(map(requests, disks)) == before
    assert rig.recover().tags(0, 64 * K) == [(1, 64 * K)]


@pytest.mark.parametrize("commit_ms", [0, 20])
def test_a_change_of_commit_ms_commits_what_was_deferred(lab, commit_ms):
    rig = Logged(lab, commit_ms=NEVER_MS)
    device = rig.device
    device.write_fua(0, BLOCK, 1)
    device["commit_ms"] = commit_ms
    device.assert_stats(log_commits=1, log_uncommitted_bytes=0)
    device.write_fua(BLOCK, BLOCK, 1)
    until(lambda: device["stats/log_commits"] == 2)
    assert rig.recover().tags(0, 2 * BLOCK) == [(1, 2 * BLOCK)]


def test_an_eviction_waits_for_the_commit_of_its_block(lab):
    rig = Logged(lab, commit_ms=NEVER_MS, nbuf=4)
    rig.log.stall()
    writer = rig.device.spawn(aio.in_order, [(at, BLOCK, 1) for at in blocks(0, 16, 2)], 0)
    until(lambda: rig.log.held)
    assert rig.store.medium.tags(0, 64 * K) == [(0, 64 * K)]
    rig.log.heal()
    writer.wait()


def test_an_idle_device_empties_its_log_and_then_touches_no_disk(lab):
    rig = Logged(lab, commit_ms=10)
    device, disks = rig.device, (rig.store.medium, rig.log.medium)
    device["bdflush/age_ms"] = device["bdflush/interval_ms"] = 10
    device.write(0, BLOCK, 1)
    until(lambda: device["stats/log_installs"])
    before, wakeups = list(map(requests, disks)), device["stats/bdflush_wakeups"]
    until(lambda: device["stats/bdflush_wakeups"] > wakeups + 20)
    assert (list(map(requests, disks)), device["state"]) == (before, "clean")


@pytest.mark.parametrize("stop", ["remove", "rmmod", "none"])
def test_after_an_orderly_stop_the_store_is_a_plain_image(lab, stop):
    rig = Logged(lab, commit_ms=NEVER_MS)
    device = rig.device
    device.write(0, M, 1)
    if stop == "none":
        device["log"] = "none"
        assert (device["log"], device["log_state"], device["commit_ms"]) == ("none", "none", 0)
        assert lab.call(os.listdir, device.block_attribute("slaves")) == ["dm-0"]
        with fails(errno.EINVAL):
            device["commit_ms"] = 1
    if stop == "rmmod":
        lab.unload()
    else:
        device.remove()
    assert rig.store.tags(0, M) == [(1, M)]
    rig.store.write(0, M, 2)
    assert rig.add().tags(0, M) == [(2, M)]


def test_an_unmount_empties_the_log(lab):
    rig = Logged(lab, commit_ms=NEVER_MS)
    directory = lab.ext4(rig.device, size="8M")
    lab.sh(f"echo kept >{directory}/file; umount {directory}")
    until(lambda: rig.device["stats/log_pending_bytes"] == 0)
    rig.cut_power()
    assert lab.read(f"{lab.mount(rig.store, directory)}/file") == "kept"


def test_the_store_is_flushed_before_a_log_relies_on_it(lab):
    store, log = lab.volume("/dev/vda"), lab.file("/tmp/log", LOG_BYTES)
    _, before = requests(store)
    device = lab.add(backing=store, log=log, size=M, nbuf=4)
    assert requests(store)[1] == before + 1
    device["size"] = "max"
    assert requests(store)[1] == before + 2


def test_a_new_file_is_synced_before_a_log_relies_on_it(lab):
    disk = MappedDisk(lab)
    directory = lab.ext4(disk, size="32M")
    lab.sh(f"head -c 1M /dev/urandom >{directory}/image")
    options = {"backing": f"{directory}/image", "direct": "off", "nbuf": 4}
    device = lab.add(**options, log=lab.file("/tmp/log", LOG_BYTES))
    before = device.checksums(M)
    disk.drop_writes()
    device.remove()
    lab.sh(f"umount {directory}")
    disk.heal()
    assert lab.volume(f"{lab.mount(disk, directory)}/image").checksums(M) == before


def test_a_device_that_has_grown_is_replayed_whole(lab):
    rig = Logged(lab)
    rig.device.remove()
    device = rig.add(size=M)
    device["size"] = "max"
    device.write_fua(8 * M, BLOCK, 1)
    rig.cut_power()
    with fails(errno.EUCLEAN):
        rig.add(size=M)
    assert rig.add().tags_of_each([8 * M]) == {1}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("disk", {"nbuf": 4}),
        ("file", {"nbuf": 64, "commit_ms": 30, "block_size": 8192}),
        ("buffered", {"nbuf": 64, "block_size": 512, "mode": "writearound"}),
    ],
)
def test_reads_find_the_last_write_while_the_log_wraps(lab, kind, options):
    """The writes are longer than the cache, and some are longer than the log takes at once."""
    log = lab.file(f"{lab.ext4('/dev/vdb', '/mnt/log')}/log", LOG_BYTES)
    device, store = lab.cached(kind, log=log, **options)
    lab.vm.run(fio(device, size=6 * M, bsrange="512-2m"))
    with Exercise(device) as running:
        for commit_ms in 5, 0:
            device["commit_ms"] = commit_ms
            running.advance(15)
        assert device["stats/log_installs"]
        device["log"] = "none"
        running.advance(5)
    device.remove()
    running.assert_held_by(store)
