"""Filesystems that hold backing files."""

import itertools
import os
import re

from tests.support.units import BLOCK, K, M

# Those on which a device can show that lost data has been written again.
HOSTS = ("ext4", "xfs", "btrfs", "overlay")

_BASE, _TOP = "/mnt/host", "/mnt/top"
_EXT4 = "mkfs.ext4 -qF -b 4096 -m0 -E nodiscard,lazy_journal_init {} 32M"
# Each kind's type, mkfs and mount options.
_LOCAL = {
    "ext4": ("ext4", _EXT4, "noinit_itable,commit=600"),
    "ext4-nojournal": ("ext4", _EXT4 + " -O ^has_journal", "noinit_itable"),
    # It writes a block's data in place, where the others first make an unwritten extent.
    "ext4-dioread_lock": ("ext4", _EXT4, "noinit_itable,commit=600,dioread_lock"),
    "xfs": ("xfs", "mkfs.xfs -qfK -d size=300m {}", "defaults"),
    "btrfs": ("btrfs", "mkfs.btrfs -qfK -m single -b 128M {}", "defaults"),
    "f2fs": ("f2fs", "mkfs.f2fs -qf -t 0 {}", "defaults"),
    "exfat": ("exfat", "mkfs.exfat -q {}", "defaults"),
    "vfat": ("vfat", "mkfs.vfat -I {}", "defaults"),
    "tmpfs": ("tmpfs", "true", "size=32M"),
}
_NFS_SERVER = f"""
mount -t tmpfs tmpfs /var/lib/nfs; touch /var/lib/nfs/{{etab,rmtab}}
modprobe nfsd; mount -t nfsd nfsd /proc/fs/nfsd
mkdir -p /run/rpcbind; rpcbind; mount --mkdir -t rpc_pipefs none /var/lib/nfs/pipes
nfsdcld -p /var/lib/nfs/pipes  # it finds no earlier client, so there is no grace period
exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0 127.0.0.1:{_BASE}
rpc.mountd; rpc.nfsd 2
"""
_STOP_NFS_SERVER = """
rpc.nfsd 0; exportfs -ua; pkill -9 -x 'rpcbind|rpc.mountd|nfsdcld'
umount -l /proc/fs/nfsd /var/lib/nfs
"""
# The kinds that lie on an ext4: how each is mounted, and what is left to do once it is not.
_LAYERED = {
    "overlay": (
        f"mkdir -p {_BASE}/{{lower,upper,work}}; mount -t overlay overlay {_TOP} "
        f"-o lowerdir={_BASE}/lower,upperdir={_BASE}/upper,workdir={_BASE}/work",
        "",
    ),
    "nfs3": (f"{_NFS_SERVER} mount -o vers=3,nolock 127.0.0.1:{_BASE} {_TOP}", _STOP_NFS_SERVER),
    "nfs4": (f"{_NFS_SERVER} mount -t nfs -o vers=4.2 127.0.0.1:/ {_TOP}", _STOP_NFS_SERVER),
    "fuse": (f"modprobe fuse; bindfs {_BASE} {_TOP}", ""),
}


class Host:
    """A new, mounted filesystem."""

    def __init__(self, lab, kind, disk):
        self.lab, self.kind, self.disk = lab, kind, disk
        self._type, mkfs, self._options = _LOCAL["ext4" if kind in _LAYERED else kind]
        lab.sh(mkfs.format(disk))
        self.mount()
        if kind.startswith("nfs"):
            lab.cleanup.callback(self._stop_server)

    def __str__(self):
        return _TOP if self.kind in _LAYERED else _BASE

    def mount(self):
        self.lab.mount(f"-t {self._type} {self.disk}", _BASE, self._options)
        if self.kind in _LAYERED:
            self.lab.sh(f"mkdir -p {_TOP}; {_LAYERED[self.kind][0]}")

    def unmount(self):
        if self.kind in _LAYERED:
            self.lab.sh(f"umount {_TOP}; {_LAYERED[self.kind][1]}")
        # A server lets go of it a moment after it has been told to.
        self.lab.sh(f"until umount {_BASE}; do sleep .1; done")

    def remount(self):
        self.unmount()
        self.mount()

    def _stop_server(self):
        self.lab.remove_all()
        self.lab.vm.run(f"set +e; umount {_TOP}; {_STOP_NFS_SERVER}", check=False)

    def sync(self):
        self.lab.sh(f"sync -f {self} {_BASE}")

    def fill(self, *, leaving, then_write=False):
        """Take the free space with a file, and return its path.

        What a filesystem says is free is only an estimate. It can `then_write` until it is full.
        """
        free = self.lab.call(os.statvfs, _BASE)
        script = f"fallocate -l {free.f_bavail * free.f_bsize - leaving} {_BASE}/ballast"
        self.lab.sh(script + f" || true; ! cat /dev/zero >>{_BASE}/ballast" * then_write)
        return f"{_BASE}/ballast"

    def where_writes_go(self, image):
        """The ranges of the disk, as start and end, that can take a small file's new data."""
        if self.kind == "btrfs":
            return self.data_ranges()
        (block,) = re.findall(r"\.\. +\d+: +(\d+)\.\.", self.lab.sh(f"filefrag -e {image}"))
        return [(int(block) * BLOCK, int(block) * BLOCK + image.stat().st_size)]

    def data_ranges(self):
        """The same for any file: the disk without what the filesystem needs to stay alive."""
        kept, end = self._own_ranges()
        pairs = itertools.pairwise(sorted([*kept, (end, None)]))
        return [(start, end) for (_, start), (end, _) in pairs if start < end]

    def _own_ranges(self):
        """Those that hold its superblocks, tables and journal, and where it ends."""
        if self._type == "btrfs":
            chunks = self.lab.sh(f"btrfs inspect-internal dump-tree -t chunk {self.disk}")
            pattern = r"length (\d+) .* type (?:SYSTEM|METADATA).*\n(?:.*\n)+?.*stripe 0 .* (\d+)"
            kept = [(int(at), int(at) + int(length)) for length, at in re.findall(pattern, chunks)]
            return [*kept, (0, M), (64 * M, 64 * M + BLOCK)], 128 * M
        if self._type == "xfs":
            # Four groups of 75 MiB. The log begins in the third.
            kept = [(at, at + 96 * K) for at in (0, 75 * M, 225 * M)]
            return [*kept, (150 * M, 215 * M)], 300 * M
        if self._type == "ext4":
            # The journal lies before the table of inodes, or just after it.
            layout = self.lab.sh(f"debugfs -R 'stat <8>' {self.disk}; dumpe2fs {self.disk}")
            lasts = re.findall(r"(?:\):|Inode table at )\d+-(\d+)", layout)
            return [(0, (max(map(int, lasts)) + 1) * BLOCK)], 32 * M
        if self._type == "exfat":
            return [(0, 2 * M + 96 * K)], self.disk.capacity
        return [(0, 0)], self.disk.capacity
