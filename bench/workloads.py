"""Traces, as block numbers. The synthetic ones are for a cache of NBUF buffers."""

import csv
import functools
import itertools
import os
import random
from dataclasses import dataclass
from pathlib import Path

NBUF = 4096
TRACE_SIZES = (4096, 16384, 65536)
_LENGTH = 150_000


def zipf(exponent: float) -> list[int]:
    chance = random.Random(1)
    blocks = list(range(24 * NBUF))
    chance.shuffle(blocks)
    weights = [rank**-exponent for rank in range(1, len(blocks) + 1)]
    return chance.choices(blocks, weights, k=_LENGTH)


def loop() -> list[int]:
    """Over a quarter more than fits."""
    return list(itertools.islice(itertools.cycle(range(NBUF * 5 // 4)), _LENGTH))


def hot_set_and_scans() -> list[int]:
    """Random reads of half the cache, broken by scans of twice the cache."""
    chance, fresh = random.Random(1), itertools.count(NBUF)
    trace: list[int] = []
    while len(trace) < _LENGTH:
        trace += chance.choices(range(NBUF // 2), k=NBUF)
        trace += itertools.islice(fresh, 2 * NBUF)
    return trace


@dataclass
class Trace:
    name: str
    blocks: list[int]
    sizes: tuple[int, ...] = (NBUF,)  # the values of nbuf to try
    path: str | None = None  # the file that it was read from


def traces() -> list[Trace]:
    """The synthetic ones, and the one that V6BLK_TRACE names."""
    found = [
        Trace("Zipf 0.8", zipf(0.8)),
        Trace("Zipf 1.1", zipf(1.1)),
        Trace("loop", loop()),
        Trace("hot set and scans", hot_set_and_scans()),
    ]
    if path := os.environ.get("V6BLK_TRACE"):
        found.append(Trace(Path(path).stem, read_csv(Path(path)), TRACE_SIZES, path))
    return found


def write_csv(path: Path, blocks: list[int]) -> None:
    """As `v6blkctl replay` takes it."""
    path.write_text("op,size,lbn\n" + "".join(f"28,4096,{block * 8}\n" for block in blocks))


def read_csv(path: Path) -> list[int]:
    """The 4 KiB blocks that a trace's requests touch."""
    blocks: list[int] = []
    with path.open(encoding="utf-8-sig") as file:
        for request in csv.DictReader(file):
            start = int(request["lbn"]) * 512
            blocks += range(start // 4096, (start + int(request["size"]) + 4095) // 4096)
    return blocks


def lru_hits(blocks: list[int], nbuf: int) -> int:
    cache = functools.lru_cache(maxsize=nbuf)(int)
    for block in blocks:
        cache(block)
    return cache.cache_info().hits
