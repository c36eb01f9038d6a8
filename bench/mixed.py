"""Readers and writers together on a slow disk, when the writers outrun it."""

import contextlib
import itertools
import os
import re
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import fio, guest, peers
from bench.choice import Choice
from bench.results import Row, Table
from qemu.machine import Disk, Machine
from qemu.vm import VM

_DISK = "/dev/vda"
_IOPS = 150
_SPAN = 1 << 30  # writers have the first such stretch of the disk, and readers the second
_STEADY = 150  # the writes that the disk has taken when a writer counts as steady
_SEEKS = 1000
_LONGEST_AGE = 60  # seconds

_RANDOM_WRITER: fio.Job = {"rw": "randwrite", "bs": "4k", "size": _SPAN}
_SEQUENTIAL_WRITER: fio.Job = {"rw": "write", "bs": "1m", "size": _SPAN}
_READER: fio.Job = {"rw": "randread", "offset": _SPAN, "size": _SPAN, "thinktime": "100ms"}

Figures = dict[str, float | str]  # by the title of a row; a string is a bound


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def _wait_for_disk(vm: VM, kind: str, count: int) -> None:
    """Until it has completed that many more `reads` or `writes`."""
    goal = getattr(vm.requests(0), kind) + count
    if not _wait_until(lambda: getattr(vm.requests(0), kind) >= goal, 120):
        raise RuntimeError(f"the disk does not get its {count} {kind}")


@contextlib.contextmanager
def _steadily(vm: VM, device: str, *jobs: fio.Job) -> Iterator[None]:
    running = fio.Background(vm, [{**job, "filename": device} for job in jobs])
    _wait_for_disk(vm, "writes", _STEADY)
    yield
    vm.throttle(0)
    running.stop()


def _read_during_fsync(vm: VM, device: str) -> Figures:
    reader = fio.Background(vm, [{**_READER, "filename": device, "bs": "4k"}])
    _wait_for_disk(vm, "reads", 1)
    pages = {"direct": 0, "norandommap": 0, "number_ios": 4000, "end_fsync": 1}
    fio.run(vm, [{**_RANDOM_WRITER, "filename": device, **pages}])
    (report,) = reader.stop()
    worst = report["read"]["clat_ns"]["max"] / 1e6
    return {"worst 4K read miss during an fsync of 4,000 scattered pages, ms": worst}


def _read_beside(vm: VM, device: str, size: str, writer: fio.Job, title: str) -> Figures:
    with _steadily(vm, device, writer):
        before = vm.requests(0).reads
        reader = {**_READER, "filename": device, "bs": size, "time_based": 1, "runtime": 4}
        (report,) = fio.run(vm, [reader])
        reads = vm.requests(0).reads - before
    return {
        f"a {size} read beside {title}, mean ms": report["read"]["clat_ns"]["mean"] / 1e6,
        f"disk reads for that {size} read": reads / fio.requests(report),
    }


def _age(vm: VM, device: str) -> Figures:
    """The host watches the image, which costs the disk nothing."""
    title = "until a block written once and re-read beside a random writer is on the disk, s"
    data = os.urandom(4096)
    rereader = {"rw": "read", "bs": "4k", "offset": _SPAN, "size": "4k", "thinktime": "20ms"}
    write = f"dd of={device} bs=4k seek={_SPAN // 4096} iflag=fullblock oflag=direct status=none"
    with _steadily(vm, device, _RANDOM_WRITER, rereader), vm.machine.disks[0].path.open("rb") as f:
        vm.run(write, stdin=data)
        start = time.monotonic()
        if _wait_until(lambda: os.pread(f.fileno(), len(data), _SPAN) == data, _LONGEST_AGE):
            return {title: round(time.monotonic() - start, 1)}
    return {title: f"over {_LONGEST_AGE}"}


def _seek(vm: VM, device: str) -> Figures:
    tracefs = "/sys/kernel/tracing"
    switch = f"{tracefs}/events/block/block_rq_issue/enable"
    with _steadily(vm, device, _RANDOM_WRITER):
        vm.run(f"""
            echo "dev == $(($(stat -c '%Hr << 20 | %Lr' {_DISK})))" >{Path(switch).parent}/filter
            echo mono >{tracefs}/trace_clock
            : >{tracefs}/trace
            echo 1 >{switch}
            """)
        _wait_for_disk(vm, "writes", _SEEKS)
        trace = vm.run(f"echo 0 >{switch}; cat {tracefs}/trace").stdout
    writes = [(int(at), int(n)) for at, n in re.findall(r" W\w* \d+ \(\) (\d+) \+ (\d+)", trace)]
    seeks = (abs(then - (at + n)) for (at, n), (then, _) in itertools.pairwise(writes))
    return {"mean seek under a random writer, of the span": statistics.mean(seeks) * 512 / _SPAN}


def _write_speed(vm: VM, device: str) -> Figures:
    flushed = {"filename": device, "end_fsync": 1}
    scattered, stream = fio.run(
        vm,
        [
            {**_RANDOM_WRITER, **flushed, "number_ios": 1500},
            {**_SEQUENTIAL_WRITER, **flushed, "size": "256m"},
        ],
    )
    return {
        "1,500 random 4K writes and a flush, IOPS": fio.requests(scattered)
        / fio.seconds(scattered),
        "256 sequential 1M writes and a flush, MiB/s": fio.whole_run_mebibytes(stream),
    }


ROWS: dict[str, Callable[[VM, str], Figures]] = {
    "fsync": _read_during_fsync,
    "read-256k": lambda vm, on: _read_beside(vm, on, "256K", _RANDOM_WRITER, "a random writer"),
    "read-1m": lambda vm, on: _read_beside(vm, on, "1M", _SEQUENTIAL_WRITER, "a sequential writer"),
    "age": _age,
    "seek": _seek,
    "write": _write_speed,
}

SUBJECTS: dict[str, Callable[[VM], peers.Peer]] = {
    "disk": lambda _: peers.bare(_DISK),
    "v6blk": lambda vm: peers.v6blk(vm, f"{_DISK} --cache-size 4M"),
    "loop": lambda vm: peers.buffered_loop(vm, _DISK),
}


def measure(choice: Choice, directory: Path) -> list[Table]:
    rows: dict[str, Row] = {}
    # Memory is small so that the page cache under loop fills, as v6blk's cache does.
    machine = Machine(disks=[Disk.create(directory / "disk", 2 * _SPAN)], memory="512M")
    with guest.boot(machine) as vm:
        for case, _, (name, subject) in itertools.product(
            choice.rows(ROWS).values(), range(choice.rounds or 1), choice.subjects(SUBJECTS).items()
        ):
            with subject(vm) as device:
                vm.throttle(0, iops=_IOPS, bps=peers.DISK_BPS)
                figures = case(vm, device)
                vm.throttle(0)
            for title, figure in figures.items():
                row = rows.setdefault(title, Row(title, "disk"))
                if isinstance(figure, str):
                    row.notes[name] = figure
                else:
                    row.add(name, figure)
        return [Table("Mixed loads", list(rows.values()), guest.describe(vm))]
