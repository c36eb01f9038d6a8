"""Disks that fail, stall or vanish on demand."""

import os

from tests.support.expect import until
from tests.support.units import SECTOR, M
from tests.support.volume import Volume

# Its pool lies past the end of any MappedDisk, and has one block.
_FULL_THIN_VOLUME = """
dmsetup create tables --table '0 8192 linear {medium} 1048576'
dmsetup create blocks --table '0 128 linear {medium} 1064960'
dmsetup create pool --table \\
    '0 128 thin-pool /dev/mapper/tables /dev/mapper/blocks 128 0 1 error_if_no_space'
dmsetup message pool 0 create_thin 0
dmsetup create thin --table '0 1048576 thin /dev/mapper/pool 0'
dd if=/dev/zero of=/dev/mapper/thin bs=1M seek=500 count=1 oflag=direct || true
"""


class MappedDisk(Volume):
    """A device-mapper disk on the start of another. `medium` shows what has reached that."""

    def __init__(self, lab, size=64 * M, medium="/dev/vda", name="faulty"):
        super().__init__(lab, f"/dev/mapper/{name}")
        self._name = name
        self.medium = lab.volume(medium)
        self._sectors = size // SECTOR
        lab.vm.run(["dmsetup", "create", name], stdin=self._linear(0, self._sectors))
        self._stalled = False
        lab.cleanup.callback(lambda: self._stalled and self.heal())

    def heal(self):
        self._load(self._linear(0, self._sectors))
        self._stalled = False

    def fail_writes(self):
        """And flushes."""
        self._load(f"0 {self._sectors} flakey {self.medium} 0 0 1 1 error_writes")

    def drop_writes(self):
        """Say that they succeed, which leaves the medium as a power cut would."""
        self._load(f"0 {self._sectors} flakey {self.medium} 0 0 1 1 drop_writes")

    def fail_reads(self):
        self._load(f"0 {self._sectors} flakey {self.medium} 0 0 1 1 error_reads")

    def break_sectors(self, offset, length):
        """Fail whatever touches them. Flushes succeed."""
        self.break_ranges([(offset, offset + length)])

    def break_ranges(self, ranges):
        """The same, for ascending pairs of start and end."""
        self._divert(ranges, lambda _: "error")

    def fail_writes_to(self, ranges):
        """And every flush."""
        self._divert(ranges, lambda start: f"flakey {self.medium} {start} 0 1 1 error_writes")

    def run_out_of_space(self, ranges):
        """Writes there get ENOSPC, from a thin volume whose pool is full."""
        if not self.lab.exists("/dev/mapper/thin"):
            self.lab.sh(_FULL_THIN_VOLUME.format(medium=self.medium))
            self.lab.cleanup.callback(self._remove_thin_volume)
        self._divert(ranges, lambda at: f"delay {self.medium} {at} 0 /dev/mapper/thin {at} 0")

    def _remove_thin_volume(self):
        """From the top down: a pool hangs if its own devices are taken from it by force."""
        self.heal()
        self.lab.remove_all()
        self.lab.sh("dmsetup remove --retry thin pool blocks tables")

    def _divert(self, ranges, target):
        table, good = "", 0
        for start, end in ((start // SECTOR, end // SECTOR) for start, end in ranges):
            table += self._linear(good, start) + f"{start} {end - start} {target(start)}\n"
            good = end
        self._load(table + self._linear(good, self._sectors))

    def delay(self, read_ms, write_ms):
        self._load(f"0 {self._sectors} delay {self.medium} 0 {read_ms} {self.medium} 0 {write_ms}")

    def stall(self, *, reads=False):
        """Hold every write and flush, and perhaps every read, until `heal`."""
        self.delay(3_600_000 * reads, 3_600_000)
        self._stalled = True

    def stall_reads_from(self, offset):
        self._stall_from(offset, 3_600_000, 0)

    def stall_writes_from(self, offset):
        self._stall_from(offset, 0, 3_600_000)

    def _stall_from(self, offset, read_ms, write_ms):
        """Flushes pass."""
        start = offset // SECTOR
        delays = " ".join(f"{self.medium} {start} {ms}" for ms in (read_ms, write_ms, 0))
        self._load(f"{self._linear(0, start)}{start} {self._sectors - start} delay {delays}")
        self._stalled = True

    def suspend(self):
        """Hold every request until `heal`."""
        self.lab.sh(f"dmsetup suspend --nolockfs {self._name}")
        self._stalled = True

    @property
    def held(self):
        """How many requests `stall` is holding."""
        status = self.lab.vm.run(["dmsetup", "status", self._name]).stdout
        return sum(map(int, status.partition("delay")[2].split()))

    def _linear(self, start, end):
        return f"{start} {end - start} linear {self.medium} {start}\n" if start < end else ""

    def _load(self, table):
        name = self._name
        self.lab.vm.run(f"dmsetup load {name}; dmsetup resume --nolockfs {name}", stdin=table)


class ScsiDisk(Volume):
    """A disk of scsi_debug's, which has a write cache and cannot discard."""

    _SYNCHRONIZE_CACHE = "0x35"

    def __init__(self, lab, parameters=""):
        lab.sh(f"modprobe -a sd_mod; modprobe scsi_debug dev_size_mb=16 delay=0 {parameters}")
        super().__init__(lab, "/dev/sda")
        until(lambda: lab.exists("/sys/block/sda/queue") and lab.exists(self.path))
        address = os.path.basename(lab.call(os.readlink, "/sys/block/sda/device"))
        self._rules = f"/sys/kernel/debug/scsi_debug/{address}/error"

    def delay(self, ms):
        """Every command."""
        self.lab.write("/sys/bus/pseudo/drivers/scsi_debug/ndelay", ms * 1_000_000)

    def fail_flushes(self):
        """Always, with CHECK CONDITION and a medium error."""
        self.lab.write(self._rules, f"2 1 {self._SYNCHRONIZE_CACHE} 0x0 0x0 0x2 0x3 0xc 0x0")

    def heal(self):
        self.lab.write(self._rules, f"- 2 {self._SYNCHRONIZE_CACHE}")

    def unplug(self):
        self.lab.write("/sys/block/sda/device/delete", 1)
