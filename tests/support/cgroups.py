"""Control groups with the I/O controller."""

import contextlib
import os

import pytest

from tests.support.expect import until

ROOT = "/sys/fs/cgroup"


def _number(disk):
    number = disk.stat().st_rdev
    return f"{os.major(number)}:{os.minor(number)}"


def _mount(lab):
    if not lab.exists(f"{ROOT}/cgroup.procs"):
        lab.sh(f"mount -t cgroup2 cgroup2 {ROOT}; echo +io >{ROOT}/cgroup.subtree_control")


def share_by_weight(lab, disk, iops):
    """Has `io.cost` share out so many requests a second, of any size, for this test."""
    _mount(lab)
    if not lab.exists(f"{ROOT}/io.cost.qos"):
        pytest.skip("this kernel has no io.cost")
    number = _number(disk)
    rates = (f"{op}bps={1 << 40} {op}seqiops={iops} {op}randiops={iops}" for op in "rw")
    lab.write(f"{ROOT}/io.cost.model", f"{number} {' '.join(rates)}")
    lab.override(f"{ROOT}/io.cost.qos", f"{number} enable=1 min=100 max=100", f"{number} enable=0")


class Cgroup:
    """A new one, whose limits and counters are those on `disk`."""

    def __init__(self, lab, name, disk):
        self.lab, self.path = lab, f"{ROOT}/{name}"
        self._disk = _number(disk)
        _mount(lab)
        lab.call(os.mkdir, self.path)
        lab.cleanup.callback(self.remove)

    def limit(self, rules):
        self.lab.write(f"{self.path}/io.max", f"{self._disk} {rules}")

    def weigh(self, weight):
        self.lab.write(f"{self.path}/io.weight", weight)
        return self

    def start(self, script):
        return self.lab.vm.start(f"echo $$ >{self.path}/cgroup.procs; {script}")

    def run(self, script):
        self.start(script).wait()

    def charged(self, counter):
        for disk, *fields in map(str.split, self.lab.read(f"{self.path}/io.stat").splitlines()):
            if disk == self._disk:
                return int(dict(field.split("=") for field in fields).get(counter, 0))
        return 0

    def remove(self):
        with contextlib.suppress(FileNotFoundError):
            self.lab.write(f"{self.path}/cgroup.kill", 1)
            with contextlib.suppress(OSError):  # its disk is gone
                self.limit("rbps=max wbps=max riops=max wiops=max")
            until(lambda: "populated 0" in self.lab.read(f"{self.path}/cgroup.events"))
            self.lab.call(os.rmdir, self.path)
