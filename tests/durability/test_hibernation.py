"""Hibernation leaves the caches out of its image, and writes the image with one flush.

The guest's root does not survive the snapshot. So a shell is read in beforehand, uses only its
builtins, and reports on the console.
"""

import re

import pytest

from qemu.machine import Disk
from qemu.vm import Ending
from tests.support import images, tool
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.lab import Lab
from tests.support.units import M

SHELL = """
cat $BASH $(ldd $BASH | grep -o '/[^ ]*') >/dev/null
say() { echo "<3>said: $*." >/dev/kmsg; }
"""


@pytest.fixture
def disks(tmp_path):
    return [Disk.create(tmp_path / name, 512 * M) for name in ("vda", "vdb", "vdc")]


def use_as_swap(lab, path):
    lab.sh(f"mkswap -q {path}; swapon {path}; echo {path} >/sys/power/resume")


def said(vm):
    until(lambda: "said: " in vm.console and vm.console.endswith("\n"), 300)
    return re.search(r"said: (.*)\.", vm.console)[1]


def test_a_machine_that_is_half_cache_hibernates_and_resumes(boot, disks):
    """An image with the caches in it would not fit in memory."""
    lab = Lab(boot(disks=disks, memory="512M"))
    fixed = lab.load(backing="/dev/vda", cache_size="260M")
    elastic = lab.add(backing="/dev/vdb", cache_size="16M", cache_min="8M").quiet()
    use_as_swap(lab, lab.add(backing="/dev/vdc", cache_size="4M"))
    lab.sh(f"echo clean | dd of={fixed} bs=4K conv=sync,fsync oflag=direct")
    fixed.read_each(range(0, 260 * M, M), M)
    assert fixed["stats/buffers_free"] == 0
    elastic.write(0, M, 1)
    lab.vm.start(f"""{SHELL}
        echo dirty | dd of={fixed} bs=4K conv=sync oflag=direct seek=1
        echo platform >/sys/power/disk
        echo disk >/sys/power/state
        read -r fixed <{fixed.sysfs}/cache_present
        read -r elastic <{elastic.sysfs}/cache_present
        {{ read -r first; read -r second; }} <{fixed}
        say $fixed $elastic $first $second
        """)
    assert lab.vm.wait(300) == Ending.POWER_OFF
    assert images.tags(disks[1].path, M) == [(1, M)]

    # This kernel has a large cache too, and reads the image through it.
    lab = Lab(boot(disks=disks, memory="512M"))
    swap = lab.load(backing="/dev/vdc", cache_size="260M")
    lab.vm.start(f"echo {swap} >/sys/power/resume")
    assert said(lab.vm) == f"{260 * M} {8 * M} clean dirty"


def requests_for_an_image(boot, disks, make_swap):
    """The writes and the flushes of an image that is made and at once restored."""
    lab = Lab(boot(disks=disks[:1], memory="512M"))
    use_as_swap(lab, make_swap(lab))
    before = lab.vm.requests(0)
    lab.vm.start(f"""{SHELL}
        echo test_resume >/sys/power/disk
        echo disk >/sys/power/state
        say resumed
        """)
    assert said(lab.vm) == "resumed"
    after = lab.vm.requests(0)
    lab.vm.kill()
    print(f"from {before} to {after}")
    return after.writes - before.writes, after.flushes - before.flushes


@pytest.mark.soak
def test_an_image_costs_what_it_does_on_dm_linear(boot, disks):
    writes, flushes = requests_for_an_image(boot, disks, lambda lab: lab.load(backing="/dev/vda"))
    linear = requests_for_an_image(boot, disks, lambda lab: MappedDisk(lab, 512 * M))
    assert flushes == 1
    assert writes <= 1.25 * sum(linear)


@pytest.mark.soak
def test_the_machine_stays_on_if_the_image_cannot_be_flushed(boot, disks):
    lab = Lab(boot(disks=disks[:1], memory="512M"))
    disk = MappedDisk(lab, 512 * M)
    swap = lab.load(backing=disk, size="500M")
    use_as_swap(lab, swap)
    swap.fsync()
    disk.fail_writes_to([(511 * M, 512 * M)])
    lab.vm.start(f"""{SHELL}
        echo platform >/sys/power/disk
        echo disk >/sys/power/state || true
        read -r present <{swap.sysfs}/cache_present
        say $present
        """)
    assert said(lab.vm) == str(32 * M)
    assert "so the image is not safe" in lab.vm.console


@pytest.mark.soak
def test_an_image_is_written_to_a_disk_that_answers_as_a_plug_ends(boot, disks):
    """dm-crypt's thread has the plug, and this disk answers before its `queue_rq` returns."""

    def make_swap(lab):
        lab.sh("""
            modprobe null_blk nr_devices=1 gb=1 memory_backed=1 irqmode=0
            echo none >/sys/block/nullb0/queue/scheduler
            dmsetup create crypt --table '0 524288 crypt cipher_null-ecb - 0 /dev/nullb0 0'
            """)
        return lab.load(backing="/dev/mapper/crypt", cache_size="16M")

    assert requests_for_an_image(boot, disks, make_swap) == (0, 0), "it resumes from that disk"


@pytest.mark.soak
def test_a_log_is_closed_in_the_image_and_works_after_the_resume(boot, disks, tmp_path):
    """The kernel that reads the image has opened the same log meanwhile."""
    disks = [disks[0], Disk.create(tmp_path / "log", 4 * M)]
    options = {"backing": "/dev/vda", "log": "/dev/vdb", "cache_size": "4M", "commit_ms": 60_000}
    lab = Lab(boot(disks=disks, memory="512M"))
    device = lab.load(**options)
    lab.sh(f"printf ',400M\\n,\\n' | sfdisk -q {device}")
    use_as_swap(lab, f"{device}p1")
    lab.vm.start(f"""{SHELL}
        echo platform >/sys/power/disk
        echo disk >/sys/power/state
        until read -r state <{device.sysfs}/log_state && [[ $state == open ]]; do :; done
        echo resumed >{device}p2
        echo 0 >{device.sysfs}/commit_ms
        say $state
        """)
    assert lab.vm.wait(300) == Ending.POWER_OFF

    lab = Lab(boot(disks=disks, memory="512M"))
    lab.vm.start(f"echo {lab.load(**options)}p1 >/sys/power/resume")
    assert said(lab.vm) == "open"
    lab.vm.kill()
    store, log = (disk.path for disk in disks)
    assert "replayed" in tool.ctl("recover", log, store).stdout
    with store.open("rb") as image:
        image.seek(401 * M)
        assert image.read(8) == b"resumed\n"
