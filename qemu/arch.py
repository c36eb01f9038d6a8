"""What differs between the architectures that a guest can have."""

import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Arch:
    name: str  # as `uname -m` has it
    board: str
    emulated_cpu: str
    command_line: str  # for the kernel
    can_suspend: bool  # to RAM, in a way that QEMU can wake it from

    @property
    def qemu(self) -> str:
        return f"qemu-system-{self.name}"

    def has_kvm(self) -> bool:
        if self.name != platform.machine() or not os.access("/dev/kvm", os.R_OK | os.W_OK):
            return False
        # On x86, /dev/kvm can exist on a CPU that cannot virtualise, and QEMU then hangs.
        cpus = Path("/proc/cpuinfo").read_text()
        return self is not AMD64 or bool(re.search(r"\b(vmx|svm)\b", cpus))


AMD64 = Arch(
    name="x86_64",
    board="q35,sata=off,smbus=off,vmport=off,i8042=off",
    # Emulated `rep movs` copies memory five times slower than a plain loop does.
    emulated_cpu="max,-erms,-fsrm,-la57",
    command_line="console=ttyS0 no_timer_check tsc=reliable",
    can_suspend=True,
)
ARM64 = Arch(
    name="aarch64",
    board="virt,gic-version=max",
    # Signed return addresses and long vectors are slow to emulate.
    emulated_cpu="max,pauth=off,sve=off,sme=off",
    command_line="console=ttyAMA0",
    can_suspend=False,
)

# scripts/enter sets the variable, from ARCH or else the host's architecture.
GUEST = ARM64 if os.environ.get("V6BLK_ARCH") == "arm64" else AMD64
