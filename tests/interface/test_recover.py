"""`v6blkctl recover`, and the sample of the log's format that every later version must replay.

The module wrote version-1.log.xz, for 1 MiB at an offset of 64 KiB in version-1.store.xz. The store
has tag 1 in its first 256 KiB. The log has five commits: a write that wraps round the end of the
ring, a zeroing, a write into those zeroes, a write to sector 0, and a discard.
"""

import fcntl
import lzma
import os
import resource
import subprocess
from pathlib import Path

import pytest

from tests.inside import stamps
from tests.support import tool
from tests.support.tool import ctl
from tests.support.units import BLOCK, SECTOR, K, M

SAMPLES = Path(__file__).parent
OFFSET = 64 * K
REPLAYED = [
    (4, SECTOR),
    (1, 4 * K - SECTOR),
    (0, 4 * K),
    (3, SECTOR),
    (0, 4 * K - SECTOR),
    (1, 116 * K),
    (2, 256 * K),
    (0, 640 * K),
]
# Where the commits of the zeroing and of the discard begin in the log.
SECOND_COMMIT, LAST_COMMIT = 20 * BLOCK, 23 * BLOCK
PENDING, REFUSED = 3, 4


def sample(name):
    return lzma.decompress((SAMPLES / f"version-1.{name}.xz").read_bytes())


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").write_bytes(sample("log"))
    return tmp_path / "log"


@pytest.fixture
def store(tmp_path):
    (tmp_path / "store").write_bytes(sample("store"))
    return tmp_path / "store"


def recover(*arguments, status=0):
    done = ctl("recover", *arguments, check=False)
    assert done.returncode == status, done
    return done.stdout + done.stderr


def changes_nothing(*arguments, status):
    files = [path for path in arguments if isinstance(path, Path) and path.is_file()]
    before = [path.read_bytes() for path in files]
    said = recover(*arguments, status=status)
    assert [path.read_bytes() for path in files] == before
    return said


def tags(store):
    data = store.read_bytes()
    assert data[:OFFSET] == bytes(OFFSET)
    return stamps.runs(0, data[OFFSET:])


def spoil(path, *offsets):
    data = bytearray(path.read_bytes())
    for offset in offsets:
        data[offset] ^= 1
    path.write_bytes(data)


def test_version_1_is_checked_and_replayed_once(log, store):
    assert "holds 5 commits with 257K" in changes_nothing("--check", log, store, status=PENDING)
    assert "replayed 5 commits with 257K" in recover(log, store)
    assert tags(store) == REPLAYED
    assert "is empty" in changes_nothing("--check", log, store, status=0)
    spoil(store, OFFSET + 200 * K)
    newer = store.read_bytes()
    assert "is empty" in recover("--force", log, store)
    assert store.read_bytes() == newer


def test_an_interrupted_replay_is_repeated(log, store):
    """A limit on the size of files kills the tool in the middle of its first write."""

    def limit():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (OFFSET + 200 * K,) * 2)

    done = subprocess.run([tool.path(), "recover", log, store], preexec_fn=limit, check=False)
    assert done.returncode < 0 and (2, 72 * K) in tags(store)
    recover(log, store)
    assert tags(store) == REPLAYED

    log.write_bytes(sample("log"))  # as if the power had failed just before the log was emptied
    assert "replayed 5 commits" in recover(log, store)
    assert tags(store) == REPLAYED


def test_a_torn_last_commit_is_dropped(log, store):
    spoil(log, LAST_COMMIT + 41)
    said = recover(log, store)
    assert "cut short" in said and "replayed 4 commits" in said


def test_damage_needs_force(log, store):
    spoil(log, SECOND_COMMIT + 41)
    for flags in [], ["--check"]:
        assert "has a damaged commit" in changes_nothing(*flags, log, store, status=REFUSED)
    said = recover("--force", log, store)
    assert "1 damaged" in said and "check the filesystem" in said
    assert tags(store)[:3] == [(4, SECTOR), (1, 8 * K - SECTOR), (3, SECTOR)]


def test_a_store_that_was_written_without_its_log_needs_force(log, store):
    spoil(store, OFFSET + 2 * SECTOR)
    said = changes_nothing(log, store, status=REFUSED)
    assert "another store" in said and f"offset={OFFSET} size={M}" in said
    recover("--force", log, store)
    assert (2, 256 * K) in tags(store)


