"""Measures and uses up the guest's memory."""

import fcntl
import mmap
import os
import zlib

from tests.inside import files

PAGE = mmap.PAGESIZE
_MAP_LOCKED = 0x2000
_held = []


def meminfo(name):
    fields = files.read("/proc/meminfo").split()
    return int(fields[fields.index(f"{name}:") + 1]) << 10


def unused():
    """Free bytes, with the pages on each CPU's own list and the page cache, which come and go."""
    files.write("/proc/sys/vm/stat_refresh", 1)
    lines = map(str.split, files.read("/proc/zoneinfo").splitlines())
    per_cpu = sum(int(words[1]) for words in lines if words[:1] == ["count:"])
    return per_cpu * PAGE + sum(map(meminfo, ["MemFree", "Active(file)", "Inactive(file)"]))


def hoard(leave):
    """Lock all the available memory but `leave` bytes, until this process ends."""
    while (spare := meminfo("MemAvailable") - leave) > 1 << 20:
        _held.append(mmap.mmap(-1, min(spare, 16 << 20), mmap.MAP_PRIVATE | _MAP_LOCKED))


def occupy(size):
    """Lock `size` bytes, whatever must give way, until `release`."""
    _held.append(mmap.mmap(-1, size, mmap.MAP_PRIVATE | _MAP_LOCKED))


def release():
    while _held:
        _held.pop().close()


def churn(size):
    """Fill `size` bytes of anonymous memory, and count the pages that read back wrong."""

    def contents(offset):
        return (offset + 1).to_bytes(8) * (PAGE // 8)

    offsets = range(0, size - PAGE, PAGE)
    with mmap.mmap(-1, size, mmap.MAP_PRIVATE) as pages:
        for offset in offsets:
            pages[offset : offset + PAGE] = contents(offset)
        return sum(pages[offset : offset + PAGE] != contents(offset) for offset in offsets)


def fill_through_page_cache(device, size):
    """Buffered writes to a `Direct`, then fsync. Returns what `Direct.checksums` should find."""
    fcntl.fcntl(device.fd, fcntl.F_SETFL, 0)
    checksums = []
    for offset in range(0, size, 1 << 20):
        data = (offset + 1).to_bytes(8) * (1 << 17)
        assert os.pwrite(device.fd, data, offset) == len(data)
        checksums.append(zlib.crc32(data))
    device.fsync()
    return checksums
