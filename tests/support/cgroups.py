"""Control groups with the I/O controller."""

import contextlib
import os

from tests.support.expect import until

ROOT = "/sys/fs/cgroup"


class Cgroup:
    """A new one, whose limits and counters are those on `disk`."""

    def __init__(self, lab, name, disk):
        self.lab, self.path = lab, f"{ROOT}/{name}"
        number = disk.stat().st_rdev
        self._disk = f"{os.major(number)}:{os.minor(number)}"
        if not lab.exists(f"{ROOT}/cgroup.procs"):
            lab.sh(f"mount -t cgroup2 cgroup2 {ROOT}; echo +io >{ROOT}/cgroup.subtree_control")
        lab.call(os.mkdir, self.path)
        lab.cleanup.callback(self.remove)

    def limit(self, rules):
        self.lab.write(f"{self.path}/io.max", f"{self._disk} {rules}")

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
