"""Filesystems that hold backing files."""

import itertools
import os
import re

from tests.support.units import BLOCK, M

HOSTS = ("ext4", "xfs", "btrfs", "overlay")

_MKFS = {
    "ext4": "mkfs.ext4 -qF -b 4096 -m0 -E nodiscard,lazy_journal_init {} 32M",
    "xfs": "mkfs.xfs -qfK -d size=300m {}",
    "btrfs": "mkfs.btrfs -qfK -m single -b 128M {}",
    "vfat": "mkfs.vfat -I {}",
    "tmpfs": "true",
}
_OPTIONS = {"ext4": "noinit_itable", "tmpfs": "size=32M"}
_BASE, _OVERLAY = "/mnt/host", "/mnt/overlay"


class Host:
    """A new, mounted filesystem of one of HOSTS, or a vfat or tmpfs. The overlay is on ext4."""

    def __init__(self, lab, kind, disk):
        self.lab, self.kind, self.disk = lab, kind, disk
        self._base = "ext4" if kind == "overlay" else kind
        lab.sh(_MKFS[self._base].format(disk))
        self._mount()

    def __str__(self):
        return _OVERLAY if self.kind == "overlay" else _BASE

    def remount(self):
        self.lab.sh(f"umount {self}" + (f" {_BASE}" if self.kind == "overlay" else ""))
        self._mount()

    def fill(self, *, leaving):
        """Take the free space with a file, and return its path."""
        free = self.lab.call(os.statvfs, str(self))
        self.lab.sh(f"fallocate -l {free.f_bavail * free.f_bsize - leaving} {self}/ballast")
        return f"{self}/ballast"

    def where_writes_go(self, image):
        """The ranges of the disk, as start and end, that can take a small file's new data."""
        if self.kind != "btrfs":
            (block,) = re.findall(r"\.\. +\d+: +(\d+)\.\.", self.lab.sh(f"filefrag -e {image}"))
            return [(int(block) * BLOCK, int(block) * BLOCK + image.stat().st_size)]
        # Anywhere but in the superblocks and the chunks for metadata.
        chunks = self.lab.sh(f"btrfs inspect-internal dump-tree -t chunk {self.disk}")
        pattern = r"length (\d+) .* type (?:SYSTEM|METADATA).*\n(?:.*\n)+?.*stripe 0 .* (\d+)"
        kept = [(int(at), int(at) + int(length)) for length, at in re.findall(pattern, chunks)]
        kept += [(0, M), (64 * M, 64 * M + BLOCK), (128 * M, None)]
        gaps = ((end, start) for (_, end), (start, _) in itertools.pairwise(sorted(kept)))
        return [(start, end) for start, end in gaps if start < end]

    def _mount(self):
        self.lab.mount(f"-t {self._base} {self.disk}", _BASE, _OPTIONS.get(self._base, "defaults"))
        if self.kind == "overlay":
            self.lab.sh(f"mkdir -p {_BASE}/{{lower,upper,work}}")
            layers = ",".join(f"{name}dir={_BASE}/{name}" for name in ("lower", "upper", "work"))
            self.lab.mount("-t overlay overlay", _OVERLAY, layers)
