"""How a device and its store are shown to belong together."""

import json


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
