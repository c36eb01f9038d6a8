"""The policies that were candidates, in libCacheSim, which must be on the PYTHONPATH."""

import os
from pathlib import Path

import libcachesim

from bench import workloads
from bench.policies import TRACE_SIZES
from bench.results import Row, Table

_POLICIES = ("LRU", "S3FIFO", "ARC", "TwoQ", "Sieve", "LIRS")


def hits(policy: str, nbuf: int, blocks: list[int]) -> int:
    cache, request = getattr(libcachesim, policy)(cache_size=nbuf), libcachesim.Request()
    request.obj_size = 1
    total = 0
    for block in blocks:
        request.obj_id = block
        total += cache.get(request)
    return total


def main() -> None:
    runs = [(name, workloads.NBUF, blocks) for name, blocks in workloads.synthetic().items()]
    if trace := os.environ.get("V6BLK_TRACE"):
        blocks = workloads.read_csv(Path(trace))
        runs += [(Path(trace).stem, nbuf, blocks) for nbuf in TRACE_SIZES]
    rows = [
        Row(f"{name}, nbuf={nbuf}", "LRU", {p: [hits(p, nbuf, blocks)] for p in _POLICIES})
        for name, nbuf, blocks in runs
    ]
    print(Table("Simulated hits", rows).markdown())


if __name__ == "__main__":
    main()
