"""A block device or a file in the guest, seen from the host."""

import os

from tests.inside import aio
from tests.inside.blocks import Direct, apply
from tests.support.units import BLOCK

_DISKSTATS = {"reads": 0, "sectors_read": 2, "writes": 4, "sectors_written": 6, "in_flight": 8}
_DISKSTATS |= {"discards": 11, "sectors_discarded": 13, "flushes": 15}


class Volume:
    """Direct I/O of stamped data (see `tests.inside.stamps`), counting offsets from `base`."""

    def __init__(self, lab, path, base=0):
        self.lab, self.path, self.base = lab, path, base

    def __str__(self):
        return self.path

    def spawn(self, method, *args, access=os.O_RDWR, **keywords):
        """Start a method of `Direct` without waiting for it."""
        return self.lab.spawn(apply, self.path, self.base, access, method, *args, **keywords)

    def inspect(self, method, *args, **keywords):
        return self.spawn(method, *args, access=os.O_RDONLY, **keywords).wait()

    def write(self, offset, length, tag):
        self.spawn(Direct.write, offset, length, tag).wait()

    def write_fua(self, offset, length, tag):
        self.spawn(aio.in_order, [(offset, length, tag)], os.RWF_DSYNC).wait()

    def write_each(self, offsets, tag, length=BLOCK):
        self.spawn(Direct.write_each, offsets, length, tag).wait()

    def read_each(self, offsets, length=BLOCK, hop=False):
        self.inspect(Direct.read_each, offsets, length, hop)

    def tags(self, offset, length):
        """What one read finds, as a list of (tag, bytes)."""
        return self.inspect(Direct.tags, offset, length)

    def tags_of_each(self, offsets, length=BLOCK):
        """The set of tags that these reads find."""
        return self.inspect(Direct.tags_of_each, offsets, length)

    def checksums(self, length):
        return self.inspect(Direct.checksums, length)

    def fsync(self):
        self.inspect(Direct.fsync)

    def discard(self, offset, length):
        self.spawn(Direct.discard, offset, length).wait()

    def zero(self, offset, length):
        self.spawn(Direct.zero, offset, length).wait()

    def stat(self):
        return self.lab.call(os.stat, self.path)

    def block_attribute(self, name):
        """The path of a file in a block device's sysfs directory."""
        number = self.stat().st_rdev
        return f"/sys/dev/block/{os.major(number)}:{os.minor(number)}/{name}"

    @property
    def capacity(self):
        return int(self.lab.read(self.block_attribute("size"))) * 512

    def diskstats(self):
        """A block device's line of /proc/diskstats."""
        number = self.stat().st_rdev
        for major, minor, _, *fields in map(
            str.split, self.lab.read("/proc/diskstats").split("\n")
        ):
            if os.makedev(int(major), int(minor)) == number:
                return {name: int(fields[index]) for name, index in _DISKSTATS.items()}
        raise AssertionError(f"/proc/diskstats lacks {self}")