@pytest.mark.parametrize("size", [0, OFFSET, OFFSET + M - SECTOR])
def test_a_short_store_is_never_made_longer(log, store, size):
    os.truncate(store, size)
    assert "longer region" in changes_nothing("--force", log, store, status=REFUSED)


@pytest.mark.parametrize("heads", [(), (30, BLOCK + 30)], ids=["whole", "damaged"])
def test_discard_needs_no_store(log, store, heads):
    spoil(log, *heads)
    if heads:
        assert "damaged head" in changes_nothing(log, store, status=1)
    assert ("whatever it held" if heads else "dropped 5 commits") in recover("--discard", log)
    assert "is empty" in recover("--discard", log, "/nonexistent")
    assert "is empty" in recover("--force", log, store)
    assert store.read_bytes() == sample("store")


def test_what_is_no_log_is_left_alone(log, store, tmp_path):
    missing, fifo, blank = (tmp_path / name for name in ("missing", "fifo", "blank"))
    os.mkfifo(fifo)
    blank.write_bytes(bytes(4 * M))
    for arguments, status, cause in [
        ([store, log], 1, "neither blank nor a v6blk log"),
        (["--discard", store], 1, "neither blank nor a v6blk log"),
        ([log, log], 1, "both the log and the store"),
        ([log, missing], 1, "No such file"),
        (["--discard", missing], 1, "No such file"),
        ([fifo, store], 1, "regular file or a block device"),
        ([log], 2, "<STORE>"),
        (["--check", "--discard", log, store], 2, "cannot be used with"),
        ([blank, store], 0, "is empty"),
        (["--discard", blank], 0, "is empty"),
    ]:
        assert cause in changes_nothing(*arguments, status=status)
    assert not missing.exists()
    with store.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "in use" in changes_nothing(log, store, status=1)


def unpack(lab, log, store):
    for name, path in ("log", log), ("store", store):
        lab.vm.run(f"cat >{path}", stdin=sample(name))


def test_the_module_replays_version_1(lab):
    unpack(lab, "/tmp/log", "/tmp/store")
    device = lab.add(backing="/tmp/store", offset=OFFSET, log="/tmp/log")
    assert device.tags(0, M) == REPLAYED
    device.remove()
    assert lab.volume("/tmp/store", OFFSET).tags(0, M) == REPLAYED
    assert "is empty" in lab.sh("v6blkctl recover --check /tmp/log /tmp/store")


def test_an_ordinary_user_recovers_where_no_hole_can_be_punched(lab):
    lab.sh("mount --mkdir -t ramfs none /mnt/ram")
    unpack(lab, "/mnt/ram/log", "/mnt/ram/store")
    lab.sh("""
        cd /mnt/ram
        chown 65534 log store
        setpriv --reuid=65534 --regid=65534 --clear-groups v6blkctl recover log store
        """)
    assert stamps.runs(0, lab.vm.run("cat /mnt/ram/store").stdout_bytes[OFFSET:]) == REPLAYED


def assert_in_use(lab, *cases):
    for arguments in cases:
        done = lab.vm.run(f"v6blkctl recover {arguments}", check=False)
        assert done.status == 1 and "in use" in done.stderr, done


def test_disks_are_recovered_unless_they_are_in_use(lab):
    unpack(lab, "/dev/vdb", "/dev/vda")
    device = lab.add(backing="/dev/vda", readonly=1)
    assert_in_use(lab, "/dev/vdb /dev/vda")
    device.remove()
    assert "replayed 5 commits" in lab.sh("v6blkctl recover /dev/vdb /dev/vda")
    assert lab.volume("/dev/vda", OFFSET).tags(0, M) == REPLAYED
    lab.add(backing=lab.file("/tmp/store", M), log="/dev/vdb")
    assert_in_use(lab, "--discard /dev/vdb")


def test_files_in_use_are_refused_by_any_name(lab):
    unpack(lab, "/tmp/old", "/tmp/other")
    lab.add(backing=lab.file("/tmp/store", 2 * M), log=lab.file("/tmp/log", 4 * M))
    lab.sh("ln /tmp/log /tmp/link; modprobe loop; losetup --find /tmp/other")
    assert_in_use(lab, "--discard /tmp/link", "--force /tmp/old /tmp/store", "/tmp/old /tmp/other")
    lab.sh("mv /tmp/log /tmp/moved")
    assert_in_use(lab, "--discard /tmp/moved")
    assert "dropped 5 commits" in lab.sh("v6blkctl recover --discard /tmp/old")
