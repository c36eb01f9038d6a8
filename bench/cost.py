"""Instructions a request, the worker's and the interrupts' included, over brd as the store."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bench import fio, guest, peers, profile, stopwatch
from bench.choice import Choice
from bench.results import Row, Table
from qemu.machine import Machine
from qemu.vm import VM

_STORE = "/dev/ram0"
_STORE_MIB = 512
_HOT_MIB = 8  # under the share of the cache that may be dirty
_CACHE_MIB = 32

_EXACT: fio.Job = {
    "clocksource": "clock_gettime",  # calibrating the TSC takes longer than a job
    "disk_util": 0,
    "gtod_reduce": 1,
    "randrepeat": 1,
}


@dataclass(frozen=True)
class Workload:
    title: str
    job: fio.Job
    requests: int
    hits: bool = False
    request_kib: int = 4
    options: dict[str, object] = field(default_factory=dict)  # if any, it is for v6blk alone

    def jobs(self, device: str) -> list[fio.Job]:
        """One that fills the cache, and then the one to count."""
        common = {**_EXACT, "filename": device}
        fill = {**common, "rw": "read", "bs": "1m"}
        size = {"bs": f"{self.request_kib}k", "io_size": f"{self.requests * self.request_kib}k"}
        counted = {**common, **size, **self.job}
        if not self.hits:
            # The final flush charges a writer for all the write-back that it causes.
            return [
                {**fill, "offset": f"{_STORE_MIB - _CACHE_MIB}m"},
                {**counted, "end_fsync": 1},
            ]
        hot = {"size": f"{_HOT_MIB}m"}
        rw = str(self.job["rw"]).removeprefix("rand")
        return [{**fill, **hot, "rw": rw}, {**counted, **hot}]


ROWS = {
    "read-hit": Workload("random read, hit", {"rw": "randread"}, 8192, hits=True),
    "write-hit": Workload("random write, hit", {"rw": "randwrite"}, 8192, hits=True),
    "seq-read": Workload("sequential read", {"rw": "read"}, 16384),
    "seq-write": Workload("sequential write", {"rw": "write"}, 16384),
    "stream-read": Workload("sequential 1M read", {"rw": "read"}, 128, request_kib=1024),
    "stream-write": Workload("sequential 1M write", {"rw": "write"}, 128, request_kib=1024),
    "read-miss": Workload("random read, miss", {"rw": "randread"}, 8192),
    "write-miss": Workload("random write, miss", {"rw": "randwrite"}, 16384),
    "write-sync": Workload("random write and fdatasync", {"rw": "randwrite", "fdatasync": 1}, 4096),
    "advise": Workload(
        "random read, hit, `advise=1`", {"rw": "randread"}, 8192, hits=True, options={"advise": 1}
    ),
    "advise-256m": Workload(
        "the same, with a 256M cache",
        {"rw": "randread"},
        8192,
        hits=True,
        options={"advise": 1, "cache_size": "256M"},
    ),
}


def _v6blk(vm: VM, workload: Workload) -> peers.Peer:
    options = {"backing": _STORE, "cache_size": f"{_CACHE_MIB}M"} | workload.options
    return peers.v6blk_by_sysfs(vm, options)


SUBJECTS: dict[str, Callable[[VM, Workload], peers.Peer]] = {
    "brd": lambda _vm, _workload: peers.bare(_STORE),
    "dm-linear": lambda vm, _workload: peers.dm_linear(vm, _STORE, _STORE_MIB),
    "v6blk": _v6blk,
}


def _fill_store(vm: VM, *, whole: bool) -> None:
    """brd copies only pages that it has. With the last, its tree is as deep as when it is full."""
    vm.run(f"modprobe brd rd_nr=1 rd_size={_STORE_MIB << 10}")
    write = {**_EXACT, "filename": _STORE, "rw": "write", "bs": "1m"}
    first = {**write, "size": f"{_STORE_MIB if whole else _HOT_MIB}m"}
    fio.run(vm, [first, {**write, "offset": f"{_STORE_MIB - 1}m"}])


def _run(vm: VM, workload: Workload, peer: peers.Peer, under: str = "") -> stopwatch.Span:
    with peer as device:
        *_, report = fio.run(vm, workload.jobs(device), under)
        if (done := fio.requests(report)) != workload.requests:
            raise RuntimeError(f"{workload.title}: {done} requests, not {workload.requests}")
        return stopwatch.last_job(vm)


def measure(choice: Choice, directory: Path) -> list[Table]:
    workloads = choice.rows(ROWS).values()
    rows, profiles = [], []
    with guest.boot(Machine(icount=True, cpus=1, ctl=False, share=directory)) as vm:
        _fill_store(vm, whole=not all(workload.hits for workload in workloads))
        stopwatch.install(vm)
        for workload in workloads:
            row = Row(workload.title, "brd" if workload.hits else "dm-linear")
            for name, subject in choice.subjects(SUBJECTS).items():
                if workload.options and name != "v6blk":
                    continue
                cost = _run(vm, workload, subject(vm, workload)).length / workload.requests
                row.add(name, cost)
                if choice.profile:
                    span = _run(vm, workload, subject(vm, workload), profile.prepare(vm))
                    profiles.append(profile.by_symbol(vm, span, cost, f"{workload.title}: {name}"))
            rows.append(row)
        return [Table("Instructions a request", rows, guest.describe(vm)), *profiles]
