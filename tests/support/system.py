"""A guest that boots a whole Debian system, which `tests/system/make-system` has made."""

import contextlib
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
