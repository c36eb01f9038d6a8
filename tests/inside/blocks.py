"""Direct I/O to a block device or a file."""

import fcntl
import mmap
import os

from tests.inside import stamps

_BLKDISCARD, _BLKZEROOUT = 0x1277, 0x127F
_PIECE = 1 << 20


class Direct:
    """An open device, whose offsets count from `base`."""

    def __init__(self, path, base=0, access=os.O_RDWR):
        # A region of a file can start anywhere, and direct I/O cannot.
        self.fd = os.open(path, access | (0 if base % stamps.SECTOR else os.O_DIRECT))
        self.base = base

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.fd)

    def pread(self, offset, length, flags=0):
        with mmap.mmap(-1, length, mmap.MAP_PRIVATE) as aligned:
            return aligned[: os.preadv(self.fd, [aligned], self.base + offset, flags)]

    def pwrite(self, offset, data, flags=0):
        with mmap.mmap(-1, len(data), mmap.MAP_PRIVATE) as aligned:
            aligned[:] = data
            written = os.pwritev(self.fd, [aligned], self.base + offset, flags)
        assert written == len(data), f"wrote {written} of {len(data)} bytes at {offset}"

    def write(self, offset, length, tag, flags=0):
        self.pwrite(offset, stamps.stamp(offset, length, tag), flags)

    def scattered(self, offset, lengths, skew, tag=None):
        """One request, from pieces of memory that each begin `skew` bytes into a page of their own.

        Without a tag it is a read, and returns the tags.
        """
        pieces = [memoryview(mmap.mmap(-1, skew + n, mmap.MAP_PRIVATE))[skew:] for n in lengths]
        total = sum(lengths)
        if tag is None:
            assert os.preadv(self.fd, pieces, self.base + offset) == total
            return stamps.runs(offset, b"".join(pieces))
        data = memoryview(stamps.stamp(offset, total, tag))
        for piece in pieces:
            piece[:], data = data[: len(piece)], data[len(piece) :]
        assert os.pwritev(self.fd, pieces, self.base + offset) == total

    def write_each(self, offsets, length, tag):
        for offset in offsets:
            self.write(offset, length, tag)

    def tags(self, offset, length, flags=0):
        return stamps.runs(offset, self.pread(offset, length, flags))

    def tags_of_each(self, offsets, length):
        return {tag for offset in offsets for tag, _ in self.tags(offset, length)}

    def read_each(self, offsets, length, hop=False):
        """With `hop`, each read comes from another CPU than the last."""
        cpus = sorted(os.sched_getaffinity(0))
        with mmap.mmap(-1, length, mmap.MAP_PRIVATE) as aligned:
            for n, offset in enumerate(offsets):
                if hop:
                    os.sched_setaffinity(0, [cpus[n % len(cpus)]])
                assert os.preadv(self.fd, [aligned], self.base + offset) == length

    def sleeps_in_reading(self, offsets, length):
        """How often this thread gave up the CPU."""
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
        self.read_each(offsets, length)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw - before

    def checksums(self, length):
        """One for each MiB, so that a mismatch says roughly where."""
        import zlib

        starts = range(0, length, _PIECE)
        return [zlib.crc32(self.pread(start, min(_PIECE, length - start))) for start in starts]

    def fsync(self):
        os.fsync(self.fd)

    def discard(self, offset, length):
        self._range_ioctl(_BLKDISCARD, offset, length)

    def zero(self, offset, length):
        self._range_ioctl(_BLKZEROOUT, offset, length)

    def _range_ioctl(self, request, offset, length):
        extent = b"".join(n.to_bytes(8, "little") for n in (self.base + offset, length))
        fcntl.ioctl(self.fd, request, extent)


def apply(path, base, access, method, *args, **keywords):
    """Open, call a method of `Direct`, and close. Closing sends no flush."""
    with Direct(path, base, access) as device:
        return method(device, *args, **keywords)


def write_from_each(cgroups, path):
    """Join each control group in turn, and write the next block."""
    with Direct(path) as device:
        for number, cgroup in enumerate([*cgroups, "/sys/fs/cgroup"]):
            with open(f"{cgroup}/cgroup.procs", "w") as members:
                members.write("0")
            if number < len(cgroups):
                device.write(number * 4096, 4096, 1)
