"""Hits and backing reads under each policy, and the error of `advise`, in the module."""

import functools
import json
from collections.abc import Iterator

from bench import fio, peers, workloads
from bench.results import Row, Table
from qemu.vm import VM


def _replay(vm: VM, device: str, path: str) -> tuple[int, int]:
    """The hits and the backing reads, from a cold start."""
    vm.run(f"v6blkctl flush --drop {device}; echo 1 >{peers.sysfs(device)}/reset_stats")
    vm.run(["v6blkctl", "replay", device, path], timeout=900)
    stats = json.loads(vm.run(["v6blkctl", "stats", "--json", device]).stdout)
    return int(stats["read_hits"]), int(stats["backing_reads"])


def _rows(vm: VM, trace: workloads.Trace) -> Iterator[Row]:
    assert vm.machine.share
    path = trace.path or f"/share/{trace.name}.csv"
    if not trace.path:
        workloads.write_csv(vm.machine.share / f"{trace.name}.csv", trace.blocks)

    @functools.cache
    def true_ratio(nbuf: int) -> float:
        return workloads.lru_hits(trace.blocks, nbuf) / len(trace.blocks)

    for nbuf in trace.sizes:
        hits = Row(f"{trace.name}, nbuf={nbuf}: hits", "lru")
        reads = Row("backing reads", "lru")
        for policy in "lru", "lirs", "s3fifo":
            options = f"--size 1T --nbuf {nbuf} --readahead 0 --policy {policy}"
            with peers.v6blk(vm, f"{options} --advise {int(policy == 'lru')}") as device:
                for row, count in zip((hits, reads), _replay(vm, device, path), strict=True):
                    row.add(policy, count)
                if policy == "lru":
                    curve = json.loads(vm.run(["v6blkctl", "advise", "--json", device]).stdout)
        error = max(abs(at["hit_ratio"] - true_ratio(at["nbuf"])) for at in curve["points"])
        hits.notes["advise's worst error, points"] = f"{100 * error:.1f}"
        yield from (hits, reads)


def measure(vm: VM, _: fio.Pace) -> Table:
    """One submitter sees an exact order, so one round is enough."""
    return Table("Replacement", [row for trace in workloads.traces() for row in _rows(vm, trace)])
