"""Types the commands of docs/recipes.md, cuts the power, and checks that each device is back."""

import json
import re

import pytest

from qemu.machine import Disk
from qemu.payload import CHECKOUT
from tests.support.lab import Lab
from tests.support.nbd import NbdServer
from tests.support.units import M

# The page's disks, which are /dev/vdb onward. /dev/vda stands for the machine's own.
DISKS = [
    "/dev/disk/by-id/ata-DATA-part1",
    "/dev/mmcblk0p3",
    "/dev/mmcblk0p4",
    "/dev/disk/by-id/ata-BUILD-part1",
    "/dev/disk/by-id/ata-BUILD-part2",
]
MOUNTS = {0: "/srv/db", 2: "/srv/data", 3: "/srv/far", 4: "/srv/build"}
EXPORT = "/srv/images/export"

# The guest's root is read-only, so what the recipes change is kept on /dev/vda.
BOOT = """
mount /dev/vda /srv
mkdir -p /srv/{etc,work,lib,images} /dev/disk/by-id
mount -t overlay -o lowerdir=/etc,upperdir=/srv/etc,workdir=/srv/work etc /etc
mount --bind /srv/lib /var/lib
insmod $V6BLK_KO nr_devices=0
"""
# What the reader has before the first recipe.
DATA = f"""
mkfs.ext4 -q {DISKS[0]}; mount --mkdir {DISKS[0]} /srv/db
mkfs.ext4 -q {DISKS[1]}; mount --mkdir {DISKS[1]} /srv/data
echo old | tee /srv/db/note /srv/data/note
mkfs.ext4 -q {EXPORT} 16M
truncate -s 16M /srv/images/guest.raw
echo , | sfdisk -q /srv/images/guest.raw
"""


def commands():
    page = (CHECKOUT / "docs/recipes.md").read_text().replace("storage.example", "127.0.0.1")
    typed = "".join(re.findall(r"```console\n(.*?)```", page, re.S)).replace("\\\n", "")
    assert all(line.startswith("# ") for line in typed.splitlines())
    return [line.removeprefix("# ") for line in typed.splitlines()]


def start(vm):
    links = (f"ln -s /dev/vd{letter} {name}" for letter, name in zip("bcdef", DISKS, strict=True))
    vm.run("\n".join([BOOT, *links]))
    return Lab(vm)


@pytest.mark.soak
def test_the_recipes(boot, tmp_path):
    sizes = [512 * M] + [16 * M] * len(DISKS)
    disks = [Disk.create(tmp_path / f"disk{n}", size) for n, size in enumerate(sizes)]
    vm = boot(disks=disks, memory="3G")
    vm.run("mkfs.ext4 -q /dev/vda")
    lab = start(vm)
    lab.sh(DATA)
    NbdServer(lab, lab.volume(EXPORT))
    for command in commands():
        lab.sh(command)

    devices = json.loads(lab.sh("v6blkctl list --json"))
    flushes = [(device["log_state"], device["commit_ms"]) for device in devices]
    assert flushes == [("open", 0), ("none", 0), ("open", 60000), ("none", 0), ("open", 5000)]
    assert not lab.exists("/dev/v6blk1p1")

    # Each write is made safe in the way that its recipe gives. The last sync is the NBD server's.
    for number, path in MOUNTS.items():
        assert lab.sh(f"findmnt -no SOURCE {path}") == f"/dev/v6blk{number}\n"
        lab.sh(f"echo new >>{path}/note; sync -f {path}")
    lab.sh("echo new | dd of=/dev/v6blk1 bs=1M seek=1 conv=fsync")
    for command in commands():
        if "v6blkctl flush" in command:
            lab.sh(command)
    lab.sh("sync -f /srv")
    vm.kill()

    vm = boot(disks=disks, memory="3G")
    lab = start(vm)
    NbdServer(lab, lab.volume(EXPORT)).connect()
    lab.sh("v6blkctl up")
    assert "v6blk0: replayed" in vm.log
    notes = [lab.sh(f"mount /dev/v6blk{n} {path}; cat {path}/note") for n, path in MOUNTS.items()]
    assert notes == ["old\nnew\n", "old\nnew\n", "new\n", "new\n"]
    assert lab.sh("dd if=/dev/v6blk1 bs=1 skip=1M count=4") == "new\n"
