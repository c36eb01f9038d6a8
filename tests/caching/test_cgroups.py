"""Who is charged for the store's work, and whom the backing disk's controllers hold back."""

import contextlib

import pytest

from tests.inside.blocks import write_from_each
from tests.support.cgroups import Cgroup, share_by_weight
from tests.support.expect import until
from tests.support.load import Exercise, fio
from tests.support.units import BLOCK, K, M

pytestmark = pytest.mark.debug

# Two bytes a second is the least that the kernel takes. Under it a request all but never ends.
STANDSTILL = 2


def dd(op, device, size, at=0, piece="64K"):
    if op == "read":
        ends = f"if={device} of=/dev/null iflag=direct,count_bytes,skip_bytes skip={at}"
    else:
        ends = f"if=/dev/zero of={device} iflag=count_bytes oflag=direct,seek_bytes seek={at}"
    return f"dd {ends} bs={piece} count={size} status=none"


@pytest.fixture
def disk(lab):
    """Not one that other tests use, since a disk remembers that it has had a limit."""
    image = lab.file("/tmp/disk", 320 * M)
    lab.sh(f"losetup /dev/loop100 {image}")
    return lab.volume("/dev/loop100")


def test_reads_and_their_read_ahead_are_charged_as_dm_linear_charges(lab):
    disk = lab.volume("/dev/vda")
    peer, ours = Cgroup(lab, "peer", disk), Cgroup(lab, "ours", disk)
    lab.vm.run(["dmsetup", "create", "peer"], stdin="0 32768 linear /dev/vda 0")
    peer.run(dd("read", "/dev/mapper/peer", 4 * M))
    lab.sh("dmsetup remove peer")

    device = lab.add(backing=disk, size="4M").quiet()
    for _ in "misses", "hits":
        ours.run(dd("read", device, 4 * M))
    assert device["stats/readahead_hits"] > 0
    assert ours.charged("rbytes") == peer.charged("rbytes") == 4 * M


@pytest.mark.parametrize("direct", ["on", "off"])
def test_reads_of_a_file_are_charged(lab, direct):
    image = lab.file(f"{lab.ext4()}/image", 4 * M)
    image.write(0, 4 * M, 1)
    group = Cgroup(lab, "reader", lab.volume("/dev/vda"))
    device = lab.add(backing=image, direct=direct).quiet()
    lab.sh("sync; echo 1 >/proc/sys/vm/drop_caches")
    group.run(dd("read", device, 4 * M))
    assert group.charged("rbytes") == 4 * M
    assert device.tags(0, 4 * M) == [(1, 4 * M)]


def test_write_back_is_charged_to_whoever_wrote_even_after_it_has_gone(lab):
    disk = lab.volume("/dev/vdb")
    device = lab.add(backing=disk).quiet()
    first, second, parent = (Cgroup(lab, name, disk) for name in ("first", "second", "parent"))
    lab.write(f"{parent.path}/cgroup.subtree_control", "+io")
    gone = Cgroup(lab, "parent/gone", disk)
    first.run(dd("write", device, M))
    second.run(dd("write", device, 64 * K, at=M, piece="4K"))
    gone.run(dd("write", device, 128 * K, at=2 * M))
    gone.remove()
    device.assert_stats(backing_writes=0)
    device.fsync()
    assert [group.charged("wbytes") for group in (first, second)] == [M, 64 * K]
    until(lambda: parent.charged("wbytes") == 128 * K)


