"""Makes allocations fail, on a kernel with fault injection."""

import contextlib
import mmap
import os

from tests.inside import files, stamps

_ALLOCATORS = ["/sys/kernel/debug/failslab", "/sys/kernel/debug/fail_page_alloc"]
_PF_KTHREAD = 0x200000
_NEVER = 1 << 30


def _configure(probability):
    files.write(f"{_ALLOCATORS[1]}/min-order", 0)
    files.write(f"{_ALLOCATORS[1]}/ignore-gfp-highmem", 0)
    settings = {"verbose": 0, "ignore-gfp-wait": 0, "task-filter": 1, "times": -1}
    for allocator in _ALLOCATORS:
        for name, value in (settings | {"probability": probability}).items():
            files.write(f"{allocator}/{name}", value)


def prepare():
    """Let `with_nth_failing` reach every kind of allocation."""
    _configure(0)


def _count_down(nth, function, args):
    """Returns how many allocations short of the nth the call ended, and its errno or 0."""
    fd = os.open("/proc/thread-self/fail-nth", os.O_RDWR)
    try:
        os.write(fd, b"%d" % nth)
        try:
            function(*args)
            errno = 0
        except OSError as error:
            errno = error.errno
        return int(os.pread(fd, 16, 0)), errno
    finally:
        os.write(fd, b"0")
        os.close(fd)


def with_nth_failing(nth, function, *args):
    """Returns whether the call got as far as its nth allocation, and its errno or 0."""
    left, errno = _count_down(nth, function, args)
    return left == 0, errno


def count(function, *args):
    """How many allocations a call makes."""
    left, errno = _count_down(_NEVER, function, args)
    assert errno == 0
    return _NEVER - left


def read_with_nth_failing(device, nth, length):
    """The same for a read of a `Direct`, with the tags that it found in place of 0."""
    with mmap.mmap(-1, length, mmap.MAP_PRIVATE | mmap.MAP_POPULATE) as data:
        injected, errno = with_nth_failing(nth, os.preadv, device.fd, [data], 0)
        return injected, errno or stamps.runs(0, data[:])


def starve_kernel_threads(on):
    """Fail every allocation by a kernel thread. New ones inherit this from kthreadd."""
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            flags = int(files.read(f"/proc/{pid}/stat").rpartition(")")[2].split()[6])
            if flags & _PF_KTHREAD:
                files.write(f"/proc/{pid}/make-it-fail", int(on))
    _configure(100 if on else 0)
