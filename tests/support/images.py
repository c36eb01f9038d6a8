"""Makes and checks disk images on the host, where it is quick."""

import subprocess
import tempfile
from pathlib import Path

from tests.inside import stamps

MKFS = {
    "ext4": ["mkfs.ext4", "-qF", "-b4096", "-Elazy_itable_init=0"],
    "xfs": ["mkfs.xfs", "-qf"],
    "btrfs": ["mkfs.btrfs", "-qf"],
    "vfat": ["mkfs.vfat", "-I"],
    "minix": ["mkfs.minix", "-3"],
}
FSCK = {
    "ext4": ["e2fsck", "-fn"],
    "xfs": ["xfs_repair", "-n"],
    "btrfs": ["btrfs", "check", "--check-data-csum"],
    "vfat": ["fsck.vfat", "-n"],
    "minix": ["fsck.minix", "-f"],
}
SMALLEST = {"ext4": 32 << 20, "xfs": 300 << 20, "btrfs": 128 << 20}
WRAPPED = "image"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"


def tags(image, length):
    with image.open("rb") as file:
        return stamps.runs(0, file.read(length))


def wrap(image):
    """Turn an image into an ext4 filesystem that has it as the sparse file WRAPPED."""
    kibibytes = (image.stat().st_size >> 10) + (32 << 10)
    with tempfile.TemporaryDirectory(dir=image.parent) as root:
        image.rename(Path(root, WRAPPED))
        run(*MKFS["ext4"], "-d", root, image, f"{kibibytes}k")


def unwrap(image):
    """Undo `wrap`, after replaying the journal and checking the filesystem."""
    outer = image.rename(image.with_suffix(".outer"))
    run("e2fsck", "-p", "-Ejournal_only", outer)
    run(*FSCK["ext4"], outer)
    extract = f'debugfs -R "cat {WRAPPED}" "$1" | cp --sparse=always /dev/stdin "$2"'
    run("bash", "-o", "pipefail", "-c", extract, "bash", outer, image)
    outer.unlink()
