"""md arrays above and below a device. md discards the error of a flush, and drops REQ_NOWAIT."""

import contextlib
import errno

import pytest

from tests.support.expect import fails
from tests.support.faulty import MappedDisk
from tests.support.trace import TRACEFS, tracing
from tests.support.units import BLOCK, SECTOR, K, M, blocks

debug = pytest.mark.debug


@contextlib.contextmanager
def array(lab, level, *members):
    """One with no superblock, so that its data begins where the first member's does."""
    options = f"--level={level} --raid-devices={len(members)} --assume-clean --force"
    lab.sh("modprobe md_mod; echo md0 >/sys/module/md_mod/parameters/new_array")
    lab.sh(f"mdadm --build /dev/md0 {options} {' '.join(map(str, members))} </dev/null")
    try:
        yield lab.volume("/dev/md0")
    finally:
        lab.sh("mdadm --stop /dev/md0")


def linear(lab, name, below):
    lab.vm.run(["dmsetup", "create", name], stdin=f"0 {8 * M // SECTOR} linear {below} 0")
    return lab.volume(f"/dev/mapper/{name}")


def partition(lab, device):
    lab.vm.run(["sfdisk", "-q", device.path], stdin="2048")
    device.fsync()
    return lab.volume(f"{device}p1")


MEMBERS = {
    "disk": lambda lab, device: device,
    "partition": partition,
    "volumes": lambda lab, device: linear(lab, "upper", linear(lab, "lower", device)),
    "stacked": lambda lab, device: partition(lab, lab.add(backing=device).quiet()),
}


@debug
@pytest.mark.parametrize("member", MEMBERS)
def test_a_stripe_hears_of_a_write_that_the_store_refuses(lab, member):
    disk = MappedDisk(lab, 16 * M)
    top = MEMBERS[member](lab, lab.add(backing=disk).quiet())
    with array(lab, 0, top) as stripe:
        stripe.write(2 * M, BLOCK, 1)
        disk.break_sectors(2 * M, 4 * M)
        with fails(errno.EIO):
            stripe.write(2 * M, BLOCK, 2)
        disk.heal()
    assert any("put the cache above the array" in line for line in lab.messages())


def test_dm_raid_hears_of_it_too(lab):
    """As LVM builds it, on a volume for each member. The debug kernel lacks it."""
    disk = MappedDisk(lab, 16 * M)
    first = linear(lab, "first", lab.add(backing=disk).quiet())
    table = (
        f"0 {16 * M // SECTOR} raid raid0 1 128 2 - {first} - {linear(lab, 'second', '/dev/vdb')}"
    )
    lab.vm.run(["dmsetup", "create", "raid"], stdin=table)
    lab.cleanup.callback(lab.sh, "dmsetup remove raid; rmmod dm_raid")
    disk.break_sectors(0, BLOCK)
    with fails(errno.EIO):
        lab.volume("/dev/mapper/raid").write(0, BLOCK, 1)


@debug
def test_a_mirror_drops_a_member_whose_store_refuses_a_write(lab):
    disk = MappedDisk(lab, 16 * M)
    device = lab.add(backing=disk, mode="writebehind").quiet()
    healthy = lab.volume(lab.sh(f"losetup -f --show {lab.file('/tmp/mirror', 16 * M)}").strip())
    with array(lab, 1, device, healthy) as mirror:
        disk.break_sectors(M, BLOCK)
        mirror.write(M, BLOCK, 1)
        mirror.fsync()
        assert lab.read("/sys/block/md0/md/degraded") == "1"
    assert healthy.tags(M, BLOCK) == [(1, BLOCK)]


@debug
def test_writes_are_delayed_for_all_but_md(lab):
    device = lab.add(backing="/dev/vda", size="16M").quiet()
    volume = linear(lab, "volume", device)
    volume.write(0, BLOCK, 1)
    assert device["state"] == "dirty"
    with array(lab, 0, volume) as stripe:
        stripe.write(0, 64 * K, 2)
        assert lab.volume("/dev/vda").tags(0, 64 * K) == [(2, 64 * K)]
    volume.write(0, BLOCK, 3)
    assert device["state"] == "dirty"


def test_nothing_is_submitted_from_a_completion(lab):
    """md could block in it, waiting for the thread that made it. Here kblockd ends writes."""
    lab.sh("modprobe null_blk gb=1 irqmode=0 memory_backed=1 cache_size=8")
    lab.write("/sys/block/nullb0/queue/scheduler", "mq-deadline")
    device = lab.add(backing="/dev/nullb0").quiet()
    lab.override(f"{TRACEFS}/options/stacktrace", 1, restore=0)
    with tracing(lab, "block/block_bio_queue") as trace:
        for offset in blocks(8):
            device.write(offset, BLOCK, 1)
            device.fsync()
    assert sum(" FW" in text for _, text in trace) == 16, "a flush of each disk, each time"
    stacks = lab.read(f"{TRACEFS}/trace")
    assert "=> submit_bio" in stacks and "=> blk_mq_run_work_fn" not in stacks
