"""The writes of a power cut, which the guest performs and the host derives again.

A device is divided into areas: ranges of a raw device, or files. Each gets a short run of
overlapping writes from one thread. A write's tag is its place in that run, from 1.
"""

import random

from tests.inside.stamps import SECTOR

AREAS = 120
AREA_SECTORS = 203  # so that neighbours on a raw device share a block
AREA_BYTES = AREA_SECTORS * SECTOR
WRITES = 24
THREADS = 2  # they take the areas in turn

PLAIN, FSYNC, FUA = "plain", "fsync", "fua"


def writes(seed, area):
    """Yields (tag, sectors, kind), with sectors counted from the start of area 0."""
    chance = random.Random(seed * AREAS + area)
    end = (area + 1) * AREA_SECTORS
    for tag in range(1, WRITES + 1):
        first = chance.randrange(end - AREA_SECTORS, end)
        count = chance.randint(1, chance.choice([4, 24, 96]))
        kind = chance.choice([PLAIN, PLAIN, PLAIN, FSYNC, FUA])
        yield tag, range(first, min(first + count, end)), kind


def area_file(root, area):
    return f"{root}/area{area}"
