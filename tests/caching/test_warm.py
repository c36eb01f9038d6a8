"""A warm restart: `v6blkctl save` and `warm`."""

import errno
import json
import random

import pytest

from qemu.machine import Disk
from tests.support.device import Device
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.lab import Lab
from tests.support.load import Exercise
from tests.support.units import BLOCK, G, K, M, blocks

SAMPLE = "tests/interface/version-1.blocks"


def test_256_mib_come_back_in_a_request_a_run_with_their_hit_ratio(boot, tmp_path):
    lab = Lab(boot(disks=[Disk.create(tmp_path / "disk", 8 * G)]))
    chance = random.Random(1)
    places = chance.sample(range(8 * G // M), 2000)
    runs = [(place * M, chance.randrange(1, 128) * BLOCK) for place in places]
    weights = [rank**-0.6 for rank in range(1, len(runs) + 1)]

    def hit_ratio(device, picks):
        trace = "".join(f"28,{length},{start // 512}\n" for start, length in picks)
        replay = ["v6blkctl", "replay", "--json", device.path, "-"]
        counts = json.loads(lab.vm.run(replay, stdin=f"op,size,lbn\n{trace}", timeout=600).stdout)
        return counts["read_hits"] / (counts["read_hits"] + counts["read_misses"])

    options = {"backing": "/dev/vda", "cache_size": "256M", "readahead": 0}
    device = lab.add(**options).quiet()
    hit_ratio(device, chance.choices(runs, weights, k=2500))
    lab.sh("v6blkctl save 0 /tmp/list")
    cached, next_requests = device.cached_blocks(), chance.choices(runs, weights, k=500)
    without_restart = hit_ratio(device, next_requests)
    device.remove()

    device = lab.add(**options).quiet()
    lab.vm.throttle(0, iops=500)
    before = lab.vm.requests(0).reads
    done = lab.vm.run("v6blkctl warm --progress 0 /tmp/list")
    assert "256M read, 0B left" in done.stderr and "warmed 256M" in done.stdout
    reads, cached_runs = (
        lab.vm.requests(0).reads - before,
        len(set(cached) - {n + 1 for n in cached}),
    )
    assert len(cached) * BLOCK == 256 * M and reads <= cached_runs
    device.assert_stats(read_hits=0, read_misses=0, evictions=0)
    assert device.cached_blocks() == cached
    after_restart = hit_ratio(device, next_requests)
    print(f"{reads} reads for {cached_runs} runs; hits {without_restart}, {after_restart}")
    assert after_restart == pytest.approx(without_restart, abs=0.02) and after_restart > 0.5


@pytest.mark.debug
def test_a_stale_list_gives_fresh_data_and_the_warmest_fit(lab):
    disk = lab.volume("/dev/vda")
    device = lab.add(backing=disk, size="64M", nbuf=6).quiet()
    disk.write(0, 4 * M, 1)
    device.write(7 * BLOCK, 512, 2)
    assert "the coldest 32K do not fit" in lab.sh(f"v6blkctl warm 0 {SAMPLE}")
    assert device.cached_blocks() == [0, 1, 16383, 908, 909, 7]
    assert device.tags(0, 2 * BLOCK) == [(1, 2 * BLOCK)]
    assert device.tags(7 * BLOCK, BLOCK) == [(2, 512), (1, BLOCK - 512)]


@pytest.mark.debug
def test_warming_beside_writers_changes_no_data(lab):
    device, _ = lab.cached("file", cache_size="1M")
    with Exercise(device) as work:
        for _ in range(5):
            device["warm"] = "read 0+100 300+100"
            device["warm"] = "promote 400+5 0+9"
            work.advance(3)


@pytest.mark.debug
def test_a_store_that_fails_or_stalls_ends_or_holds_only_the_warming(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    disk.break_sectors(904 * BLOCK, BLOCK)
    failed = lab.vm.run(f"v6blkctl warm 0 {SAMPLE}", check=False)
    assert failed.status == 1 and "failed 1 reads" in failed.stderr
    assert device.cached_blocks() == [0, 1, 16383, 7]

    device["drop"] = 1
    disk.stall(reads=True)
    warming = lab.vm.start(["v6blkctl", "warm", "0", SAMPLE])
    until(lambda: disk.held == 2)
    assert "still being warmed" in lab.vm.run("v6blkctl save 0 /tmp/list", check=False).stderr
    warming.kill()
    warming.wait(check=False)
    disk.heal()
    device.remove()


def test_a_wrong_file_is_refused_by_name_and_kept(lab):
    device = lab.add(size="64M").quiet()
    lab.add(size="65M")
    lab.sh(f"cd /tmp; head -c 60 /src/{SAMPLE} >short; cp /usr/bin/true foreign; mkfifo pipe")
    for command, cause in [
        ("warm 0 /tmp/short", "is cut short"),
        ("warm 0 /tmp/foreign", "is not a list"),
        ("warm 0 /tmp/pipe", "is not a regular file"),
        ("warm 0 /tmp/missing", "No such file"),
        (f"warm 1 {SAMPLE}", f"is for a device of {64 * M} bytes"),
        ("save 0 /tmp/foreign", "is not a list"),
        ("save 0 /dev/vda", "is not a list"),
    ]:
        done = lab.vm.run(f"v6blkctl {command}", check=False)
        assert done.status == 1 and f"{command.split()[2]}: {cause}" in done.stderr
    for line in "read 5", "heat 1+1", "read 1+1 x", "read 99999999999999999999+1":
        with fails(errno.EINVAL, errno.ERANGE):
            device["warm"] = line
    device.assert_stats(backing_reads=0)
    lab.sh("cmp /tmp/foreign /usr/bin/true; v6blkctl save 0 /tmp/short; v6blkctl warm 0 /tmp/short")


def test_down_saves_and_up_warms(lab):
    lab.load(nr_devices=0)
    lab.sh("echo backing=/dev/vda readahead=0 warm=list >/tmp/conf; v6blkctl up /tmp/conf")
    device = Device(lab, 0).quiet()
    device.read_each(blocks(900, 500, -100), 8 * K)
    saved = device.cached_blocks()
    lab.sh("v6blkctl down /tmp/conf; v6blkctl up /tmp/conf")
    until(lambda: device.cached_blocks()[-len(saved) :] == saved)

    done = lab.vm.run("v6blkctl down /tmp/conf; echo junk >/tmp/list; v6blkctl up /tmp/conf")
    assert "/tmp/list: is not a list" in done.stderr and lab.devices() == {0}
