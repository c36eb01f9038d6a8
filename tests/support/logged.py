"""A device whose store and log can each fail, or lose their power together."""

from tests.support.faulty import MappedDisk
from tests.support.units import M

LOG_BYTES = 4 * M


class Logged:
    def __init__(self, lab, size=16 * M, log_bytes=LOG_BYTES, **options):
        self.lab = lab
        self.store = MappedDisk(lab, size)
        self.log = MappedDisk(lab, log_bytes, "/dev/vdb", "log")
        self.options = {"backing": self.store, "log": self.log, "nbuf": 512, **options}
        self.device = self.add().quiet()

    def add(self, **changes):
        self.device = self.lab.add(**(self.options | changes))
        return self.device

    def cut_power(self, unmount=None):
        """Leave both disks as they are now, and remove the device."""
        self.store.drop_writes()
        self.log.drop_writes()
        if unmount:
            self.lab.sh(f"umount {unmount}")
        self.device.remove(force=True)
        self.store.heal()
        self.log.heal()

    def recover(self):
        """Cut the power, and make the device again."""
        self.cut_power()
        return self.add()
