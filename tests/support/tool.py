"""v6blkctl outside the guest, for what needs no module."""

import subprocess

from qemu.payload import build


def path():
    return build("stock", ctl=True).directory / "bin/v6blkctl"


def ctl(*arguments, stdin=None, check=True):
    command = [path(), *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=check)
