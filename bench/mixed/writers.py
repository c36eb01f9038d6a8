"""How fast, how soon and in what order writes reach the disk."""

import itertools
import os
import re
import statistics
import time
from pathlib import Path

from bench import fio
from bench.mixed.load import (
    DISK,
    RANDOM_WRITER,
    READER,
    SEQUENTIAL_WRITER,
    SPAN,
    Figures,
    steadily,
    wait_for_disk,
    wait_until,
)
from qemu.vm import VM

_SEEKS = 1000
_PAGES = 4000
_LONGEST_AGE = 60  # seconds


def age(vm: VM, device: str) -> Figures:
    """The host watches the image, which costs the disk nothing."""
    title = "until a block written once and re-read beside a random writer is on the disk, s"
    data = os.urandom(4096)
    rereader = {"rw": "read", "bs": "4k", "offset": SPAN, "size": "4k", "thinktime": "20ms"}
    write = f"dd of={device} bs=4k seek={SPAN // 4096} iflag=fullblock oflag=direct status=none"
    with steadily(vm, device, RANDOM_WRITER, rereader), vm.machine.disks[0].path.open("rb") as f:
        vm.run(write, stdin=data)
        start = time.monotonic()
        if wait_until(lambda: os.pread(f.fileno(), len(data), SPAN) == data, _LONGEST_AGE):
            return {title: round(time.monotonic() - start, 1)}
    return {title: f"over {_LONGEST_AGE}"}


def seek(vm: VM, device: str) -> Figures:
    tracefs = "/sys/kernel/tracing"
    switch = f"{tracefs}/events/block/block_rq_issue/enable"
    with steadily(vm, device, RANDOM_WRITER):
        vm.run(f"""
            echo "dev == $(($(stat -c '%Hr << 20 | %Lr' {DISK})))" >{Path(switch).parent}/filter
            echo mono >{tracefs}/trace_clock
            : >{tracefs}/trace
            echo 1 >{switch}
            """)
        wait_for_disk(vm, "writes", _SEEKS)
        trace = vm.run(f"echo 0 >{switch}; cat {tracefs}/trace").stdout
    writes = [(int(at), int(n)) for at, n in re.findall(r" W\w* \d+ \(\) (\d+) \+ (\d+)", trace)]
    seeks = (abs(then - (at + n)) for (at, n), (then, _) in itertools.pairwise(writes))
    return {"mean seek under a random writer, of the span": statistics.mean(seeks) * 512 / SPAN}


def write_speed(vm: VM, device: str) -> Figures:
    flushed = {"filename": device, "end_fsync": 1}
    scattered, stream = fio.run(
        vm,
        [
            {**RANDOM_WRITER, **flushed, "number_ios": 1500},
            {**SEQUENTIAL_WRITER, **flushed, "size": "256m"},
        ],
    )
    return {
        "1,500 random 4K writes and a flush, IOPS": fio.requests(scattered)
        / fio.seconds(scattered),
        "256 sequential 1M writes and a flush, MiB/s": fio.whole_run_mebibytes(stream),
    }


def during_page_write_back(vm: VM, device: str) -> Figures:
    """fio writes the pages back, with no flush, only if it has one more write to make."""
    write_back = {
        **RANDOM_WRITER,
        "filename": device,
        "direct": 0,
        "norandommap": 0,
        "number_ios": _PAGES + 1,
        "sync_file_range": f"write,wait_after:{_PAGES}",
    }
    direct = {**RANDOM_WRITER, "filename": device, "offset": SPAN, "thinktime": "200ms"}
    _, report = fio.together(vm, write_back, direct)
    worst = report["write"]["clat_ns"]["max"] / 1e6
    return {"worst direct 4K write while 4,000 scattered pages are written back, ms": worst}


def beside_rare_reader(vm: VM, device: str) -> Figures:
    deep = {"ioengine": "libaio", "iodepth": 32, "time_based": 1, "ramp_time": 2, "runtime": 4}
    report, _ = fio.together(
        vm,
        {**RANDOM_WRITER, "filename": device, **deep},
        {**READER, "filename": device, "bs": "4k", "thinktime": "500ms"},
    )
    return {"4K writes on a parallel store beside 2 reads a second, IOPS": fio.iops(report)}
