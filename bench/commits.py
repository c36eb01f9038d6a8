"""Databases that sync every commit, and a logger that syncs every second, on ext4."""

import contextlib
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import guest, peers
from bench.choice import Choice
from bench.results import Row, Table
from qemu.machine import Disk, Machine
from qemu.payload import CHECKOUT
from qemu.vm import VM

_IOPS = 100
_STORE_MIB, _LOG_MIB = 384, 256
_SLOW, _SLOW_LOG = "/dev/vda1", "/dev/vda2"
_FAST, _FAST_LOG = "/dev/vdb1", "/dev/vdb2"
_ROUNDS = 3
_SECONDS = 5
_LOGGER_SECONDS, _IDLE_SECONDS = 180, 40


def _logged(log: str, options: str = "") -> Callable[[VM], peers.Peer]:
    return lambda vm: peers.v6blk(vm, f"{_SLOW} --log {log} {options}")


@contextlib.contextmanager
def _brd(vm: VM) -> Iterator[str]:
    with peers.ram_disks(vm, 1, _STORE_MIB) as (disk,):
        yield disk


SUBJECTS: dict[str, Callable[[VM], peers.Peer]] = {
    "disk": lambda _: peers.bare(_SLOW),
    "v6blk": lambda vm: peers.v6blk(vm, _SLOW),
    "slow-log": _logged(_SLOW_LOG),
    "fast-disk": lambda _: peers.bare(_FAST),
    "fast-log": _logged(_FAST_LOG),
    "dm-writecache": lambda vm: peers.dm_writecache(vm, _SLOW, _FAST_LOG, _STORE_MIB),
    "bcache": lambda vm: peers.bcache(vm, _SLOW, _FAST_LOG),
    "brd": _brd,
    "commit_ms": _logged(_SLOW_LOG, "--commit-ms 5000"),
}


@contextlib.contextmanager
def _mounted(vm: VM, peer: peers.Peer, prepare: str = "") -> Iterator[None]:
    """A new filesystem at /mnt. The slow disk is slow only once it is ready."""
    vm.run("for part in /dev/vd[ab][12]; do blkdiscard -qf $part; done")
    with peer as device:
        vm.run(
            f"""
            mkfs.ext4 -qF -b 4096 -N 4096 -E lazy_itable_init=0,nodiscard {device}
            mount -o noatime,no_prefetch_block_bitmaps {device} /mnt
            {prepare}
            sync -f /mnt
            [[ {device} != /dev/v6blk* ]] || v6blkctl flush {device}
            """,
            timeout=600,
        )
        vm.throttle(0, iops=_IOPS)
        yield
        vm.throttle(0)
        vm.run(["umount", "/mnt"], timeout=600)


def _sqlite(vm: VM, peer: peers.Peer) -> float:
    with _mounted(vm, peer):
        return float(vm.run(f"python3 -m bench.sqlite /mnt/notes --seconds {_SECONDS}").stdout)


def _as_postgres(script: str) -> str:
    """The server refuses to be root."""
    done = subprocess.run([CHECKOUT / "scripts/postgres"], stdout=subprocess.PIPE, check=True)
    root = done.stdout.decode().strip()
    return f"""
        export PATH={root}/usr/lib/postgresql/17/bin:$PATH PGHOST=/tmp PGDATABASE=postgres
        export LD_LIBRARY_PATH=$(echo {root}/usr/lib/*-linux-gnu)
        setpriv --reuid nobody --regid nogroup --clear-groups bash -ec '{script}'
        """


_START = "pg_ctl -s -t 600 -l /tmp/postgres.log -o --unix_socket_directories=/tmp start -D"
_STOP = "pg_ctl -s -t 600 stop -D"


def _postgres(vm: VM, peer: peers.Peer) -> float:
    """pgbench's updates from one client, with the server's defaults."""
    if vm.run("test -e /tmp/cluster", check=False).status:
        create = "initdb --no-sync --no-locale --wal-segsize=4 /tmp/cluster"
        fill = f"{create}; {_START} /tmp/cluster; pgbench -qi -I dtGp; {_STOP} /tmp/cluster"
        vm.run(_as_postgres(fill), timeout=900)
    warm = 'psql -c "SELECT sum(aid) FROM pgbench_accounts"'
    start = _as_postgres(f"{_START} /mnt/cluster; {warm}")
    with _mounted(vm, peer, f"cp -a /tmp/cluster /mnt\n{start}"):
        report = vm.run(_as_postgres(f"pgbench -nN -M prepared -T {_SECONDS}"), timeout=600).stdout
        vm.run(_as_postgres(f"{_STOP} /mnt/cluster -m immediate"), timeout=600)
    (rate,) = re.findall(r"tps = ([\d.]+)", report)
    return float(rate)


def _databases(vm: VM, choice: Choice) -> list[Row]:
    rows = []
    subjects = list(choice.subjects(SUBJECTS).items())
    for title, run in choice.rows(_DATABASES).values():
        row = Row(f"{title}, commits a second", "disk")
        for n in range(choice.rounds or _ROUNDS):
            for name, subject in subjects[:: -1 if n % 2 else 1]:
                row.add(name, run(vm, subject(vm)))
        rows.append(row)
    return rows


def _traffic(vm: VM) -> tuple[int, int]:
    """The slow disk's requests so far, its flushes among them, and the KiB written to it."""
    sectors = vm.run(["cat", "/sys/block/vda/stat"]).stdout.split()[6]
    return sum(vm.requests(0)), int(sectors) // 2


def _logger(vm: VM) -> list[Row]:
    """The count ends once everything is on the store, and starts again for the idle time."""
    titles = (
        f"requests in {_LOGGER_SECONDS} s",
        "KiB written",
        f"requests in {_IDLE_SECONDS} s idle",
    )
    requests, written, idle = (Row(title, "disk") for title in titles)
    subjects = {"disk": SUBJECTS["disk"], "commit_ms": _logged(_SLOW_LOG, "--commit-ms 60000")}
    for name, subject in subjects.items():
        with _mounted(vm, subject(vm)):
            before = _traffic(vm)
            line = "date | dd of=/mnt/log oflag=append conv=notrunc,fsync status=none"
            script = f"for _ in {{1..{_LOGGER_SECONDS}}}; do sleep 1 & {line}; wait; done"
            vm.run(script, timeout=_LOGGER_SECONDS + 600)
            vm.run("sync -f /mnt; [[ ! -e /dev/v6blk0 ]] || v6blkctl flush v6blk0")
            after = _traffic(vm)
            time.sleep(_IDLE_SECONDS)
            requests.add(name, after[0] - before[0])
            written.add(name, after[1] - before[1])
            idle.add(name, _traffic(vm)[0] - after[0])
    return [requests, written, idle]


_DATABASES = {"sqlite": ("SQLite", _sqlite), "postgres": ("PostgreSQL", _postgres)}
ROWS = dict.fromkeys([*_DATABASES, "logger"])


def measure(choice: Choice, directory: Path) -> Iterator[Table]:
    size = (_STORE_MIB + _LOG_MIB + 2) << 20
    disks = [Disk.create(directory / name, size) for name in ("slow", "fast")]
    with guest.boot(Machine(disks=disks)) as vm:
        for disk in "/dev/vda", "/dev/vdb":
            vm.run(["sfdisk", "-q", disk], stdin=f",{_STORE_MIB}M\n,{_LOG_MIB}M\n")
        if rows := _databases(vm, choice):
            yield Table("Commits", rows, guest.describe(vm))
        if "logger" in choice.rows(ROWS):
            yield Table("A logger", _logger(vm), guest.describe(vm))
