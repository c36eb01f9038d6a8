"""Builds what a guest boots and what it tests."""

import functools
import lzma
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from qemu.errors import VMError

CHECKOUT = Path(__file__).resolve().parent.parent
KERNELS = ("stock", "debug")
_BOOT_MODULES = ("9pnet_virtio", "9p", "virtio_blk")


@dataclass(frozen=True)
class Payload:
    kernel: Path  # see scripts/kernel
    userland: Path  # the guest's /
    directory: Path  # the guest's /opt

    def image(self, *, compressed: bool) -> Path:
        return next(self.kernel.glob("modules/*/vmlinuz" if compressed else "vmlinux"))


@functools.cache
def build(kernel: str, *, ctl: bool) -> Payload:
    """Build what is stale, once in this process.

    Guests get private copies, so rebuilding does not disturb those that run. The
    copies are in the toolchain's /run, which vanishes with it.
    """
    if "V6BLK_INSIDE" not in os.environ:
        raise VMError("this must run in the toolchain: put scripts/enter before the command")
    tree = _script("kernel", kernel)
    userland = _script("userland")
    directory = Path(tempfile.mkdtemp(dir="/run"))
    _script("module", kernel, str(directory / "v6blk.ko"))
    if ctl:
        (directory / "bin").mkdir()
        _script("ctl", str(directory / "bin/v6blkctl"))
    _make_initramfs(tree, userland, directory / "initramfs")
    return Payload(tree, userland, directory)


def _script(name: str, *args: str) -> Path:
    command = [str(CHECKOUT / "scripts" / name), *args]
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, check=False
    )
    if done.returncode:
        raise VMError(f"scripts/{name} failed")
    return Path(done.stdout.strip())


def _boot_modules(tree: Path) -> list[Path]:
    """The modules that reach the root and the disks, each after those it needs."""
    (modules,) = (tree / "modules").iterdir()
    ordered: list[str] = []
    for line in (modules / "modules.dep").read_text().splitlines():
        module, _, needs = line.partition(":")
        if Path(module).name.split(".")[0] in _BOOT_MODULES:
            ordered += [*reversed(needs.split()), module]
    return [modules / name for name in dict.fromkeys(ordered)]


def _make_initramfs(tree: Path, userland: Path, archive: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        (root / "bin").mkdir()
        (root / "modules").mkdir()
        shutil.copy(userland / "usr/bin/busybox", root / "bin")
        shutil.copy(CHECKOUT / "qemu/init", root)
        for n, module in enumerate(_boot_modules(tree)):
            data = module.read_bytes()
            if module.suffix == ".xz":
                data = lzma.decompress(data)
            (root / f"modules/{n:02}.ko").write_bytes(data)
        subprocess.run(
            ["cpio", "--quiet", "--create", "--format=newc", "--owner=0:0", f"--file={archive}"],
            input="\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*"))),
            text=True,
            cwd=root,
            check=True,
        )
