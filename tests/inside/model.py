"""Threads that do random I/O and compare every read with a plain copy in memory.

Unlike fio, they overwrite, zero and discard what they have written, so that stale data shows, and
they run for just as long as a test needs.
"""

import random
import threading
import zlib

from tests.inside import stamps
from tests.inside.blocks import Direct

_running = {}


class Worker(threading.Thread):
    """Owns the sectors from `start` to `end`, which share blocks with the neighbours'."""

    def __init__(self, path, copy, start, end, unit, discard):
        super().__init__()
        self.path, self.copy, self.extent, self.unit = path, copy, (start, end), unit
        self.random = random.Random(start)
        self.actions = 6 * [self.check] + 6 * [self.write] + [self.zero, self.stream, self.flush]
        self.actions += [self.discard] * discard
        self.steps = 0
        self.stopping = False
        self.error = None

    def run(self):
        try:
            with Direct(self.path) as self.device:
                while not self.stopping:
                    self.random.choice(self.actions)(*self.pick())
                    self.steps += 1
        except Exception as error:
            self.error = error

    def pick(self):
        start, end = self.extent
        offset = self.random.randrange(start, end, self.unit)
        units = self.random.randint(1, self.random.choice([2, 16, 128]))
        return offset, min(units * self.unit, end - offset)

    def check(self, offset, length):
        found, expected = self.device.pread(offset, length), self.copy[offset : offset + length]
        assert found == expected, (
            f"step {self.steps} read {stamps.runs(offset, found)} at {offset}, "
            f"not {stamps.runs(offset, expected)}"
        )

    def write(self, offset, length):
        data = stamps.stamp(offset, length, self.steps + 1)
        self.device.pwrite(offset, data)
        self.copy[offset : offset + length] = data

    def zero(self, offset, length):
        self.device.zero(offset, length)
        self.copy[offset : offset + length] = bytes(length)

    def discard(self, offset, length):
        """A store may keep what is discarded, so the range is written afresh."""
        self.device.discard(offset, length)
        self.write(offset, length)

    def stream(self, offset, _):
        """Sequential requests, to bring in read-ahead and bypass."""
        action = self.random.choice([self.check, self.write])
        for start in range(offset, self.extent[1] - 8192, 8192)[:8]:
            action(start, 8192)

    def flush(self, *_):
        self.device.fsync()


def start(path, size, workers, unit, discard):
    with Direct(path) as device:
        copy = bytearray(device.pread(0, size))
    share = (size // unit // workers - 1) * unit
    threads = [
        Worker(path, copy, n * share, (n + 1) * share, unit, discard) for n in range(workers)
    ]
    _running[path] = copy, threads
    for thread in threads:
        thread.start()


def progress(path):
    """How many steps the slowest worker has taken. Raises what any worker met."""
    _, threads = _running[path]
    for thread in threads:
        if thread.error:
            raise thread.error
    return min(thread.steps for thread in threads)


def stop(path):
    """Returns what `Direct.checksums` should now find."""
    copy, threads = _running[path]
    for thread in threads:
        thread.stopping = True
    for thread in threads:
        thread.join()
    progress(path)
    return [zlib.crc32(copy[start : start + (1 << 20)]) for start in range(0, len(copy), 1 << 20)]