@pytest.mark.parametrize("op", ["read", "write"])
def test_a_limited_group_waits_and_nobody_else_does(lab, disk, op):
    device = lab.add(backing=disk, cache_size="8M", readahead=0).quiet()
    slow, free = Cgroup(lab, "slow", disk), Cgroup(lab, "free", disk)
    slow.limit(f"{op[0]}bps={STANDSTILL}")
    flood = {"rw": f"rand{op}", "bsrange": "4k-4k", "iodepth": 400, "verify": None}
    held = slow.start(" ".join(fio(device, size=4 * M, offset=32 * M, **flood)))
    until(lambda: device.diskstats()["in_flight"] == 400, timeout=120)

    free.run(f"{dd('write', device, 2 * M)} conv=fsync; {dd('read', device, M, at=8 * M)}")
    with Exercise(device, discard=False) as work:
        work.advance(10)
    device.fsync()
    assert device.diskstats()["in_flight"] == 400
    # Its first write showed that it has no limit, and the rest were cached.
    assert free.charged("wbytes") == 2 * M
    assert device["stats/writeback_flush"] >= (2 * M - 64 * K) // BLOCK

    slow.limit(f"{op[0]}bps=max")
    held.wait()
    device.fsync()
    assert slow.charged(f"{op[0]}bytes") == 4 * M


def test_a_limit_set_later_does_not_hold_up_the_flush_of_what_is_dirty(lab, disk):
    device = lab.add(backing=disk).quiet()
    group = Cgroup(lab, "slow", disk)
    group.limit("rbps=1000000")
    group.run(dd("write", device, 4 * M))
    assert device["state"] == "dirty"
    group.limit(f"wbps={STANDSTILL}")
    device.fsync()
    assert group.charged("wbytes") == 4 * M

    group.start(dd("write", device, 64 * K))
    until(lambda: device.diskstats()["in_flight"] == 1)
    device.fsync()
    assert (device["state"], device.diskstats()["in_flight"]) == ("clean", 1)


def test_a_limited_reader_of_a_file_does_not_keep_its_writers_out(lab, disk):
    image = lab.file(f"{lab.ext4(disk, size='')}/image", 16 * M)
    image.write(0, M, 1)
    device = lab.add(backing=image, direct="on").quiet()
    group = Cgroup(lab, "slow", disk)
    group.limit(f"rbps={STANDSTILL}")
    group.start(dd("read", device, 64 * K, at=512 * K))
    until(lambda: device["stats/buffers_locked"] > 0)
    device.write(8 * M, M, 2)  # into a hole, for which ext4 wants the file to itself
    device.fsync()
    assert device.diskstats()["in_flight"] == 1


@contextlib.contextmanager
def starved(lab, disk):
    """A group that `io.cost` all but stops: a rival with 10,000 times its weight takes the disk."""
    share_by_weight(lab, disk, iops=200)
    group, rival = Cgroup(lab, "starved", disk).weigh(1), Cgroup(lab, "rival", disk).weigh(10000)
    endless = {"rw": "randread", "bsrange": "4k-4k", "time_based": 1, "runtime": "1d"}
    rival.start(" ".join(fio(disk, size=32 * M, verify=None, **endless)))
    until(lambda: rival.charged("rios") > 100, timeout=120)
    try:
        yield group
    finally:
        group.weigh(10000)
        rival.remove()


@pytest.mark.parametrize(
    ("op", "options"),
    [("read", {}), ("write", {}), ("read", {"bypass": "4K"})],
    ids=["reads", "writes", "reads-around-the-cache"],
)
def test_a_group_of_little_weight_waits_and_nobody_else_does(lab, disk, op, options):
    device = lab.add(backing=disk, cache_size="8M", readahead=0, **options).quiet()
    with starved(lab, disk) as slow:
        favoured = Cgroup(lab, "favoured", disk).weigh(10000)
        flood = {"rw": op if options else f"rand{op}", "bsrange": "4k-4k", "iodepth": 400}
        held = slow.start(" ".join(fio(device, size=4 * M, offset=32 * M, verify=None, **flood)))
        until(lambda: device.diskstats()["in_flight"] == 400, timeout=60)

        favoured.run(f"{dd('write', device, M)} conv=fsync; {dd('read', device, M, at=8 * M)}")
        with Exercise(device, discard=False) as work:
            work.advance(10)
        device.fsync()
        assert (favoured.charged("wbytes"), favoured.charged("rbytes")) == (M, M)
        until(lambda: device.diskstats()["in_flight"] == 400)
        assert device["state"] == "clean"
    held.wait()
    assert slow.charged(f"{op[0]}bytes") == 4 * M


