"""A guest to measure in."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from qemu.arch import GUEST
from qemu.machine import Machine
from qemu.vm import VM


@contextlib.contextmanager
def boot(machine: Machine) -> Iterator[VM]:
    """With the module loaded and no device. A splat voids the measurement."""
    with VM(machine) as vm:
        try:
            vm.run("insmod $V6BLK_KO nr_devices=0")
            yield vm
        finally:
            vm.check_log()


def describe(vm: VM) -> str:
    linux = f"Linux {vm.run(['uname', '-r']).stdout.strip()}"
    if vm.machine.icount:
        return f"{linux}, one emulated CPU that counts instructions"
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = names[0] if names else f"an {GUEST.name} CPU"
    how = "under KVM" if GUEST.has_kvm() else "emulated"
    return f"{linux}, {vm.machine.cpus} CPUs {how} on {cpu}"
