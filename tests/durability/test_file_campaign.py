"""A seeded campaign of faults below a backing file. FILE_SEEDS=from..to runs other seeds.

Its one oracle: what a successful flush covered is in the image, read afresh without v6blk.
"""

import os
import random
from dataclasses import dataclass

import pytest

from tests.inside import ledger
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.hosts import Host
from tests.support.units import NEVER_MS, K, M

SIZE = 2 * M
# The seeds take these in turn, and then each `direct`, so that a short run has every pair.
FILESYSTEMS = (
    *("ext4", "ext4-nojournal", "ext4-dioread_lock", "xfs", "btrfs", "f2fs", "exfat"),
    *("overlay", "nfs3", "nfs4", "fuse"),
)
SEEDS = range(*map(int, os.environ.get("FILE_SEEDS", "0..33").split("..")))


@dataclass
class Case:
    filesystem: str
    image: str
    direct: str
    disk: str
    sector_size: int
    operations: list[str]
    fault: str
    failing: str
    ending: str
    nbuf: int

    @classmethod
    def of(cls, seed):
        rng, filesystem = random.Random(seed), FILESYSTEMS[seed % len(FILESYSTEMS)]
        images = ["sparse", "sparse", "written"]
        images += ["fallocated"] * (filesystem not in ("nfs3", "fuse"))
        images += ["reflinked"] * 2 * (filesystem in ("xfs", "btrfs"))
        return cls(
            filesystem=filesystem,
            image=rng.choice(images),
            direct=("off", "on", "auto")[seed // len(FILESYSTEMS) % 3],
            disk=rng.choice(["/dev/vda", "/dev/vda", "/dev/vdb"]),
            sector_size=rng.choice([512, 512, 4096]),
            operations=[
                "write",
                *(op for op in ("partial", "zero", "discard") if rng.random() < 0.6),
            ],
            fault=rng.choice(["passing", "passing", "passing", "lasting", "full"]),
            failing=rng.choice(["data", "data", "space", "data writes and flushes", "all writes"]),
            ending=rng.choice(["unmount", "dropped writes"]),
            nbuf=rng.choice([16, 1024, 1024]),
        )


class Trial:
    def __init__(self, lab, seed):
        self.lab, self.seed, self.case = lab, seed, Case.of(seed)
        print(self.case)
        self.disk = MappedDisk(lab, 320 * M, self.case.disk)
        self.host = Host(lab, self.case.filesystem, self.disk)
        self.image = self._make_image()
        self.ledger = ledger.Ledger(SIZE, int(self.case.image in ("written", "reflinked")))
        self.device = self._add().quiet()
        self._data = self.host.data_ranges()
        self._ballast = None
        if self.case.filesystem == "f2fs":
            # It prints a trace whenever it stops for a failed disk.
            lab.cleanup.callback(lab.vm.excuse_function, "f2fs_stop_checkpoint")

    def _make_image(self):
        image = self.lab.file(f"{self.host}/image", 0 if self.case.image == "fallocated" else SIZE)
        if self.case.image == "fallocated":
            self.lab.sh(f"fallocate -l {SIZE} {image}")
        elif self.case.image != "sparse":
            image.write(0, SIZE, 1)
        if self.case.image == "reflinked":
            self.lab.sh(f"cp --reflink=always {image} {self.host}/copy")
        self.host.sync()
        return image

    def _add(self):
        case = self.case
        # Direct I/O to a disk with large sectors needs large ones.
        large = case.direct == "on" and (case.disk == "/dev/vdb" or case.filesystem == "f2fs")
        sector_size = 4096 if large else case.sector_size
        return self.lab.add(
            backing=self.image, direct=case.direct, sector_size=sector_size, nbuf=case.nbuf
        )

    def change(self, count):
        """Returns whether all of the changes succeeded."""
        seed, sector_size = f"{self.seed} {self.ledger.last_tag}", self.device["sector_size"]
        changes = ledger.choose(seed, self.ledger, self.case.operations, sector_size, count)
        errors = self.device.spawn(ledger.make, changes).wait()
        for (_, *change), error in zip(changes, errors, strict=True):
            self.ledger.record(*change, succeeded=not error)
        return not any(errors)

    def flush(self):
        try:
            self.device.fsync()
        except OSError as error:
            print(f"flush: {error}")
            return False
        print("flush: success")
        self.ledger.flushed()
        return True

    def write_back(self):
        """Have bdflush try every buffer, with no flush."""
        self.device["bdflush/age_ms"], self.device["bdflush/interval_ms"] = 0, 20
        until(lambda: self.device["state"] != "dirty", 120)
        self.device["bdflush/age_ms"] = NEVER_MS

    def begin_fault(self):
        if self.case.fault == "full":
            self._ballast = self.host.fill(leaving=256 * K, then_write=True)
        elif self.case.failing == "all writes":
            self.disk.fail_writes()
        elif self.case.failing == "space":
            self.disk.run_out_of_space(self._data)
        elif self.case.failing == "data":
            self.disk.break_ranges(self._data)
        else:
            self.disk.fail_writes_to(self._data)
        # The kernel would write whatever is left in the page cache, sooner or later.
        self.lab.sh(f"dd if={self.image} iflag=nocache count=0 || true")

    def end_fault(self):
        if self._ballast:
            self.lab.sh(f"rm {self._ballast}; sync")
        else:
            self.disk.heal()

    def read_afresh(self):
        if self.case.ending == "dropped writes":
            self.disk.drop_writes()
        self.device.remove(force=True)
        self.host.unmount()
        self.disk.heal()
        self.host.mount()
        return self.image.tags(0, SIZE)


def marked(seed):
    """Of the first 33, `make test` has one for each filesystem, and `make soak` has the rest."""
    turn, filesystem = divmod(seed, len(FILESYSTEMS))
    is_soak = "FILE_SEEDS" not in os.environ and turn != filesystem % 3
    return pytest.param(seed, marks=[pytest.mark.soak] * is_soak)


@pytest.mark.parametrize("seed", [marked(seed) for seed in SEEDS])
def test_what_a_successful_flush_covered_is_in_the_image(lab, seed):
    trial = Trial(lab, seed)
    rng, lasting = random.Random(f"{seed} rounds"), trial.case.fault == "lasting"
    assert trial.change(12) and trial.flush(), "with no fault yet"
    assert trial.change(12)
    trial.write_back()
    assert trial.device["stats/write_errors"] == 0

    for _ in range(1 if lasting else 3):
        trial.begin_fault()
        trial.change(12)
        rng.choice([trial.write_back, trial.flush])()
        if not lasting:
            trial.end_fault()
        trial.change(rng.choice([0, 4]))
        # A page cache reports a loss only once.
        trial.flush()
        if not trial.flush():
            break
        trial.change(8)
        trial.write_back()

    wrong = trial.ledger.wrong_sectors(trial.read_afresh())
    assert not wrong, f"{len(wrong)} sectors, as (number, tag, allowed): {wrong[:8]}"
