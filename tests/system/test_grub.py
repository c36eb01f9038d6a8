"""GRUB is installed again, as at each of its upgrades, while its files are on a cached root."""

import dataclasses
import os
from pathlib import Path

import pytest

from qemu.arch import AMD64, GUEST
from qemu.vm import COMMAND_LINE
from tests.support.system import booted, disk_under, partitioned

SETTINGS = """
GRUB_TIMEOUT=0
GRUB_TERMINAL=serial
GRUB_SERIAL_COMMAND=serial
GRUB_CMDLINE_LINUX="{}"
"""
ESP = """
mkfs.vfat -n ESP /dev/vda1; mkdir /boot/efi
echo LABEL=ESP /boot/efi vfat defaults 0 0 >>/etc/fstab; mount /dev/vda1 /boot/efi
"""
# This firmware keeps no variables from one boot to the next, so it needs the removable path.
FIRMWARE = {
    "bios": ("seabios/bios-256k.bin", "dos", "true", "--target=i386-pc /dev/vda"),
    "uefi": ("ovmf/OVMF.fd", "gpt", ESP, "--target=x86_64-efi --force-extra-removable"),
}


def cache(vm, store):
    vm.run(f"echo id=0 backing={store} cache_size=256M initramfs >/etc/v6blk.conf")
    vm.run("v6blkctl up --check; update-initramfs -u", timeout=1800)


def assert_refused(vm, complaint):
    hook = vm.run("/usr/share/initramfs-tools/hooks/v6blk", check=False)
    assert hook.status != 0 and complaint in hook.stderr


@pytest.mark.skipif(GUEST is not AMD64, reason="the firmware images are for x86-64")
@pytest.mark.timeout(3600)  # four boots
@pytest.mark.parametrize("kind", FIRMWARE)
def test_it_boots_with_a_partition_as_the_store_and_with_the_whole_disk(machine, kind):
    image, label, prepare, target = FIRMWARE[kind]
    machine = partitioned(machine, label)
    install = f"grub-install {target}"
    with booted(machine) as vm:
        words = f"{COMMAND_LINE} {machine.append.removeprefix('root=LABEL=root')}"
        vm.run("cat >/etc/default/grub", stdin=SETTINGS.format(words))
        vm.run(f"echo LABEL=root / ext4 defaults 0 1 >/etc/fstab\n{prepare}")
        vm.run(f"{install} --no-nvram; update-grub", timeout=900)

        vm.run("echo backing=/dev/vda2 log=/dev/vdb initramfs >/etc/v6blk.conf")
        assert_refused(vm, "a boot loader would read it without the log")
        vm.run("echo backing=/dev/vda2 initramfs >/etc/v6blk.conf; /usr/lib/v6blk/wrap-grub --undo")
        assert_refused(vm, "Run /usr/lib/v6blk/wrap-grub")
        vm.run("/usr/lib/v6blk/wrap-grub")
        cache(vm, "/dev/vda2")

    firmware = Path(os.environ["V6BLK_SYSTEM"], "usr/share", image)
    machine = dataclasses.replace(machine, firmware=firmware)
    with booted(machine) as vm:
        assert disk_under(vm, "/") == "v6blk0"
        vm.run(f"{install}; update-grub", timeout=900)
        cache(vm, "/dev/vda")
    with booted(machine) as vm:
        assert disk_under(vm, "/") == "v6blk0p2"
        entries = "cat /sys/firmware/efi/efivars/Boot* 2>&1 || true"
        before = vm.run(entries).stdout_bytes
        vm.run(install, timeout=900)
        assert vm.run(entries).stdout_bytes == before
        vm.run("update-grub", timeout=900)
        vm.run("cmp -n 1M /dev/vda /dev/v6blk0")
    with booted(machine) as vm:
        assert disk_under(vm, "/") == "v6blk0p2"
        assert vm.run("test -e /sys/firmware/efi", check=False).status == (kind == "bios")
