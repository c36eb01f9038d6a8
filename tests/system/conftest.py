"""A Debian system with systemd and udev, and the package: `make test-system`."""

import dataclasses
import subprocess

import pytest

from qemu.machine import Disk
from qemu.payload import build
from tests.support.system import booted, install

# LVM's monitor takes locks under /run/lock as it stops, and nothing keeps that mounted meanwhile.
ORDER_LVM = r"""
mkdir /etc/systemd/system/lvm2-monitor.service.d
printf '[Unit]\nAfter=run-lock.mount\n' >/etc/systemd/system/lvm2-monitor.service.d/locks.conf
"""


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The package is installed without its compilers, beside a module that was built outside."""
    module = build("stock", ctl=False).directory / "v6blk.ko"
    machine = install(tmp_path_factory.mktemp("system"), spare_disks=4, module=module)
    with booted(machine) as vm:
        vm.run("dpkg --force-depends --no-triggers --install /v6blk.deb", timeout=900)
        vm.run(ORDER_LVM)
        vm.run("systemctl daemon-reload", timeout=300)
    return machine


@pytest.fixture(scope="module")
def machine(installed, tmp_path_factory):
    """A copy of that, for the tests of one file."""
    directory = tmp_path_factory.mktemp("copy")
    subprocess.run(["cp", *(disk.path for disk in installed.disks), directory], check=True)
    disks = [Disk(directory / disk.path.name) for disk in installed.disks]
    yield dataclasses.replace(installed, disks=disks)
    for disk in disks:
        disk.path.unlink()