def test_weights_on_a_disk_below_the_store_hold_up_nobody_else(lab, disk):
    below = disk
    for name in "lower", "upper":
        lab.vm.run(["dmsetup", "create", name], stdin=f"0 65536 linear {below} 0")
        below = f"/dev/mapper/{name}"
    device = lab.add(backing=below, readahead=0).quiet()
    with starved(lab, disk) as slow:
        flood = {"rw": "randrw", "bsrange": "4k-4k", "iodepth": 400, "verify": None}
        held = slow.start(" ".join(fio(device, size=4 * M, offset=16 * M, **flood)))
        until(lambda: device.diskstats()["in_flight"] == 400, timeout=60)
        favoured = Cgroup(lab, "favoured", disk).weigh(10000)
        favoured.run(f"{dd('write', device, M)} conv=fsync; {dd('read', device, M, at=8 * M)}")
        until(lambda: device.diskstats()["in_flight"] == 400)
    held.wait()


def test_the_log_of_a_filesystem_does_not_wait_behind_its_writers_group(lab, disk):
    device = lab.add(backing=disk, readahead=0).quiet()
    lab.sh(f"mkfs.xfs -qfK {device}")
    bulk = f"{lab.mount(device, '/mnt/top')}/bulk"
    lab.sh(f"dd if=/dev/zero of={bulk} bs=1M count=4 oflag=direct conv=fsync")
    with starved(lab, disk) as slow:
        flood = {"rw": "randwrite", "bsrange": "4k-4k", "iodepth": 400, "verify": None}
        held = slow.start(" ".join(fio(bulk, size=4 * M, **flood)))
        until(lambda: device.diskstats()["in_flight"] >= 400, timeout=60)
        slow.run(f"chmod 600 {bulk}; sync {bulk}")
        assert held.running
    held.wait()


def test_a_reader_of_little_weight_leaves_a_file_to_the_others(lab, disk):
    image = lab.file(f"{lab.ext4(disk, size='')}/image", 16 * M)
    image.write(0, 16 * M, 1)
    device = lab.add(backing=image, direct="on", readahead=0).quiet()
    with starved(lab, disk) as slow:
        flood = {"rw": "randread", "bsrange": "4k-4k", "iodepth": 400, "verify": None}
        held = slow.start(" ".join(fio(device, size=4 * M, **flood)))
        until(lambda: device.diskstats()["in_flight"] == 400, timeout=60)
        Cgroup(lab, "favoured", disk).weigh(10000).run(dd("read", device, M, at=8 * M))
        until(lambda: device.diskstats()["in_flight"] == 400)
    held.wait()


def test_weights_set_later_do_not_hold_up_the_flush_of_what_is_dirty(lab, disk):
    device = lab.add(backing=disk).quiet()
    group = Cgroup(lab, "early", disk).weigh(1)
    group.run(dd("write", device, 4 * M))
    assert device["state"] == "dirty"
    with starved(lab, disk):
        device.fsync()
        assert group.charged("wbytes") == 4 * M


def test_more_groups_than_a_device_tells_apart(lab):
    disk = lab.volume("/dev/vdb")
    device = lab.add(backing=disk).quiet()
    groups = [Cgroup(lab, f"g{n}", disk) for n in range(65)]
    lab.call(write_from_each, [group.path for group in groups], device.path)
    device.fsync()
    assert [group.charged("wbytes") for group in groups] == [BLOCK] * 63 + [0] * 2
    assert disk.tags(0, 65 * BLOCK) == [(1, 65 * BLOCK)]
