"""Setting up v6blk and its peers in the guest. Each `with` block gives a device's path."""

import contextlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager

from qemu.vm import VM

DISK_BYTES = 8 << 30
DISK_IOPS = 500
DISK_BPS = 100_000_000
DISKS = [f"/dev/vd{letter}" for letter in "abcde"]
UNTHROTTLED = ["/dev/vdf", "/dev/vdg"]
CACHE_MIB = 256

_SECTORS = DISK_BYTES // 512
Peer = AbstractContextManager[str]


@contextlib.contextmanager
def _peer(vm: VM, create: str, remove: str) -> Iterator[str]:
    """`create` prints the path last, which is `$device` in `remove`."""
    device = vm.run(create, timeout=600).stdout.split()[-1]
    yield device
    vm.run(f"device={device}\n{remove}", timeout=600)


@contextlib.contextmanager
def ram_disks(vm: VM, count: int, mebibytes: int) -> Iterator[list[str]]:
    vm.run(f"modprobe brd rd_nr={count} rd_size={mebibytes << 10}")
    yield [f"/dev/ram{n}" for n in range(count)]
    vm.run("rmmod brd")


def bare(disk: str) -> Peer:
    return contextlib.nullcontext(disk)


def v6blk(vm: VM, options: str) -> Peer:
    return _peer(vm, f"v6blkctl create {options}", "v6blkctl remove $device")


def v6blk_by_sysfs(vm: VM, options: Mapping[str, object]) -> Peer:
    """For a guest that has no v6blkctl, and no other device."""
    line = " ".join(f"{name}={value}" for name, value in options.items())
    create = f"echo id=0 {line} >/sys/kernel/v6blk/add; echo /dev/v6blk0"
    return _peer(vm, create, "echo 0 >/sys/kernel/v6blk/remove")


def sysfs(device: str) -> str:
    """A v6blk device's directory."""
    return f"/sys/block/{device.removeprefix('/dev/')}/cache"


def _mapped(vm: VM, name: str, table: str, sectors: int = _SECTORS) -> Peer:
    create = f"dmsetup create {name} --table '0 {sectors} {table}'; echo /dev/mapper/{name}"
    return _peer(vm, create, f"dmsetup remove {name}")


def dm_linear(vm: VM, disk: str, mebibytes: int) -> Peer:
    return _mapped(vm, "linear", f"linear {disk} 0", mebibytes << 11)


def dm_writecache(vm: VM, disk: str, ram: str, mebibytes: int = DISK_BYTES >> 20) -> Peer:
    return _mapped(vm, "writecache", f"writecache s {disk} {ram} 4096 0", mebibytes << 11)


def dm_cache(vm: VM, disk: str, ram: str, metadata: str) -> Peer:
    return _mapped(vm, "cache", f"cache {metadata} {ram} {disk} 512 1 writeback default 0")


def bcache(vm: VM, disk: str, ram: str) -> Peer:
    """Told to cache everything: by default it passes streams by, and all I/O when it is busy."""
    create = f"""
        modprobe bcache
        make-bcache --bucket 128k --writeback --wipe-bcache -B {disk} -C {ram}
        for part in {disk} {ram}; do echo $part >/sys/fs/bcache/register; done
        until [ -e /sys/block/bcache0/bcache/cache ]; do sleep 0.1; done
        cd /sys/block/bcache0/bcache
        echo 0 | tee sequential_cutoff cache/congested_{{read,write}}_threshold_us
        echo /dev/bcache0
        """
    remove = """
        echo 1 | tee /sys/block/bcache0/bcache/cache/stop
        until rmmod bcache; do echo 1 >/sys/block/bcache0/bcache/stop || true; sleep 0.2; done
        """
    return _peer(vm, create, remove)


def image(vm: VM, disk: str, mebibytes: int) -> Peer:
    """A file that is written out already, on a new ext4."""
    create = f"""
        mkfs.ext4 -qF -E lazy_itable_init=0 -N 64 {disk} 1G
        mount {disk} /mnt
        dd if=/dev/zero of=/mnt/image bs=1M count={mebibytes} oflag=direct conv=fsync status=none
        echo /mnt/image
        """
    return _peer(vm, create, "until umount /mnt; do sleep 0.1; done")


def file_loop(vm: VM, file: str) -> Peer:
    """With the file's page cache as its cache."""
    return _peer(vm, f"losetup --find --show {file}", "losetup --detach $device")


@contextlib.contextmanager
def loop(vm: VM, disk: str, mebibytes: int) -> Iterator[str]:
    """The same, on an image of its own."""
    with image(vm, disk, mebibytes) as file, file_loop(vm, file) as device:
        yield device


def buffered_loop(vm: VM, disk: str) -> Peer:
    """With the disk's page cache as its cache."""
    remove = f"sync $device; losetup --detach $device; blockdev --flushbufs {disk}"
    return _peer(vm, f"losetup --find --show {disk}", remove)


def direct_loop(vm: VM, disk: str) -> Peer:
    """With no cache at all."""
    return _peer(vm, f"losetup --find --show --direct-io=on {disk}", "losetup --detach $device")
