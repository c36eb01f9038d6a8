"""Hits under each policy, and the error of `advise`, from traces replayed in the module."""

import json
import os
from pathlib import Path

from bench import fio, peers, workloads
from bench.results import Row, Table
from qemu.vm import VM

TRACE_SIZES = (4096, 16384, 65536)


def _replay(vm: VM, trace: str, nbuf: int, policy: str) -> tuple[int, list[tuple[int, float]]]:
    """The hits, and the estimated hit ratio at other sizes."""
    options = f"--size 1T --nbuf {nbuf} --policy {policy} --readahead 0 --advise on"
    with peers.v6blk(vm, options) as device:
        vm.run(f"v6blkctl flush --drop {device}; echo 1 >{peers.sysfs(device)}/reset_stats")
        replayed = vm.run(["v6blkctl", "replay", "--json", device, trace], timeout=900)
        curve = json.loads(vm.run(["v6blkctl", "advise", "--json", device]).stdout)
    points = [(point["nbuf"], point["hit_ratio"]) for point in curve["points"]]
    return json.loads(replayed.stdout)["read_hits"], points


def measure(vm: VM, _: fio.Pace) -> Table:
    """One submitter sees an exact order, so one round is enough."""
    assert vm.machine.share
    runs: list[tuple[str, str, int, list[int]]] = []
    for name, blocks in workloads.synthetic().items():
        file = f"{len(runs)}.csv"
        workloads.write_csv(vm.machine.share / file, blocks)
        runs.append((name, f"/share/{file}", workloads.NBUF, blocks))
    if trace := os.environ.get("V6BLK_TRACE"):
        blocks = workloads.read_csv(Path(trace))
        runs += [(Path(trace).stem, trace, nbuf, blocks) for nbuf in TRACE_SIZES]

    rows = []
    for name, path, nbuf, blocks in runs:
        row = Row(f"{name}, nbuf={nbuf}", "lru")
        for policy in "lru", "lirs":
            hits, points = _replay(vm, path, nbuf, policy)
            row.add(policy, hits)
        errors = (abs(ratio - workloads.lru_hits(blocks, n) / len(blocks)) for n, ratio in points)
        row.notes["advise's worst error, points"] = f"{100 * max(errors):.1f}"
        rows.append(row)
    return Table("Replacement", rows)
