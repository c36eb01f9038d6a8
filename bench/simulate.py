"""The policies that were candidates, in libCacheSim, which must be on the PYTHONPATH."""

import libcachesim

from bench import workloads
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
    rows = [
        Row(f"{trace.name}, nbuf={n}", "LRU", {p: [hits(p, n, trace.blocks)] for p in _POLICIES})
        for trace in workloads.traces()
        for n in trace.sizes
    ]
    print(Table("Simulated hits", rows).markdown())


if __name__ == "__main__":
    main()
