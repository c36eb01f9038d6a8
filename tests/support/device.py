"""A v6blk device in the guest."""

from tests.inside import files
from tests.support.units import NEVER_MS
from tests.support.volume import Volume

CONTROL = "/sys/kernel/v6blk"


class Device(Volume):
    """`device["mode"]` is a file under cache/, read as a number if it is one."""

    def __init__(self, lab, number):
        self.number = number
        self.name = f"v6blk{number}"
        self.sysfs = f"/sys/block/{self.name}/cache"
        super().__init__(lab, f"/dev/{self.name}")

    def __getitem__(self, name):
        text = self.lab.read(f"{self.sysfs}/{name}")
        return int(text) if text.isdigit() else text

    def __setitem__(self, name, value):
        self.lab.write(f"{self.sysfs}/{name}", value)

    def stats(self):
        return self.lab.call(files.read_numbers, f"{self.sysfs}/stats")

    def cached_blocks(self, read_size=4096):
        """Their numbers, the next to be recycled first."""
        return self.lab.call(files.listed_blocks, f"{self.sysfs}/buffers", read_size)

    def assert_stats(self, **expected):
        assert {name: self[f"stats/{name}"] for name in expected} == expected

    def quiet(self):
        """Forget the partition scan, and have nothing written until it must be."""
        self["bdflush/age_ms"] = self["bdflush/interval_ms"] = NEVER_MS
        self["bdflush/dirty_percent"], self["bdflush/drain_ms"] = 100, 0
        self["bdflush/flush_ms"] = 0
        self["drop"] = self["reset_stats"] = 1
        return self

    def remove(self, *, force=False):
        self.lab.write(f"{CONTROL}/remove", f"{self.number} force" if force else self.number)
