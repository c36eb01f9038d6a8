"""What `v6blkctl suggest` predicts from a recording, beside what its suggestions then achieve."""

import json
import signal
import statistics
from pathlib import Path
from typing import Any

from bench import guest, peers, programs
from bench.choice import Choice
from bench.programs import Program
from bench.results import Row, Table
from qemu.machine import Disk, Machine
from qemu.vm import VM

_IOPS = 50
_BPS = 2_000_000
_STORE_MIB, _LOG_MIB = 512, 256
_STORE = "/dev/vda1"
_LOGS = {"none": "", "same": "/dev/vda2", "fast": "/dev/vdb"}
_BOUND = 0.15

Setting = dict[str, Any]  # one of suggest's JSON objects for a cache

ROWS = {name: programs.ROWS[name] for name in ("sqlite", "database", "unpack")}
SUBJECTS = dict.fromkeys(_LOGS)  # by where the log is


def _suggest(vm: VM, program: Program) -> list[Setting]:
    """The suggestions, and the best cache with no log even if that is not among them."""
    with programs.mounted(vm, program, _STORE, peers.bare(_STORE)):
        recorder = vm.start(f"exec v6blkctl record {_STORE} -o /tmp/trace 2>&1")
        next(line for line in recorder.lines() if "Ctrl-C" in line)
        vm.throttle(0, iops=_IOPS, bps=_BPS)
        program.run(vm)
        recorder.kill(signal.SIGINT)
        recorder.wait()
    report = json.loads(vm.run("v6blkctl suggest --json /tmp/trace", timeout=600).stdout)
    settings: list[Setting] = report["suggestions"]
    if all(setting["log"] != "none" for setting in settings):
        plain = [setting for setting in report["tried"] if setting["log"] == "none"]
        best = min(plain, key=lambda setting: setting["waiting_seconds"])
        settings.append({**best, "rejected": True})
    return settings


def _seconds(vm: VM, program: Program, peer: peers.Peer) -> float:
    """Until the slow disk has everything, as `suggest` counts."""
    with programs.mounted(vm, program, _STORE, peer) as device:
        flush = f"v6blkctl flush {device}" if device != _STORE else ""
        vm.run(flush or "true")
        vm.throttle(0, iops=_IOPS, bps=_BPS)
        return program.run(vm) + (programs.seconds_of(vm, flush) if flush else 0)


def _arguments(setting: Setting) -> str:
    """Those of its `create` line, for this guest's disks."""
    line: str = setting["create"].removeprefix("v6blkctl create ")
    return line.replace("DISK", _STORE).replace("LOG", _LOGS[setting["log"]])


def _row(name: str, setting: Setting, shares: list[float]) -> Row:
    options = setting["create"].partition("DISK ")[2].replace("LOG", setting["log"])
    row = Row(f"{name}: {options}{' (not suggested)' if 'rejected' in setting else ''}")
    predicted, measured = setting["elapsed_of_bare"], statistics.median(shares)
    row.samples = {"predicted": [predicted], "measured": shares}
    row.notes = {
        "predicted": f"{predicted:.2f}",
        "measured": f"{measured:.2f}",
        f"within {_BOUND}": "yes" if abs(predicted - measured) <= _BOUND else "**MISS**",
    }
    return row


def _compare(vm: VM, name: str, program: Program, choice: Choice) -> list[Row]:
    suggested = _suggest(vm, program)
    settings = [setting for setting in suggested if setting["log"] in choice.subjects(SUBJECTS)]
    shares: list[list[float]] = [[] for _ in settings]
    for _ in range(choice.rounds or 1):
        bare = _seconds(vm, program, peers.bare(_STORE))
        for setting, samples in zip(settings, shares, strict=True):
            vm.run(f"blkdiscard -qf {_LOGS['same']}; blkdiscard -qf {_LOGS['fast']}")
            samples.append(_seconds(vm, program, peers.v6blk(vm, _arguments(setting))) / bare)
    return [_row(name, *pair) for pair in zip(settings, shares, strict=True)]


def measure(choice: Choice, directory: Path) -> list[Table]:
    disks = [
        Disk.create(directory / "slow", (_STORE_MIB + _LOG_MIB + 2) << 20),
        Disk.create(directory / "fast", _LOG_MIB << 20),
    ]
    rows = []
    with guest.boot(Machine(disks=disks, share=directory)) as vm:
        vm.run(["sfdisk", "-q", "/dev/vda"], stdin=f",{_STORE_MIB}M\n,{_LOG_MIB}M\n")
        programs.pack_tree(vm, directory)
        for name, program in choice.rows(ROWS).items():
            rows += _compare(vm, name, program, choice)
        return [Table("Suggestions, as shares of the bare disk's time", rows, guest.describe(vm))]
