"""One power cut: what is running, when QEMU is killed, and the check of what is left."""

import random
import time
from dataclasses import dataclass, field
from pathlib import Path

from qemu.machine import Disk, Machine
from qemu.vm import VM
from tests.powercut import survivor, verdict, workload
from tests.support import images
from tests.support.units import BLOCK_SIZES, MODES, M, option_line

FILESYSTEMS = ("ext4", "xfs", "btrfs")
BACKINGS = ("disk", "file", "buffered")
RAW_DEVICES = 2


@dataclass
class Target:
    """One of the devices that lose power together."""

    image: Path
    filesystem: str | None
    backing: str
    options: dict
    age_ms: int
    iops: int
    seed: int
    acknowledged: set = field(default_factory=set, repr=False)

    def make_disk(self):
        Disk.create(self.image, images.SMALLEST.get(self.filesystem, 16 * M))
        if self.filesystem:
            images.run(*images.MKFS[self.filesystem], self.image)
        if self.backing != "disk":
            images.wrap(self.image)
        return Disk(self.image, iops=self.iops)

    def for_writer(self):
        direct = {"file": "on", "buffered": "off"}.get(self.backing)
        return {
            "file": direct and images.WRAPPED,
            "options": option_line(self.options | {"direct": direct}),
            "filesystem": self.filesystem,
            "age_ms": self.age_ms,
            "seed": self.seed,
        }

    def check(self, lab):
        """`lab` is a guest that has the image in /share, to replay a filesystem's journal."""
        if self.backing != "disk":
            images.unwrap(self.image)
        if self.filesystem:
            lab.sh(f"mount --mkdir -t {self.filesystem} /share/{self.image.name} /mnt/cut")
            areas = lab.call(survivor.read_areas, "/mnt/cut")
            lab.vm.run(["umount", "/mnt/cut"])
            images.run(*images.FSCK[self.filesystem], self.image)
            data = b"".join(area.ljust(workload.AREA_BYTES, b"\0") for area in areas)
        else:
            data = self.image.read_bytes()
        broken = list(verdict.violations(self.seed, self.acknowledged, data))
        assert not broken, "\n".join([f"{self}: {len(broken)} bad sectors", *broken[:10]])
        self.image.unlink()


class Cut:
    """All but the guest's timing follows from the seed.

    Any 36 seeds in a row give every filesystem, and a raw device, every backing and mode.
    """

    def __init__(self, seed, directory):
        self.seed = seed
        chance = random.Random(seed)
        contents = [FILESYSTEMS[seed % 3]] + [None] * RAW_DEVICES
        self.targets = [
            Target(
                image=directory / f"cut{seed}-{n}.img",
                filesystem=filesystem,
                backing=BACKINGS[(seed + seed // 3 + n) % 3],
                options={
                    # The second raw device is always in the mode that has most to lose.
                    "mode": MODES[(seed + n) % 4 if n < 2 else 0],
                    "nbuf": chance.choice([15, 64, 1024] if filesystem else [4, 15, 64, 1024]),
                    "block_size": chance.choice(BLOCK_SIZES[3 if filesystem else 0 :]),
                    "policy": chance.choice(["lru", "lirs", "s3fifo"]),
                },
                age_ms=chance.choice([10, 30000]),
                iops=0 if filesystem else chance.choice([0, 300]),
                seed=chance.getrandbits(32),
            )
            for n, filesystem in enumerate(contents)
        ]
        self.acknowledgements = chance.randint(1, 16)
        self.delay = chance.uniform(0, 0.05)

    def perform(self, kernel):
        """Kill QEMU a moment after each device has acknowledged enough writes."""
        disks = [target.make_disk() for target in self.targets]
        plan = [target.for_writer() for target in self.targets]
        program = f"from tests.powercut.writer import main; main({plan})"
        memory = "1G" if kernel == "debug" else "256M"
        cpus = 1 if self.seed % 5 else 2  # one emulated CPU boots in half the time
        with VM(Machine(kernel=kernel, disks=disks, memory=memory, cpus=cpus, ctl=False)) as vm:
            writer = vm.start(["python3", "-S", "-c", program])
            for line in writer.lines():
                number, area, tag = map(int, line.split())
                self.targets[number].acknowledged.add((area, tag))
                fewest = min(len(target.acknowledged) for target in self.targets)
                if vm.running and fewest >= self.acknowledgements:
                    time.sleep(self.delay)
                    if writer.running:
                        vm.kill()
            vm.check_log()
            if vm.running or fewest < self.acknowledgements:
                writer.wait()  # raises, with the reason
