"""v6blkctl: making, changing and removing devices."""

import json
import os

from tests.inside import files
from tests.support.device import Device
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, K, M

AS_NOBODY = "setpriv --reuid=65534 --regid=65534 --clear-groups"


def refusal(lab, command):
    done = lab.vm.run(command, check=False)
    assert done.status != 0 and not done.stdout, done
    return done.stderr


def test_create_list_set_and_remove(lab):
    lab.load(nr_devices=0)
    image = lab.file("/tmp/my disk é.img", 8 * M)
    created = lab.sh("""
        v6blkctl create --size 1m
        cd /tmp
        v6blkctl create 'my disk é.img' --cache-size 64KiB --mode WriteThrough --id 7
        v6blkctl create --share /dev/v6blk7 --readonly
        """)
    assert created.split() == ["/dev/v6blk0", "/dev/v6blk7", "/dev/v6blk1"]

    lab.sh("v6blkctl set v6blk7 mode=writeback --nbuf 32 --age-ms 60000")
    ram, sharer, cached = json.loads(lab.sh("v6blkctl list --json"))
    assert (ram["backing"], ram["size"]) == ("ram", M)
    assert (sharer["share"], sharer["readonly"], sharer["nbuf"]) == (["v6blk7"], True, 32)
    assert (cached["backing"], cached["mode"], cached["age_ms"]) == (image.path, "writeback", 60000)

    Device(lab, 7).write(0, 16 * K, 1)
    header, row = lab.sh(f"{AS_NOBODY} v6blkctl list 7").splitlines()
    cells = dict(zip(header.split(), row.split(maxsplit=9), strict=True))
    assert (cells["DIRTY"], cells["STATE"], cells["BACKING"]) == ("16K", "dirty", image.path)

    lab.sh("v6blkctl remove /dev/v6blk7 v6blk0 1")
    assert not lab.devices() and image.tags(0, 16 * K) == [(1, 16 * K)]


def test_create_takes_the_words_of_set_and_of_the_configuration(lab):
    lab.load(nr_devices=0)
    lab.file("/tmp/image", 8 * M)
    for line in [
        "/tmp/image cache_size=11.2M readonly id=3",
        "backing=image cache_size=11.2M readonly=on id=v6blk3",
        "'backing=\"image\"' cache_size=11.2M readonly id=3",
        "--readonly cache_size=11.2M --id /dev/v6blk3 image",
        "cache_size=11.2M --readonly image id=3",
    ]:
        assert lab.sh(f"cd /tmp; v6blkctl create {line}") == "/dev/v6blk3\n"
        (made,) = json.loads(lab.sh("v6blkctl list --json"))
        assert (made["backing"], made["nbuf"], made["readonly"]) == ("/tmp/image", 2867, True)
        lab.sh("v6blkctl remove 3")
    assert "given twice" in refusal(lab, "v6blkctl create /tmp/image backing=ram")


def test_every_setting_that_is_listed_makes_the_same_device_again(lab):
    lab.load(nr_devices=0)
    lab.sh("v6blkctl create /dev/vda size=100.5M cache_size=5.6M readahead=1.5K advise")
    (first,) = json.loads(lab.sh("v6blkctl list --json"))
    unset = {"device", "state", "cache_present", "log_state", "flushes_deferred", "share", "nbuf"}
    words = " ".join(f"{name}={value}" for name, value in first.items() if name not in unset)
    lab.sh(f"v6blkctl remove 0; v6blkctl create {words}")
    assert json.loads(lab.sh("v6blkctl list --json")) == [first]


def test_paths_stay_text(lab):
    lab.load(nr_devices=0)
    for name in "007", "true", "ram", "size=1M", "readonly", "a\\b\tc":
        lab.file(f"/tmp/{name}", M)
        device = lab.sh(f"cd /tmp; v6blkctl create '{name}'").strip()
        assert json.loads(lab.sh(f"v6blkctl stats --json {device}"))["backing"] == f"/tmp/{name}"
    assert 'backing="/tmp/a\\\\b\tc"' in lab.sh("v6blkctl stats --prometheus")
    assert "\t" not in lab.sh("v6blkctl list")


