"""A cache with `cache_min` gives memory back when it is short, and takes it again."""

import errno
import json
import random

import pytest

from qemu.machine import Disk
from tests.inside import memory
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.lab import Lab
from tests.support.load import Exercise
from tests.support.units import BLOCK, K, M

CACHE = 400 * M


@pytest.fixture
def tight_lab(boot, kernel, tmp_path):
    """It has room for a cache or a program of 400 MiB, and not for both. An OOM kill fails."""
    disks = [Disk.create(tmp_path / name, 512 * M) for name in ("vda", "vdb")]
    return Lab(boot(disks=disks, memory="1G" if kernel == "debug" else "704M"))


def read(device, end, start=0):
    device.read_each(range(start, end, M), M)


def squeeze(lab, size):
    """Take `size` bytes more than are available."""
    lab.call(memory.occupy, lab.call(memory.meminfo, "MemAvailable") + size)


def test_a_program_gets_the_coldest_memory_and_misses_win_it_back(tight_lab):
    lab = tight_lab
    device = lab.load(backing="/dev/vda", cache_size=CACHE, cache_min="16M", readahead=0).quiet()
    fixed = lab.add(size="1M", cache_size="4M")
    read(device, CACHE)
    device.write(CACHE - M, M, 1)
    read(device, CACHE, CACHE - 8 * M)

    lab.call(memory.occupy, 400 * M)
    shrunk = device["cache_present"]
    print(f"shrank to {shrunk // M} MiB")
    assert 16 * M < shrunk < CACHE - 150 * M
    assert (device["cache_size"], device["nbuf"]) == (CACHE, CACHE // BLOCK)
    assert fixed["cache_present"] == 4 * M
    device["reset_stats"] = 1
    read(device, CACHE, CACHE - 16 * M)
    device.assert_stats(read_misses=0, buffers_dirty=M // BLOCK)
    assert device.tags(CACHE - M, M) == [(1, M)]

    sizes = [shrunk]
    for start in range(0, 96 * M, 16 * M):
        read(device, start + 16 * M, start)
        sizes.append(device["cache_present"])
    assert sizes == sorted(sizes, reverse=True), "it grew while memory was short"
    for name, size in ("cache_min", CACHE), ("cache_size", CACHE + M):
        with fails(errno.ENOMEM):
            device[name] = size
    assert device["cache_min"] == 16 * M

    present = device["cache_present"]
    assert "M/400M" in lab.sh("v6blkctl list")
    lab.sh("tmux new-session -d -x 100 -y 30 'v6blkctl top'")
    until(lambda: "M/400M" in lab.sh("tmux capture-pane -p"))
    lab.sh("tmux kill-server")
    for command in "list", "stats":
        shown = json.loads(lab.sh(f"v6blkctl {command} --json {device}").strip().strip("[]"))
        assert shown["cache_min"] == 16 * M < shown["cache_present"] <= present
    assert 'v6blk_cache_present_bytes{device="v6blk0"} ' in lab.sh("v6blkctl stats --prometheus")

    lab.call(memory.release)
    for start in [*range(0, 512 * M, 32 * M)] * 2:
        read(device, start + 32 * M, start)
        if device["cache_present"] == CACHE:
            break
    assert device["cache_present"] == CACHE, lab.read("/proc/meminfo")


@pytest.mark.debug
def test_cache_min_follows_the_size(lab):
    device = lab.load(cache_size="4M")
    lab.sh(f"v6blkctl set {device} cache_min=6M cache_size=8M")
    assert (device["cache_min"], device["cache_present"]) == (6 * M, 8 * M)
    device["cache_size"] = "2M"
    assert (device["cache_min"], device["cache_present"]) == (2 * M, 2 * M)
    device["cache_size"] = "8M"
    assert (device["cache_min"], device["cache_present"]) == (6 * M, 8 * M)


@pytest.mark.soak
def test_the_size_settles_under_steady_pressure_and_ignores_the_page_cache(tight_lab):
    lab = tight_lab
    device = lab.load(backing="/dev/vda", cache_size=CACHE, cache_min=0)
    lab.call(memory.occupy, 400 * M)
    lab.call(memory.release)
    lab.call(memory.occupy, 200 * M)
    shrunk, sizes = device["cache_present"], []
    for start in range(0, 512 * M, 64 * M):
        read(device, start + 64 * M, start)
        lab.sh("dd if=/dev/vdb of=/dev/null bs=1M count=128")
        sizes.append(device["cache_present"])
    print(shrunk // M, [size // M for size in sizes])
    assert sizes == sorted(sizes)
    assert shrunk + 100 * M < sizes[-1] < CACHE
    assert sizes[-1] - sizes[-3] < 16 * M


@pytest.mark.soak
@pytest.mark.debug
def test_reclaim_does_not_wait_for_a_stalled_store(tight_lab):
    lab = tight_lab
    disk = MappedDisk(lab, 512 * M)
    device = lab.load(backing=disk, cache_size=CACHE, cache_min=0, readahead=0).quiet()
    disk.stall()
    device.write(0, 16 * M, 1)
    read(device, CACHE, 16 * M)

    squeeze(lab, 200 * M)
    assert device["cache_present"] < CACHE - 150 * M
    assert disk.held > 0, "reclaim met no dirty buffer"
    lab.call(memory.release)
    disk.heal()
    device.fsync()
    assert disk.tags(0, 16 * M) == [(1, 16 * M)]


@pytest.mark.soak
@pytest.mark.debug
def test_a_shared_cache_shrinks_under_load_and_a_fixed_one_does_not(tight_lab):
    lab = tight_lab
    fixed = lab.load(size="1M", cache_size="16M")
    first = lab.add(backing="/dev/vda", size="64M", cache_size=CACHE)
    second = lab.add(backing="/dev/vdb", share=first.name)
    second["cache_min"] = "64M"
    assert first["cache_min"] == 64 * M
    read(second, 128 * M)

    with Exercise(first) as running:
        running.advance(5)
        squeeze(lab, 250 * M)
        running.advance(5)
        assert 64 * M <= first["cache_present"] < CACHE - 150 * M
        lab.call(memory.release)
        first["cache_min"] = "max"
        assert second["cache_present"] == CACHE
        running.advance(5)
    assert fixed["cache_present"] == 16 * M


@pytest.mark.soak
@pytest.mark.debug
def test_reclaim_races_with_resizing_and_removal(boot):
    """Memory is just short enough for the shrinker to act, and `drop_caches` keeps calling it."""
    lab = Lab(boot(memory="1G"))
    lab.load(nr_devices=0)
    lab.call(memory.hoard, lab.call(memory.meminfo, "MemTotal") // 16 - 4 * M)
    lab.vm.start(
        "echo 4 >/proc/sys/vm/drop_caches; while :; do echo 2 >/proc/sys/vm/drop_caches; done"
    )
    rng = random.Random(1)
    for _ in range(3):
        device = lab.add(size="2M", cache_size="4M", cache_min=0)
        with Exercise(device) as running:
            for _ in range(8):
                device["cache_min"] = least = rng.choice([256, 512, 1024]) * K
                device["nbuf"] = rng.randrange(300, 2000)
                running.advance(2)
                until(lambda device=device, least=least: device["cache_present"] == least)
        device.remove()
    lab.unload()
