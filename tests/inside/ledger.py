"""Random changes to a device, and what its store may hold after each flush that succeeds."""

import errno
import random

from tests.inside import stamps
from tests.inside.blocks import Direct

ANYTHING = None


class Ledger:
    """For each sector, the tags that it may have now, and those that a crash may leave."""

    def __init__(self, size, tag):
        self.current = [{tag}] * (size // stamps.SECTOR)
        self.stored = list(self.current)
        self.last_tag = tag + 1

    def record(self, offset, length, tag, succeeded):
        for n in range(offset // stamps.SECTOR, (offset + length) // stamps.SECTOR):
            self.current[n] = {tag} if succeeded else self.current[n] | {tag}
            self.stored[n] = self.stored[n] | {tag}

    def flushed(self):
        self.stored = list(self.current)

    def wrong_sectors(self, runs):
        """Those of an image, given as `stamps.runs`, that hold what they may not."""
        found = [tag for tag, length in runs for _ in range(length // stamps.SECTOR)]
        pairs = enumerate(zip(found, self.stored, strict=True))
        return [(n, tag, may) for n, (tag, may) in pairs if not {tag, ANYTHING} & may]


def choose(seed, ledger, operations, sector_size, count):
    """Changes, as (operation, offset, length, tag). Only a `write` is of whole blocks."""
    rng, size = random.Random(seed), len(ledger.current) * stamps.SECTOR
    changes = []
    for _ in range(count):
        operation = rng.choice(operations)
        unit = 4096 if operation == "write" else sector_size
        length = unit * rng.choice([1, 1, 3, 8, 21])
        # Half of them are close together, to meet in the same blocks.
        offset = rng.randrange(0, rng.choice([size // 16, size]) - length + 1, unit)
        ledger.last_tag += 1
        tag = {"zero": 0, "discard": ANYTHING}.get(operation, ledger.last_tag)
        changes.append((operation, offset, length, tag))
    return changes


def make(device: Direct, changes):
    """Returns each one's errno, or 0."""
    errors = []
    for operation, offset, length, tag in changes:
        try:
            if operation in ("zero", "discard"):
                getattr(device, operation)(offset, length)
            else:
                device.write(offset, length, tag)
            errors.append(0)
        except OSError as error:
            lacking = operation == "discard" and error.errno == errno.EOPNOTSUPP
            errors.append(0 if lacking else error.errno)
    return errors
