"""What the tools around it are told of a device and its store."""

import json

from tests.inside import uevents
from tests.support.device import CONTROL, Device
from tests.support.expect import until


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
