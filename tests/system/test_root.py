"""A root filesystem on v6blk."""

import dataclasses
import hashlib
import subprocess

from tests.support import images
from tests.support.system import booted, disk_under, is_unmounted, new_initrd


def test_the_root_is_cached_and_whole_on_the_bare_disk_afterwards(machine, tmp_path):
    initrd = tmp_path / "initrd"
    with booted(machine) as vm:
        vm.run("echo id=0 backing=/dev/vda cache_size=256M initramfs >/etc/v6blk.conf")
        vm.run("echo LABEL=root / ext4 defaults 0 1 >/etc/fstab")
        vm.run("systemctl mask nbd-server")  # with no export, it would fail
        new_initrd(vm, initrd)

    with booted(dataclasses.replace(machine, initrd=initrd)) as vm:
        assert disk_under(vm, "/") == "v6blk0"
        assert vm.run("systemctl is-active v6blk v6blk@0").stdout == "active\n" * 2
        assert not vm.run("systemctl --failed --no-legend").stdout
        vm.run("systemctl restart v6blk")
        vm.run("v6blkctl boot shutdown")
        assert "v6blk: remove=" not in vm.log
        written = vm.run("head -c 8M /dev/urandom | tee /root/last-words | sha256sum").stdout
        assert int(vm.run("cat /sys/block/v6blk0/cache/stats/read_misses").stdout) > 1000

    bare = machine.disks[0]
    assert is_unmounted(bare)
    images.run(*images.FSCK["ext4"], bare.path)
    read = ["debugfs", "-R", "cat /root/last-words", bare.path]
    found = subprocess.run(read, capture_output=True, check=True).stdout
    assert hashlib.sha256(found).hexdigest() == written.split()[0]
