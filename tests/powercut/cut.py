"""One boot: what is running, when QEMU is killed, and the check of what is left."""

import random
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from qemu.machine import Disk, Machine
from qemu.vm import VM
from tests.inside.stamps import SECTOR, stamp
from tests.powercut import bank, survivor, verdict, workload
from tests.support import images, tool
from tests.support.units import BLOCK_SIZES, MODES, M, option_line

FILESYSTEMS = ("ext4", "xfs", "btrfs")
BACKINGS = ("disk", "file", "buffered")
RAW_DEVICES = 2
# A log knows a raw store by this, in its first sector, when the store has another name.
_LABEL = stamp(0, SECTOR, 1 << 40)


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
    log: str | None = None  # "disk" or "file"
    commit_ms: int = 0
    nobarrier: bool = False  # defer flushes by dropping them, which must fail the checks
    replay: str = "module"  # or "tool"
    acknowledged: set = field(default_factory=set, repr=False)

    @property
    def log_image(self):
        return self.image.with_suffix(".log")

    @property
    def has_bank(self):
        return bool(self.filesystem and (self.log or self.nobarrier))

    def make_disks(self):
        Disk.create(self.image, images.SMALLEST.get(self.filesystem, 16 * M))
        if self.filesystem:
            images.run(*images.MKFS[self.filesystem], self.image)
        else:
            with self.image.open("r+b") as image:
                image.write(_LABEL)
        if self.backing != "disk":
            images.wrap(self.image)
        disks = [Disk(self.image, iops=self.iops)]
        if self.log:
            disks.append(Disk.create(self.log_image, 4 * M))
        if self.log == "file":
            images.wrap(self.log_image)
        return disks

    def for_writer(self, names):
        """`names` gives those of the guest's disks, in the order of `make_disks`."""
        direct = {"file": "on", "buffered": "off"}.get(self.backing)
        return {
            "backing": (next(names), direct and images.WRAPPED),
            "log": self.log and (next(names), self.log == "file" and images.WRAPPED),
            "commit_ms": self.commit_ms,
            "options": option_line(self.options | {"direct": direct}),
            "filesystem": self.filesystem,
            "mount_options": "nobarrier" * self.nobarrier,
            "bank": self.has_bank,
            "age_ms": self.age_ms,
            "seed": self.seed,
        }

    def is_ready(self, acknowledgements):
        """Whether enough has been acknowledged for a cut to show something."""
        in_bank = not self.has_bank or (bank.AREA, 1) in self.acknowledged
        return len(self.acknowledged) >= acknowledgements and in_bank

    def copy(self, number):
        """Itself as it is now, with images of its own."""
        image = self.image.with_stem(f"{self.image.stem}-{number}")
        copy = replace(self, image=image, acknowledged=set(self.acknowledged))
        images.run("cp", "--sparse=always", self.image, copy.image)
        if self.log:
            images.run("cp", "--sparse=always", self.log_image, copy.log_image)
        return copy

    def _recover(self, lab):
        if self.log == "file":
            images.unwrap(self.log_image)
        if self.replay == "tool":
            images.run(tool.path(), "recover", self.log_image, self.image)
        else:
            store, log = (f"/share/{path.name}" for path in (self.image, self.log_image))
            lab.add(backing=store, log=log, cache_size="4M", direct="off").remove()

    def _read_filesystem(self, lab, acknowledged):
        lab.sh(f"mount --mkdir -t {self.filesystem} /share/{self.image.name} /mnt/cut")
        try:
            areas = lab.call(survivor.read_areas, "/mnt/cut")
            if self.has_bank:
                commits = max((tag for area, tag in acknowledged if area == bank.AREA), default=0)
                assert lab.call(bank.audit, "/mnt/cut") >= commits, f"{self}: commits are lost"
        finally:
            lab.vm.run(["umount", "/mnt/cut"])
        images.run(*images.FSCK[self.filesystem], self.image)
        return b"".join(area.ljust(workload.AREA_BYTES, b"\0") for area in areas)

    def check(self, lab):
        """`lab` is a guest that has the images in /share, to replay a log or a journal."""
        if self.backing != "disk":
            images.unwrap(self.image)
        if self.log:
            self._recover(lab)
        promised = set() if self.nobarrier else self.acknowledged
        if self.filesystem:
            data = self._read_filesystem(lab, promised)
        else:
            data = self.image.read_bytes().replace(_LABEL, bytes(SECTOR), 1)
        if self.log or self.nobarrier:
            # The device shows one instant, when a filesystem may still have held plain writes.
            kinds = [workload.FSYNC, workload.FUA] + [workload.PLAIN] * (not self.filesystem)
            promised = promised | verdict.implied(self.seed, data, kinds)
        broken = list(verdict.violations(self.seed, promised, data))
        assert not broken, "\n".join([f"{self}: {len(broken)} bad sectors", *broken[:10]])
        self.image.unlink()
        self.log_image.unlink(missing_ok=True)


class Boot:
    """All but the guest's timing follows from the seed.

    One device has no log, one a log, and one commit_ms too. Any 108 seeds in a row give every
    filesystem, and a raw device, every backing and mode with each of the three.
    """

    def __init__(self, seed, directory, nobarrier=False):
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
        for n, target in enumerate(self.targets):
            if logging := (seed // 9 + n) % 3:
                target.log = chance.choice(["disk", "disk", "file"])
                target.commit_ms = chance.choice([20, 300]) if logging == 2 else 0
                target.replay = chance.choice(["module", "tool"])
        if nobarrier:
            plain = {"log": None, "commit_ms": 0, "filesystem": "ext4", "nobarrier": True}
            self.targets = [replace(self.targets[0], **plain)]
            self.targets[0].options["mode"] = "writeback"
        self.acknowledgements = chance.randint(1, 16)
        self.delay = chance.uniform(0, 0.05)

    def perform(self, kernel, cuts):
        """Kill QEMU a moment after each device has acknowledged enough writes.

        For more than one cut, it is first stopped while its disks are copied, and goes on until the
        filesystem has acknowledged more. Returns the targets of each cut.
        """
        first, copies, goal = self.targets[0], [], 0
        disks = [disk for target in self.targets for disk in target.make_disks()]
        names = (f"/dev/vd{letter}" for letter in "abcdefgh")
        plan = [target.for_writer(names) for target in self.targets]
        program = f"from tests.powercut.writer import main; main({plan})"
        memory = "1G" if kernel == "debug" else "256M"
        cpus = 1 if self.seed % 5 else 2  # one emulated CPU boots in half the time
        with VM(Machine(kernel=kernel, disks=disks, memory=memory, cpus=cpus, ctl=False)) as vm:
            writer = vm.start(["python3", "-S", "-c", program])
            ready = False
            for line in writer.lines():
                number, area, tag = map(int, line.split())
                self.targets[number].acknowledged.add((area, tag))
                ready = all(target.is_ready(self.acknowledgements) for target in self.targets)
                if not (vm.running and ready and len(first.acknowledged) >= goal):
                    continue
                time.sleep(self.delay)
                if len(copies) + 1 < cuts:
                    with vm.stopped():
                        copies.append([target.copy(len(copies)) for target in self.targets])
                    goal = len(first.acknowledged) + self.acknowledgements + 10
                elif writer.running:
                    vm.kill()
            vm.check_log()
            if vm.running or not ready:
                writer.wait()  # raises, with the reason
        return [*copies, self.targets]
