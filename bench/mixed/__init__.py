"""Loads that compete for a slow store, each beside the same on the bare store."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench import guest, peers
from bench.choice import Choice
from bench.mixed import flushes, readers, stores, weights, writers
from bench.mixed.load import RANDOM_WRITER, SEQUENTIAL_WRITER, SPAN, Figures
from bench.results import Row, Table
from qemu.machine import Disk, Machine
from qemu.vm import VM


@dataclass(frozen=True)
class Case:
    """A load, and what it runs on."""

    load: Callable[[VM, str], Figures]
    store: Callable[[VM], peers.Peer] = stores.disk
    cache_size: str = "4M"
    # The disk's limits, of which 0 is none.
    iops: int = 150
    bps: int = peers.DISK_BPS


ROWS = {
    "fsync": Case(readers.read_during_fsync),
    "read-256k": Case(
        lambda vm, on: readers.read_beside(vm, on, "256K", RANDOM_WRITER, "a random writer")
    ),
    "read-1m": Case(
        lambda vm, on: readers.read_beside(vm, on, "1M", SEQUENTIAL_WRITER, "a sequential writer")
    ),
    "age": Case(writers.age),
    "seek": Case(writers.seek),
    "write": Case(writers.write_speed),
    "commit-ext4": Case(flushes.on_ext4, cache_size="32M", iops=500),
    "commit-stream": Case(flushes.beside_stream, cache_size="128M", iops=500, bps=10_000_000),
    "commit-threads": Case(flushes.from_many_threads, stores.uneven, cache_size="32M"),
    "write-direct": Case(writers.during_page_write_back, iops=500),
    "write-parallel": Case(writers.beside_rare_reader, stores.parallel),
    "read-dense": Case(readers.dense, stores.null, cache_size="32M"),
    "io-cost": Case(weights.favoured_reader, stores.weighted, cache_size="32M", iops=0, bps=0),
}

SUBJECTS: dict[str, Callable[[VM, str, Case], peers.Peer]] = {
    "disk": lambda _vm, store, _case: peers.bare(store),
    "v6blk": lambda vm, store, case: peers.v6blk(vm, f"{store} --cache-size {case.cache_size}"),
    "loop": lambda vm, store, _case: peers.buffered_loop(vm, store),
}


def measure(choice: Choice, directory: Path) -> list[Table]:
    rows: dict[str, Row] = {}
    # Memory is small so that the page cache under loop fills, as v6blk's cache does.
    machine = Machine(disks=[Disk.create(directory / "disk", 2 * SPAN)], memory="512M")
    with guest.boot(machine) as vm:
        for case, _, (name, subject) in itertools.product(
            choice.rows(ROWS).values(), range(choice.rounds or 1), choice.subjects(SUBJECTS).items()
        ):
            with case.store(vm) as store, subject(vm, store, case) as device:
                vm.throttle(0, iops=case.iops, bps=case.bps)
                figures = case.load(vm, device)
                vm.throttle(0)
            for title, figure in figures.items():
                row = rows.setdefault(title, Row(title, "disk"))
                if isinstance(figure, str):
                    row.notes[name] = figure
                else:
                    row.add(name, figure)
        return [Table("Mixed loads", list(rows.values()), guest.describe(vm))]
