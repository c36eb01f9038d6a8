"""How much memory the cache takes, and what it does when there is none."""

import errno

import pytest

from qemu.machine import Disk
from tests.inside import memory, syscalls
from tests.inside.blocks import Direct
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.lab import Lab
from tests.support.units import K, M, blocks


def test_a_cache_larger_than_memory_is_refused(lab):
    """An OOM kill would fail this test, like any other."""
    too_much = lab.call(memory.meminfo, "MemTotal")
    with fails(errno.ENOMEM):
        lab.call(syscalls.insmod, f"cache_size={too_much}")
    with fails(errno.ENOMEM):
        lab.add(cache_size="512G")
    device = lab.add(nbuf=64)
    device.write(0, 64 * K, 1)
    with fails(errno.ENOMEM):
        device["cache_size"] = too_much
    assert (device["nbuf"], device.tags(0, 64 * K)) == (64, [(1, 64 * K)])


def test_bookkeeping_is_at_most_2_percent_and_removal_returns_it_all(lab):
    size = 512 * M
    lab.add(nbuf=4).remove()
    before = lab.call(memory.unused)
    device = lab.add(cache_size=size, policy="lirs")
    taken = before - lab.call(memory.unused)
    print(f"bookkeeping: {(taken - size) / size:.2%}")
    assert 0.99 * size <= taken <= 1.02 * size
    device.remove()
    until(lambda: before - lab.call(memory.unused) < 4 * M)


def test_growing_takes_memory_and_shrinking_returns_it(lab):
    device, disk = lab.cached("disk", cache_size="1M", readahead=0)
    before = lab.call(memory.unused)
    device.write(0, M, 1)
    device["cache_size"] = "128M"
    assert before - lab.call(memory.unused) > 120 * M
    device.write(M, 3 * M, 1)
    device.read_each([0], 4 * M)
    device.assert_stats(read_hits=1024, evictions=0, buffers_free=32768 - 1024)

    device["nbuf"] = 16
    until(lambda: before - lab.call(memory.unused) < 4 * M)
    assert (device["nbuf"], device["cache_size"]) == (16, 64 * K)
    assert device.tags(0, 4 * M) == [(1, 4 * M)]
    device.fsync()
    assert disk.tags(0, 4 * M) == [(1, 4 * M)]
    device.read_each(blocks(16))
    device.assert_stats(buffers_clean=16, buffers_free=0)


@pytest.mark.parametrize(("direct", "most"), [("on", 8), ("off", 1)])
def test_write_back_to_a_slow_file_takes_few_threads(lab, direct, most):
    """Each would need memory, and would compete with the others in reclaiming it."""
    disk = MappedDisk(lab)
    image = lab.file(f"{lab.ext4(disk, size='32M')}/image", 4 * M)
    image.write(0, 4 * M, 1)
    device = lab.add(backing=image, direct=direct).quiet()
    device.write_each(blocks(0, 400, 2), 2)
    disk.stall()
    flush = device.spawn(Direct.fsync)

    def threads():
        return lab.sh("cat /proc/[0-9]*/comm || true").count("+v6blk0-io")

    until(lambda: threads() >= most)
    assert [threads() for _ in range(3)] == [most] * 3
    disk.heal()
    flush.wait()
    assert image.tags_of_each(blocks(0, 400, 2)) == {2}


@pytest.fixture
def small_lab(boot, kernel, tmp_path):
    disks = [Disk.create(tmp_path / name, 512 * M) for name in ("vda", "vdb")]
    lab = Lab(boot(disks=disks, memory="640M" if kernel == "debug" else "256M"))
    # By default so small a guest has less in reserve than its CPUs' page lists can hold. The swap
    # core and virtio then fail allocations that cannot wait, and warn.
    lab.write("/proc/sys/vm/min_free_kbytes", 8192)
    # A boost of the watermarks would take most of the memory that a test leaves.
    lab.write("/proc/sys/vm/watermark_boost_factor", 0)
    return lab


@pytest.mark.debug
def test_swap_holds_under_memory_pressure(small_lab):
    lab = small_lab
    device = lab.load(backing="/dev/vda", cache_size="1M")
    lab.sh(f"mkswap -q {device}")
    lab.call(memory.hoard, 32 * M)
    lab.sh(f"swapon {device}")
    device.quiet()
    assert lab.spawn(memory.churn, 64 * M).wait(600) == 0

    stats = device.stats()
    assert stats["bypassed"] > 4096 and stats["backing_read_bytes"] > 8 * M
    assert stats["write_hits"] == stats["write_misses"] == 0


@pytest.mark.debug
def test_swap_on_a_log_holds_while_that_is_closed_and_opened_for_sleep(small_lab):
    """The device is paused for both, when only swap could free memory."""
    lab = small_lab
    lab.sh("echo ,72M | sfdisk -q /dev/vdb; echo freezer >/sys/power/pm_test")
    lab.write("/sys/module/suspend/parameters/pm_test_delay", 0)
    device = lab.load(backing="/dev/vda", log="/dev/vdb1", cache_size="64M")
    device["cache_size"] = "1M"  # the transactions keep their 16M
    lab.sh(f"mkswap -q {device}")
    lab.call(memory.hoard, 32 * M)
    lab.sh(f"swapon {device}")
    churn = lab.spawn(memory.churn, 64 * M)
    for _ in range(2):
        goal = device["stats/log_write_bytes"] + 4 * M
        until(lambda goal=goal: device["stats/log_write_bytes"] > goal, timeout=300)
        lab.write("/sys/power/state", "freeze")
        until(lambda: device["log_state"] == "open", timeout=300)
    assert churn.wait(600) == 0


@pytest.mark.debug
def test_write_back_progresses_when_reclaim_depends_on_it(small_lab):
    """Dirty page cache of the devices is all that there is to reclaim."""
    lab = small_lab
    size = 48 * M
    image = lab.file(f"{lab.ext4()}/image", 2 * size)
    stores = [
        ({"backing": "/dev/vdb"}, lab.volume("/dev/vdb")),
        ({"backing": image, "size": size, "direct": "on"}, image),
        ({"backing": image, "offset": size, "direct": "off"}, lab.volume(image, size)),
    ]
    devices = [lab.add(**options, cache_size="1M") for options, _ in stores]
    lab.override("/proc/sys/vm/dirty_ratio", 90, restore=20)
    lab.call(memory.hoard, 24 * M)

    fills = [device.spawn(memory.fill_through_page_cache, size) for device in devices]
    for fill, (_, store) in zip(fills, stores, strict=True):
        expected = fill.wait(600)
        assert store.checksums(size) == expected
