"""Logs at boot and at shutdown, the root's among them. The tests are the steps of one story."""

import dataclasses
import subprocess

import pytest

from qemu.errors import VMError
from qemu.vm import VM
from tests.support import images
from tests.support.system import booted, disk_under, is_unmounted, new_initrd
from tests.support.tool import ctl

# The hook must find the driver of the root's log by itself.
SET_UP = r"""
mkdir /srv/{fast,data}
mkfs.ext4 -q -L fast /dev/vdc
mkfs.ext4 -q -L data /dev/vdd
mkfs.ext4 -q -L orphan /dev/vde
mount /dev/vdc /srv/fast
fallocate -l 8M /srv/fast/log
systemctl mask nbd-server
sed -i /virtio_blk/d /etc/initramfs-tools/modules
"""
CONF = """
id=0 backing=/dev/vda log=/dev/vdb cache_size=256M age_ms=3600000 drain_ms=0 initramfs
id=1 backing=/dev/vdd log=/srv/fast/log age_ms=3600000 drain_ms=0
id=2 backing=/dev/vde log=/srv/fast/missing
"""
FSTAB = """
LABEL=root / ext4 defaults 0 1
LABEL=fast /srv/fast ext4 defaults 0 2
LABEL=data /srv/data ext4 defaults 0 2
"""


@pytest.fixture(scope="module")
def cached(machine, tmp_path_factory):
    initrd = tmp_path_factory.mktemp("initrd") / "initrd"
    with booted(machine) as vm:
        vm.run(SET_UP, timeout=300)
        vm.run("echo backing=/dev/vda log=/srv/fast/log initramfs >/etc/v6blk.conf")
        hook = vm.run("/usr/share/initramfs-tools/hooks/v6blk", check=False)
        assert hook.status != 0 and "the initramfs has only disks" in hook.stderr
        vm.run("cat >/etc/v6blk.conf", stdin=CONF)
        vm.run("cat >/etc/fstab", stdin=FSTAB)
        new_initrd(vm, initrd)
    return dataclasses.replace(machine, initrd=initrd)


def check_root_log(machine):
    store, log = machine.disks[:2]
    return ctl("recover", "--check", log.path, store.path, check=False).returncode


def test_units_and_udev_know_the_logs_and_then_the_power_fails(cached):
    with VM(cached) as vm:
        assert disk_under(vm, "/") == "v6blk0"
        assert vm.run("findmnt -no SOURCE /srv/data").stdout == "/dev/v6blk1\n"
        states = vm.run("systemctl is-active v6blk@{0,1,2}", check=False).stdout
        assert states.split() == ["active", "active", "failed"]
        kinds = vm.run("udevadm info --query property --property ID_FS_TYPE --value /dev/vd[abe]")
        assert kinds.stdout.split() == ["v6blk_member", "v6blk_log", "v6blk_member"]
        vm.run("test ! -e /dev/disk/by-label/orphan -a ! -e /dev/v6blk2")
        assert "/dev/vde stays hidden" in vm.run("journalctl --unit v6blk@2").stdout
        vm.run("echo kept | tee /root/note /srv/data/note; sync")
        vm.kill()
        vm.check_log()
    assert check_root_log(cached) == 3


def test_the_root_is_not_mounted_without_its_log(cached):
    """Not even by its own name, which udev cannot hide."""
    root = cached.disks[0]
    before = root.path.stat().st_mtime_ns
    alone = dataclasses.replace(
        cached, disks=[root], append=f"{cached.append} root=/dev/vda panic=-1"
    )
    with pytest.raises(VMError, match="the log /dev/vdb is missing"):
        VM(alone).close()
    assert root.path.stat().st_mtime_ns == before


def test_the_next_boot_replays_the_logs_and_a_shutdown_empties_them(cached, tmp_path):
    with booted(cached) as vm:
        assert vm.run("cat /root/note /srv/data/note").stdout == "kept\n" * 2
        assert "v6blk0: replayed" in vm.log and "v6blk1: replayed" in vm.log
        assert "ordering cycle" not in vm.run("journalctl --boot --identifier systemd").stdout
        vm.run("v6blkctl set 0 commit_ms=3600000; echo last words >/root/note")

    root, _, fast, data, _ = cached.disks
    assert check_root_log(cached) == 0
    assert all(is_unmounted(disk) for disk in (root, fast, data))
    images.run(*images.FSCK["ext4"], root.path)
    read = ["debugfs", "-R", "cat /root/note", root.path]
    assert subprocess.run(read, capture_output=True, check=True).stdout == b"last words\n"
    images.run("debugfs", "-R", f"dump /log {tmp_path}/log", fast.path)
    assert "is empty" in ctl("recover", "--check", tmp_path / "log", data.path).stdout
