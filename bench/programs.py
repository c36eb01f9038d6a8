"""Real work on ext4, on a disk so slow that the emulated CPU is not the limit."""

import contextlib
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from bench import fio, guest, peers
from bench.choice import Choice
from bench.results import Row, Table
from qemu.machine import Disk, Machine
from qemu.vm import VM

_DISK = "/dev/vda"
_IOPS = 150
_BPS = 4_000_000
_ROUNDS = 3
_UNPACK = "tar -xf /tmp/tree.tar -C /mnt"


@dataclass(frozen=True)
class Program:
    title: str
    run: Callable[[VM], float]  # returns its seconds
    prepare: str = ""  # a script that fills /mnt beforehand


def seconds_of(vm: VM, script: str) -> float:
    start = time.monotonic()
    vm.run(script, timeout=600)
    return time.monotonic() - start


def _commit(vm: VM) -> float:
    return float(vm.run("python3 -m bench.sqlite /mnt/notes 60", timeout=600).stdout)


def _database_mix(vm: VM) -> float:
    job = {
        "filename": "/mnt/table",
        "rw": "randrw",
        "rwmixread": 70,
        "bs": "8k",
        "random_distribution": "zipf:1.1",
        "randrepeat": 1,
        "number_ios": 1500,
        "fdatasync": 32,
        "end_fsync": 1,
    }
    return fio.seconds(fio.run(vm, [job])[0])


ROWS = {
    "unpack": Program(
        "unpack a tree and sync", lambda vm: seconds_of(vm, f"{_UNPACK}; sync -f /mnt")
    ),
    "read": Program(
        "read it cold", lambda vm: seconds_of(vm, "tar -cf /dev/zero -C /mnt ."), prepare=_UNPACK
    ),
    "sqlite": Program("60 SQLite commits", _commit),
    "database": Program(
        "a skewed direct-I/O database mix",
        _database_mix,
        prepare="dd if=/dev/zero of=/mnt/table bs=1M count=128 oflag=direct status=none",
    ),
}

SUBJECTS: dict[str, Callable[[VM], peers.Peer]] = {
    "disk": lambda _: peers.bare(_DISK),
    "v6blk": lambda vm: peers.v6blk(vm, _DISK),
}


def pack_tree(vm: VM, directory: Path) -> None:
    """The sources of Python's library."""
    library = sysconfig.get_path("stdlib")
    skipped = [f"--exclude={name}" for name in ("__pycache__", "config-*", "lib-dynload")]
    pack = ["tar", "--sort=name", *skipped, "-cf", str(directory / "tree.tar"), "-C", library, "."]
    subprocess.run(pack, check=True)
    vm.run("cp /share/tree.tar /tmp; tar -tf /tmp/tree.tar >/dev/null")


@contextlib.contextmanager
def mounted(vm: VM, program: Program, disk: str, peer: peers.Peer) -> Iterator[str]:
    """A new filesystem on `disk`, mounted through `peer` with cold caches. Gives the device."""
    seed = "00000000-0000-0000-0000-000000000001"  # it decides where directories go
    vm.run(f"mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,hash_seed={seed} {disk}")
    if program.prepare:
        vm.run(f"mount {disk} /mnt; {program.prepare}; umount /mnt")
    with peer as device:
        vm.run(f"mount -o noatime,no_prefetch_block_bitmaps {device} /mnt; sync -f /mnt")
        yield device
        vm.throttle(0)
        vm.run(["umount", "/mnt"])


def _run(vm: VM, program: Program, peer: peers.Peer) -> tuple[float, int]:
    """Seconds and disk requests."""
    with mounted(vm, program, _DISK, peer):
        vm.throttle(0, iops=_IOPS, bps=_BPS)
        before = sum(vm.requests(0))
        return program.run(vm), sum(vm.requests(0)) - before


def measure(choice: Choice, directory: Path) -> list[Table]:
    rows = []
    subjects = list(choice.subjects(SUBJECTS).items())
    disk = Disk.create(directory / "disk", 512 << 20)
    with guest.boot(Machine(disks=[disk], share=directory)) as vm:
        pack_tree(vm, directory)
        for program in choice.rows(ROWS).values():
            times, trips = Row(f"{program.title}, s", "disk"), Row("its disk requests", "disk")
            for n in range(choice.rounds or _ROUNDS):
                for name, subject in subjects[:: -1 if n % 2 else 1]:
                    seconds, requests = _run(vm, program, subject(vm))
                    times.add(name, seconds)
                    trips.add(name, requests)
            rows += [times, trips]
        return [Table("Programs", rows, guest.describe(vm))]
