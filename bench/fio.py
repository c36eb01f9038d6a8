"""Runs fio in the guest."""

import json
import signal
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bench.results import Row
from qemu.process import Process, Result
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
_ENDLESS: Job = {"time_based": 1, "runtime": "1d"}


@dataclass(frozen=True)
class Pace:
    rounds: int
    seconds: float

    def timed(self, **job: object) -> Job:
        """A job that runs for a sample's time. Untimed requests leave more of it to the driver."""
        runtime = f"{self.seconds * 1000:.0f}ms"
        return {"time_based": 1, "runtime": runtime, "gtod_reduce": 1, **job}


def requests(report: Report) -> int:
    return int(report["read"]["total_ios"] + report["write"]["total_ios"])


def seconds(report: Report) -> float:
    """With the final flush."""
    return float(report["job_runtime"]) / 1000


def iops(report: Report) -> float:
    return float(report["read"]["iops"] + report["write"]["iops"])


def mebibytes(report: Report) -> float:
    return float(report["read"]["bw_bytes"] + report["write"]["bw_bytes"]) / (1 << 20)


def whole_run_mebibytes(report: Report) -> float:
    """With the final flush."""
    moved = report["read"]["io_bytes"] + report["write"]["io_bytes"]
    return float(moved / (1 << 20) / seconds(report))


def p99_microseconds(report: Report) -> float:
    return float(report["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000


def _start(vm: VM, jobs: Iterable[Job], order: str, under: str = "") -> Process:
    text = ""
    for number, job in enumerate(jobs):
        text += f"[job{number}]\n{order}\n"
        text += "".join(f"{name}={value}\n" for name, value in {**_COMMON, **job}.items())
    process = vm.start(f"cd /tmp; exec {under} fio --output-format=json -")
    process.write(text.encode())
    process.close_stdin()
    return process


def _reports(done: Result) -> list[Report]:
    return list(json.loads(done.stdout[done.stdout.index("{") :])["jobs"])


def run(vm: VM, jobs: Iterable[Job], under: str = "") -> list[Report]:
    """One job after another, in one process: fio is slow to start. `under` wraps its command."""
    return _reports(_start(vm, jobs, "stonewall", under).wait(900))


def together(vm: VM, first: Job, *others: Job) -> list[Report]:
    """Side by side, until the first has ended."""
    jobs = [{**first, "exitall": 1, "exit_what": "all"}, *({**job, **_ENDLESS} for job in others)]
    return _reports(_start(vm, jobs, "new_group").wait(900))


class Background:
    """Jobs that run side by side until they are stopped."""

    def __init__(self, vm: VM, jobs: Iterable[Job], under: str = "") -> None:
        self._process = _start(vm, ({**job, **_ENDLESS} for job in jobs), "new_group", under)

    def stop(self) -> list[Report]:
        if not self._process.running:
            raise RuntimeError(f"fio ended by itself: {self._process.wait(check=False).stderr}")
        self._process.kill(signal.SIGINT)
        reports = _reports(self._process.wait(900, check=False))
        if errors := [report["error"] for report in reports if report["error"]]:
            raise RuntimeError(f"fio's jobs failed with errnos {errors}")
        return reports


def interleave(vm: VM, pace: Pace, row: Row, jobs: Mapping[str, Job], reading: Reading) -> Row:
    """Fill `row` with every subject's job, in turns that alternate in direction."""
    order: Sequence[str] = list(jobs)
    turns = [subject for n in range(pace.rounds) for subject in order[:: -1 if n % 2 else 1]]
    for subject, report in zip(turns, run(vm, map(jobs.__getitem__, turns)), strict=True):
        row.add(subject, reading(report))
    return row
