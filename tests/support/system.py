"""A guest that boots a whole Debian system, which `tests/system/make-system` has made."""

import contextlib
import dataclasses
import os
import re
import shutil
import subprocess
from pathlib import Path

from qemu.errors import CommandError
from qemu.machine import Disk, Machine
from qemu.payload import CHECKOUT
from qemu.vm import VM, Ending

# It outlives the other services, so that the kernel's log is heard to the end.
AGENT_UNIT = """\
[Unit]
DefaultDependencies=no
After=multi-user.target
[Service]
Environment=PYTHONPATH=/opt LC_ALL=C.UTF-8
ExecStart=python3 -c 'from qemu.agent import main; main()'
"""
LVM_FILTER = (
    """echo 'devices { global_filter = [ "r|/v6blk-hidden/|" ] }' >/etc/lvm/lvmlocal.conf"""
)
JOURNAL = "journalctl --boot --output short-monotonic --no-hostname | grep -v ' kernel: '"


def install(directory, spare_disks, module=None):
    """A machine whose first disk has the system, and the package as /v6blk.deb."""
    system = Path(os.environ["V6BLK_SYSTEM"])
    root = directory / "root"
    subprocess.run(["cp", "-a", system, root], check=True)

    (root / "opt/qemu").mkdir()
    for name in "agent.py", "protocol.py":
        shutil.copy(CHECKOUT / "qemu" / name, root / "opt/qemu")
    (root / "etc/systemd/system/agent.service").write_text(AGENT_UNIT)
    (package,) = CHECKOUT.glob("build/v6blk-dkms_*.deb")
    shutil.copy(package, root / "v6blk.deb")
    if module:
        (modules,) = (root / "usr/lib/modules").iterdir()
        shutil.copy(module, modules)
        subprocess.run(["depmod", "-b", root, modules.name], check=True)

    disks = [Disk.create(directory / "vda", 8 << 30)]
    disks += [Disk.create(directory / f"spare{n}", 256 << 20) for n in range(spare_disks)]
    subprocess.run(["mkfs.ext4", "-q", "-L", "root", "-d", root, disks[0].path], check=True)
    shutil.rmtree(root)
    return Machine(
        disks=disks,
        memory="4G",
        ctl=False,
        initrd=next(system.glob("boot/initrd.img-*")),
        append="root=LABEL=root rw systemd.wants=agent.service mitigations=off"
        # An emulated boot on a busy host can take longer than the 90 s that a mount waits.
        " systemd.default_device_timeout_sec=600",
    )


def partitioned(machine, label):
    """The same system in the second partition of a disk that has 64 MiB before it and after it."""
    plain, *spares = machine.disks
    size = plain.path.stat().st_size
    disk = Disk.create(plain.path.with_name(label), size + (131 << 20))
    table = f"label: {label}\nstart=1MiB, size=64MiB, type=U\nsize={size // 512}\nsize=64MiB\n"
    subprocess.run(["sfdisk", "-q", disk.path], input=table, text=True, check=True)
    copy = ["dd", f"if={plain.path}", f"of={disk.path}", "bs=1M", "seek=65", "conv=sparse,notrunc"]
    subprocess.run([*copy, "status=none"], check=True)
    return dataclasses.replace(machine, disks=[disk, *spares])


def new_initrd(vm, path):
    """Make the initramfs again, and copy it to `path`. Returns what the hooks said."""
    said = vm.run("update-initramfs -u", timeout=1800).stderr
    path.write_bytes(vm.run("cat /boot/initrd.img-*", timeout=300).stdout_bytes)
    return said


def disk_under(vm, mount_point):
    """The kernel's name of what is mounted there."""
    return vm.run(f"basename $(realpath /sys/dev/block/$(mountpoint -d {mount_point}))").stdout[:-1]


@contextlib.contextmanager
def booted(machine):
    """It is shut down in the usual way afterwards."""
    with VM(machine) as vm:
        try:
            yield vm
        except (AssertionError, CommandError):
            print(vm.run(JOURNAL, check=False).stdout)
            raise
        vm.start("systemctl poweroff")
        assert vm.wait(300) is Ending.POWER_OFF
        vm.check_log()
        assert not re.findall(r".*(?:Failed (?:unmounting|to remount)|Unable to fin).*", vm.console)


def is_unmounted(disk):
    """Whether its ext4 was unmounted, or made read-only, before the power went."""
    head = subprocess.run(["dumpe2fs", "-h", disk.path], capture_output=True, check=True)
    return b"needs_recovery" not in head.stdout
