"""What the tools around it are told of a device and its store."""

import json
import os

import pytest

from tests.inside import files, uevents
from tests.support.device import CONTROL, Device
from tests.support.expect import until
from tests.support.faulty import MappedDisk


def test_the_files_work_when_udev_hears_of_the_disk(lab):
    lab.load(nr_devices=0)
    settings = {"cache/bdflush/age_ms": "7", "cache/mode": "writethrough", "cache/nbuf": "64"}
    udev = lab.spawn(uevents.write_on_arrival, "v6blk0", settings)
    until(lambda: lab.exists("/tmp/listening"))
    lab.sh(f"taskset 1 sh -c 'echo backing=/dev/vda >{CONTROL}/add'")
    udev.wait()
    device = Device(lab, 0)
    assert [device[name] for name in ("bdflush/age_ms", "mode", "nbuf")] == [7, "writethrough", 64]


def test_backing_follows_a_file_as_losetup_does(lab):
    lab.load(nr_devices=0)
    lab.sh("""
        cd /tmp; truncate -s 1M image; ln -s image link
        echo backing=./link >/sys/kernel/v6blk/add
        losetup --read-only /dev/loop0 link
    """)
    for change, expected in [
        ("true", "/tmp/image"),
        ("mkdir /tmp/d; mv /tmp/image /tmp/d/moved; touch /tmp/image", "/tmp/d/moved"),
        ("mv /tmp/d /tmp/e", "/tmp/e/moved"),
        ("rm /tmp/e/moved", "/tmp/e/moved (deleted)"),
    ]:
        (listed,) = json.loads(lab.sh(f"{change}; v6blkctl list --json"))
        assert listed["backing"] == lab.read("/sys/block/loop0/loop/backing_file") == expected


def links(lab, name, kind):
    return lab.call(os.listdir, f"/sys/class/block/{name}/{kind}")


@pytest.mark.debug
@pytest.mark.parametrize("store", ["vda", "vda1"])
def test_lsblk_and_udev_learn_of_the_claim_and_its_end(lab, store):
    lab.vm.run(["sfdisk", "-q", "/dev/vda"], stdin="size=8MiB")
    lab.load(nr_devices=0)
    events = lab.call(uevents.during, files.write, f"{CONTROL}/add", f"backing=/dev/{store}")
    assert {"add v6blk0", "change vda", "change vda1"} <= set(events)
    assert (links(lab, store, "holders"), links(lab, "v6blk0", "slaves")) == (["v6blk0"], [store])
    assert "v6blk0" in lab.sh(f"lsblk --list --output NAME /dev/{store}").split()

    events = lab.call(uevents.during, files.write, f"{CONTROL}/remove", "0")
    assert events[-3:] == ["remove v6blk0", "change vda", "change vda1"]
    assert not links(lab, store, "holders")


@pytest.mark.debug
def test_the_links_follow_a_replacement(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk, size="4M").quiet()
    for new, name in (disk, "dm-0"), (lab.sh("losetup -f --show /dev/vda").strip(), "loop0"):
        disk.fail_reads()
        device["backing"] = new
        assert links(lab, device.name, "slaves") == [name]
    assert (links(lab, "dm-0", "holders"), links(lab, "loop0", "holders")) == ([], [device.name])
