"""The guest's hardware, as QEMU's command line."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qemu.arch import GUEST
from qemu.errors import VMError

_EMULATED_CPU = ["-cpu", GUEST.emulated_cpu]
_EMULATION = ["-accel", "tcg,thread=multi", *_EMULATED_CPU]
_COUNTING = ["-accel", "tcg,thread=single", "-icount", "shift=0,sleep=off", *_EMULATED_CPU]
_KVM = ["-accel", "kvm", "-cpu", "host"]


@dataclass(frozen=True)
class Disk:
    """A raw image. Limits of 0 mean none."""

    path: Path
    iops: int = 0
    bps: int = 0
    sector_size: int = 512

    @classmethod
    def create(
        cls, path: Path, size: int, *, iops: int = 0, bps: int = 0, sector_size: int = 512
    ) -> "Disk":
        """Make `path` a sparse file of `size` zero bytes."""
        with path.open("wb") as image:
            image.truncate(size)
        return cls(path, iops, bps, sector_size)


@dataclass(frozen=True)
class Machine:
    kernel: str = "stock"
    disks: Sequence[Disk] = ()  # /dev/vda onward
    share: Path | None = None  # writable at /share
    memory: str = "2G"
    cpus: int = 2
    icount: bool = False  # an instruction takes a nanosecond, and idling none; needs one CPU
    ctl: bool = True  # build v6blkctl and put it on the PATH
    suspend: bool = False  # let the guest survive suspend to RAM; it boots slower
    initrd: Path | None = None  # for booting another system, which must start the agent
    append: str = ""  # more for the kernel's command line
    firmware: Path | None = None  # a BIOS or UEFI image, which boots such a system from the disks

    def __post_init__(self) -> None:
        if self.icount and self.cpus != 1:
            raise VMError("a guest that counts instructions has one CPU")
        if self.suspend and not GUEST.can_suspend:
            raise VMError(f"QEMU cannot suspend an {GUEST.name} guest to RAM")

    def arguments(self) -> list[str]:
        """Everything but the kernel and the host's ends of the chardevs."""
        args = ["-nodefaults", "-no-user-config", "-display", "none", "-no-reboot"]
        args += ["-machine", GUEST.board]
        args += _COUNTING if self.icount else _KVM if GUEST.has_kvm() else _EMULATION
        args += ["-m", self.memory, "-smp", str(self.cpus)]

        export = "security_model=none,multidevs=remap"
        args += ["-fsdev", f"local,id=root,path=/,readonly=on,{export}"]
        devices = ["virtio-serial-pci,max_ports=2", "virtio-9p-pci,fsdev=root,mount_tag=root"]
        if self.share:
            args += ["-fsdev", f"local,id=share,path={_escape(self.share)},{export}"]
            devices.append("virtio-9p-pci,fsdev=share,mount_tag=share")
        for n, disk in enumerate(self.disks):
            args += [
                "-drive",
                f"id=disk{n},if=none,format=raw,file={_escape(disk.path.absolute())},"
                "discard=unmap,werror=report,"
                f"throttling.iops-total={disk.iops},throttling.bps-total={disk.bps}",
            ]
            devices.append(
                f"virtio-blk-pci,drive=disk{n},"
                f"logical_block_size={disk.sector_size},physical_block_size={disk.sector_size}"
            )

        for n, device in enumerate(devices):
            if self.suspend:
                # Linux's 9p cannot resume from a reset, which only PCI Express can skip.
                args += ["-device", f"pcie-root-port,id=port{n},chassis={n + 1}"]
                args += ["-device", f"{device},bus=port{n},x-pcie-pm-no-soft-reset=on"]
            else:
                args += ["-device", device]
        return [*args, "-device", "virtserialport,chardev=agent"]


def _escape(path: Path) -> str:
    return str(path).replace(",", ",,")
