"""Runs fio in the guest."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bench.results import Row
from qemu.vm import VM

Job = Mapping[str, object]
Report = dict[str, Any]
Reading = Callable[[Report], float]

_COMMON: Job = {
    "direct": 1,
    "group_reporting": 1,
    "invalidate": 0,
    "ioengine": "psync",
    "norandommap": 1,
    "randrepeat": 0,
    "thread": 1,
}


@dataclass(frozen=True)
class Pace:
    rounds: int
    seconds: float

    def timed(self, **job: object) -> Job:
        """A job that runs for a sample's time. Untimed requests leave more of it to the driver."""
        runtime = f"{self.seconds * 1000:.0f}ms"
        return {"time_based": 1, "runtime": runtime, "gtod_reduce": 1, **job}


def iops(report: Report) -> float:
    return float(report["read"]["iops"] + report["write"]["iops"])


def mebibytes(report: Report) -> float:
    return float(report["read"]["bw_bytes"] + report["write"]["bw_bytes"]) / (1 << 20)


def p99_microseconds(report: Report) -> float:
    return float(report["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000


def run(vm: VM, jobs: Iterable[Job]) -> list[Report]:
    """One job after another, in one process: fio is slow to start."""
    text = ""
    for number, job in enumerate(jobs):
        text += f"[job{number}]\nstonewall\n"
        text += "".join(f"{name}={value}\n" for name, value in {**_COMMON, **job}.items())
    done = vm.run("cd /tmp; fio --output-format=json -", stdin=text, timeout=900)
    return list(json.loads(done.stdout[done.stdout.index("{") :])["jobs"])


def interleave(vm: VM, pace: Pace, row: Row, jobs: Mapping[str, Job], reading: Reading) -> Row:
    """Fill `row` with every subject's job, in turns that alternate in direction."""
    order: Sequence[str] = list(jobs)
    turns = [subject for n in range(pace.rounds) for subject in order[:: -1 if n % 2 else 1]]
    for subject, report in zip(turns, run(vm, map(jobs.__getitem__, turns)), strict=True):
        row.add(subject, reading(report))
    return row
