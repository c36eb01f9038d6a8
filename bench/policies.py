"""Hits under each policy, and the error of `advise`, from traces replayed in the module."""

import functools
import json
from collections.abc import Iterator

from bench import fio, peers, workloads
from bench.results import Row, Table
from qemu.vm import VM


def _replay(vm: VM, device: str, path: str) -> int:
    """The hits, from a cold start."""
    vm.run(f"v6blkctl flush --drop {device}; echo 1 >{peers.sysfs(device)}/reset_stats")
    replayed = vm.run(["v6blkctl", "replay", "--json", device, path], timeout=900)
    return int(json.loads(replayed.stdout)["read_hits"])


def _rows(vm: VM, trace: workloads.Trace) -> Iterator[Row]:
    assert vm.machine.share
    path = trace.path or f"/share/{trace.name}.csv"
    if not trace.path:
        workloads.write_csv(vm.machine.share / f"{trace.name}.csv", trace.blocks)

    @functools.cache
    def true_ratio(nbuf: int) -> float:
        return workloads.lru_hits(trace.blocks, nbuf) / len(trace.blocks)

    for nbuf in trace.sizes:
        row = Row(f"{trace.name}, nbuf={nbuf}", "lru")
        options = f"--size 1T --nbuf {nbuf} --readahead 0"
        with peers.v6blk(vm, f"{options} --advise on") as device:
            row.add("lru", _replay(vm, device, path))
            curve = json.loads(vm.run(["v6blkctl", "advise", "--json", device]).stdout)
        with peers.v6blk(vm, f"{options} --policy lirs") as device:
            row.add("lirs", _replay(vm, device, path))
        error = max(abs(at["hit_ratio"] - true_ratio(at["nbuf"])) for at in curve["points"])
        row.notes["advise's worst error, points"] = f"{100 * error:.1f}"
        yield row


def measure(vm: VM, _: fio.Pace) -> Table:
    """One submitter sees an exact order, so one round is enough."""
    return Table("Replacement", [row for trace in workloads.traces() for row in _rows(vm, trace)])
