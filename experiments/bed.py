"""The test bed: ext4 on v6blk on a slow disk."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bench import fio, peers
from qemu.vm import VM

Rows = list[dict[str, Any]]

DEVICE = "/dev/v6blk0"
SMALL_FILE, SMALL_MIB = "/mnt/small", 16
LARGE_FILE, LARGE_MIB = "/mnt/large", 96


def series(rows: Rows, key: str) -> dict[str, Rows]:
    """The rows, by their value in one column."""
    return {value: [r for r in rows if r[key] == value] for value in (r[key] for r in rows)}


def column(rows: Rows, key: str) -> list[Any]:
    return [row[key] for row in rows]


@dataclass(frozen=True)
class Bed:
    """The workloads use direct I/O, or Linux's page cache would answer before v6blk is asked."""

    vm: VM
    options: str  # the user's, for `v6blkctl create`

    def prepare(self) -> None:
        self.vm.run(f"""
            insmod $V6BLK_KO nr_devices=0
            mkdir /tmp/files
            yes | head -c {SMALL_MIB}M >/tmp/files/small || true
            yes | head -c {LARGE_MIB}M >/tmp/files/large || true
            mkfs.ext4 -q -b 4096 -N 64 -E lazy_itable_init=0 -d /tmp/files /dev/vda
            """)

    @contextlib.contextmanager
    def mounted(self, settings: str, mount: str = "noatime,lazytime") -> Iterator[None]:
        """The filesystem, behind an empty cache with its counters at zero."""
        with peers.v6blk(self.vm, f"/dev/vda {self.options}"):
            self.vm.run(f"""
                v6blkctl set {DEVICE} {settings}
                mount -o {mount} {DEVICE} /mnt
                stat {SMALL_FILE} {LARGE_FILE}
                v6blkctl flush --drop {DEVICE}
                v6blkctl stats --reset {DEVICE}
                """)
            yield
            self.vm.run(["umount", "/mnt"])

    def run(self, **job: object) -> fio.Report:
        return fio.run(self.vm, [{"bs": "4k", **job}])[0]

    def stats(self, *, reset: bool = False) -> dict[str, Any]:
        command = ["v6blkctl", "stats", "--json", *["--reset"] * reset, DEVICE]
        return dict(json.loads(self.vm.run(command).stdout))
