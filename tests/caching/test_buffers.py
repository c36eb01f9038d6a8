"""`v6blkctl buffers`, and the file behind it."""

import errno
import json

import pytest

from tests.inside.blocks import Direct
from tests.support.expect import fails, until
from tests.support.faulty import MappedDisk
from tests.support.load import Exercise
from tests.support.units import BLOCK, SECTOR, M, blocks

pytestmark = pytest.mark.debug

RECORD = 24


def listed(device):
    lines = device.lab.sh(f"v6blkctl buffers --json {device}").splitlines()
    return [json.loads(line) for line in lines]


@pytest.mark.parametrize("policy", ["lru", "lirs", "s3fifo"])
def test_the_first_listed_are_the_next_to_go(lab, policy):
    device = lab.add(nbuf=40, readahead=0, policy=policy).quiet()
    device.read_each([BLOCK * (n * 7 % 50) for n in range(50)] + blocks(100, 140))
    if policy == "lru":
        device.read_each(blocks(100, 140, 3), hop=True)
    before = listed(device)
    counters = device.stats()
    assert len(before) == 40 and listed(device) == before and device.stats() == counters

    device.read_each([1000 * BLOCK])
    gone = {buffer["block"] for buffer in before} - {buffer["block"] for buffer in listed(device)}
    assert gone == {before[0]["block"]}
    if policy == "lru":
        expected = [n for n in range(100, 140) if n % 3 != 1] + list(range(100, 140, 3))
        assert [buffer["block"] for buffer in before] == expected


def test_states_on_a_store_that_stalls_and_fails(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, readahead=0).quiet()
    device.read_each([BLOCK])
    device.write(2 * BLOCK + SECTOR, 2 * SECTOR, 1)
    disk.stall(reads=True)
    readers = [device.spawn(Direct.tags, 3 * BLOCK, BLOCK) for _ in range(2)]
    until(lambda: [buffer["waiters"] for buffer in listed(device)] == [0, 0, 2])
    assert [line.split() for line in lab.sh(f"v6blkctl buffers {device}").splitlines()] == [
        ["BLOCK", "LIST", "VALID", "DIRTY", "AGE", "WAITERS", "STATE"],
        ["1", "hot", "0-7", "-", "3", "0", "B_DONE"],
        ["2", "hot", "1-2", "1-2", "2", "0", "B_DONE|B_DELWRI"],
        ["3", "hot", "-", "-", "0", "2", "B_BUSY|B_READ|B_WANTED"],
    ]
    disk.fail_writes()
    for reader in readers:
        reader.wait()
    with fails(errno.EIO):
        device.fsync()
    assert "B_ERROR" in listed(device)[1]["state"]


def test_a_listing_under_load_has_each_idle_buffer_once(lab):
    device = lab.add(cache_size="8M", block_size=512, readahead=0).quiet()
    device.read_each(range(16 * M, 20 * M, M), M)
    idle = list(range(16 * M // SECTOR, 20 * M // SECTOR))
    with Exercise(device, size=M) as work:
        for _ in range(2):
            work.advance(3)
            numbers = device.cached_blocks()
            assert [number for number in numbers if number >= idle[0]] == idle


def test_readers_take_any_length_and_a_fifth_ends_the_idlest(lab):
    device = lab.add(readahead=0).quiet()
    device.read_each([0], M)
    path = f"{device.sysfs}/buffers"
    for length in 1, 23, 25, 4096:
        assert device.cached_blocks(length) == list(range(256))
    done = lab.vm.run(
        f"""
        exec 3<{path} 4<{path} 5<{path} 6<{path} 7<{path}
        for fd in 3 4 5 6 7 4; do dd bs={RECORD} count=1 status=none <&$fd >/dev/null; done
        cat <&4 | wc -c
        cat <&3 || true
        echo 0 >/sys/kernel/v6blk/remove
        cat <&5
        """,
        check=False,
    )
    assert int(done.stdout) == 254 * RECORD
    assert "Stale file handle" in done.stderr and "No such device" in done.stderr


def test_only_root_may_look(lab):
    lab.add()
    done = lab.vm.run("setpriv --reuid 1000 v6blkctl buffers 0", check=False)
    assert (done.status, done.stdout) == (1, "") and "only root" in done.stderr