def test_errors_name_the_cause_and_the_remedy(lab):
    assert "modprobe v6blk" in refusal(lab, "v6blkctl create")
    device = lab.load()
    lab.call(os.open, device.path, os.O_RDONLY)
    for command, cause, remedy in [
        ("v6blkctl create /tmp/missing", "/tmp/missing: no such file", "truncate -s"),
        ("v6blkctl create /tmp", "is a directory", "image file"),
        ("v6blkctl create --block-size 3000", "block_size=3000: must be 512", "--help"),
        ("v6blkctl create --cache-size 512G", "MiB is available", "smaller cache_size"),
        ("v6blkctl create --id 0", "exists already", "another id"),
        ("v6blkctl create --bakcing x", "--bakcing", "--backing"),
        ("v6blkctl set 0 nbuf=3", "nbuf=3", "--help"),
        ("v6blkctl set 0 block_size=512", "block_size", "only these can change"),
        ("v6blkctl stats 5", "there is no /dev/v6blk5", "v6blkctl list"),
        ("v6blkctl remove 0", "is open", "Unmount"),
        (f"{AS_NOBODY} v6blkctl create", "Permission denied", "as root"),
    ]:
        message = refusal(lab, command)
        assert cause in message and remedy in message, message
    assert lab.devices() == {0}


def test_flush_shows_progress_and_reports_failure(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    device.write(0, M, 1)
    shown = lab.vm.run("v6blkctl flush --progress 0").stderr
    assert "1M written, 0B left" in shown and disk.tags(0, M) == [(1, M)]

    device.write(0, BLOCK, 2)
    disk.fail_writes()
    assert "still in the cache" in refusal(lab, "v6blkctl flush 0")
    assert "--force" in refusal(lab, "v6blkctl remove 0")
    assert "1 dirty buffers" in lab.vm.run("v6blkctl remove --force 0").stderr
    assert not lab.devices()


def test_a_failing_store_is_replaced_as_the_errors_advise(lab):
    disk = MappedDisk(lab)
    device = lab.add(backing=disk).quiet()
    device.write(0, M, 1)
    lab.vm.run(["dmsetup", "create", "again"], stdin=f"0 {64 * M // 512} linear /dev/vda 0")
    assert "is healthy" in refusal(lab, "v6blkctl set 0 --backing /dev/mapper/again")
    disk.fail_writes()
    for command in "flush 0", "remove 0", "set 0 mode=writethrough":
        assert "v6blkctl set /dev/v6blk0 backing=PATH" in refusal(lab, f"v6blkctl {command}")
    lab.sh("cd /dev/mapper; v6blkctl set 0 mode=writethrough backing=again")
    assert device["backing"] == "/dev/mapper/again"
    assert disk.medium.tags(0, M) == [(1, M)]


def test_up_and_down_follow_a_file(lab):
    lab.load()
    lab.file("/tmp/an image", M)
    lines = ["# devices", 'backing="an image" id=1', "mode=fast", "size=2M  # RAM", ""]
    lab.call(files.create, "/tmp/conf", 0)
    lab.write("/tmp/conf", "\r\n".join(lines).encode("utf-8-sig"))
    for created in "/dev/v6blk1\n/dev/v6blk2\n", "":
        done = lab.vm.run("v6blkctl up /tmp/conf", check=False)
        assert (done.status, done.stdout) == (1, created)
        assert "line 3: mode=fast" in done.stderr
    assert Device(lab, 1)["size"] == M, "the path is relative to the file"

    lab.sh("v6blkctl down /tmp/conf")
    assert lab.devices() == {0}


def test_the_manual_and_the_completions(lab):
    page = lab.sh("v6blkctl generate /tmp; cat /tmp/v6blkctl.8").replace("\\-", "-")
    assert all(word in page for word in ("advise", "--cache-size", "--prometheus"))
    offered = lab.sh("""
        source /tmp/v6blkctl.bash
        COMP_WORDS=(v6blkctl create --mode writeb) COMP_CWORD=3
        _v6blkctl v6blkctl writeb --mode
        echo "${COMPREPLY[@]}"
        """)
    assert offered.split() == ["writeback", "writebehind"]
