"""v6blkctl on a device that has a log."""

import json
import re

from tests.support.device import Device
from tests.support.expect import until
from tests.support.faulty import MappedDisk
from tests.support.units import BLOCK, K, M

DEFERRED = "flushes are deferred: a crash loses the last 600000 ms"
RING = 4 * M - 2 * BLOCK


def logged(lab, **options):
    store, log = lab.file("/tmp/store", 8 * M), lab.file("/tmp/log", 4 * M)
    return lab.add(backing=store, log=log, **options).quiet()


def test_create_set_and_list_say_when_flushes_are_deferred(lab):
    lab.load()
    plain = lab.sh("v6blkctl list")
    lab.file("/tmp/store", M)
    lab.file("/tmp/my log", 4 * M)
    done = lab.vm.run("cd /tmp; v6blkctl create store --log 'my log' --commit-ms 600000")
    assert done.stdout == "/dev/v6blk1\n" and DEFERRED in done.stderr
    listing = lab.sh("v6blkctl list")
    assert f"/dev/v6blk1: {DEFERRED}" in listing and "the log /tmp/my log is 0.0% full" in listing
    assert lab.sh("v6blkctl list 0") == plain and len(plain.splitlines()) == 2

    def settings():
        keys = "log", "log_state", "commit_ms", "flushes_deferred"
        (listed,) = json.loads(lab.sh("v6blkctl list --json 1"))
        counted = json.loads(lab.sh("v6blkctl stats --json 1"))
        assert all(listed[key] == counted[key] for key in keys)
        return [listed[key] for key in keys]

    assert settings() == ["/tmp/my log", "open", 600000, True]
    assert not lab.vm.run("v6blkctl set 1 commit_ms=0").stderr
    assert settings() == ["/tmp/my log", "open", 0, False]
    assert "a flush ends when its data is in the log" in lab.sh("v6blkctl list")
    assert DEFERRED in lab.vm.run("v6blkctl set 1 --commit-ms 600000").stderr
    lab.sh("v6blkctl set 1 log=none; v6blkctl create --log none")
    assert settings() == ["none", "none", 0, False]
    assert "log" not in lab.sh("v6blkctl list")


def test_errors_of_a_log_have_remedies_for_a_log(lab):
    lab.load(nr_devices=0)
    lab.file("/tmp/store", M)
    missing = lab.vm.run("v6blkctl create /tmp/store --log /tmp/missing", check=False).stderr
    assert "log=/tmp/missing: no such file" in missing and "find that one" in missing

    disk = MappedDisk(lab, size=4 * M)
    lab.sh(f"v6blkctl create /tmp/store --log {disk} --commit-ms 600000")
    device = Device(lab, 0).quiet()
    device.write(0, BLOCK, 1)
    disk.fail_writes()
    assert "log='none force'" in lab.vm.run("v6blkctl flush 0", check=False).stderr
    listing = lab.sh("v6blkctl list")
    assert "cannot be written" in listing and "deferred" not in listing
    assert 'v6blk_log_failing{device="v6blk0"} 1' in lab.sh("v6blkctl stats --prometheus")
    lab.sh("v6blkctl set 0 log='none force'; v6blkctl remove 0")
    assert lab.volume("/tmp/store").tags(0, BLOCK) == [(1, BLOCK)]


def test_up_never_makes_a_device_without_its_log(lab):
    lab.load(nr_devices=0)
    lab.file("/tmp/store", M)
    lab.vm.run("cat >/tmp/conf", stdin='id=3 backing=store log="a log" commit_ms=600000\n')
    assert "line 1: log=a log: no such" in lab.vm.run("v6blkctl up /tmp/conf", check=False).stderr
    assert not lab.devices()

    lab.file("/tmp/a log", 4 * M)
    lab.sh("v6blkctl up /tmp/conf")
    Device(lab, 3).write(0, BLOCK, 1)
    assert "in use" in lab.vm.run("v6blkctl recover --discard '/tmp/a log'", check=False).stderr
    lab.sh("v6blkctl down /tmp/conf; v6blkctl recover --check '/tmp/a log' /tmp/store")
    assert lab.volume("/tmp/store").tags(0, BLOCK) == [(1, BLOCK)]


def test_the_levels_of_a_log_are_gauges(lab):
    device = logged(lab)
    device.write(0, BLOCK, 1)
    device.fsync()
    device["commit_ms"] = 600000
    metrics = lab.sh("v6blkctl stats --prometheus")
    assert 'v6blk_log_info{device="v6blk0",log="/tmp/log"} 1' in metrics
    for name, kind, value in [
        ("log_commits_total", "counter", 1),
        ("log_write_bytes_total", "counter", 2 * BLOCK),
        ("log_size_bytes", "gauge", RING),
        ("log_pending_bytes", "gauge", 2 * BLOCK),
        ("log_uncommitted_bytes", "gauge", 0),
        ("flushes_deferred", "gauge", 1),
        ("commit_ms", "gauge", 600000),
    ]:
        assert f'v6blk_{name} {kind}\nv6blk_{name}{{device="v6blk0"}} {value}\n' in metrics
    assert DEFERRED in lab.sh("v6blkctl stats")
    rates = json.loads(lab.sh("v6blkctl stats --json -i 0.01 -c 1"))["per_second"]
    assert "log_commits" in rates and "log_pending_bytes" not in rates


def test_top_shows_the_log(lab):
    device = logged(lab)
    device.write(0, 200 * K, 1)
    device.fsync()
    lab.sh("tmux new-session -d -x 80 -y 24 'v6blkctl top -i 0.1'")

    def screen():
        return lab.sh("tmux capture-pane -p")

    until(lambda: "the log /tmp/log is 5.0% full: 204K of 4M" in screen())
    assert "deferred" not in screen()
    device["commit_ms"] = 600000
    until(lambda: f"{DEFERRED}, even if synced" in screen())
    assert "deferred /tmp/store" in screen()
    device["log"] = "none"
    until(lambda: not re.search("FLUSHES|log", screen()))


def test_trace_shows_a_commit_and_then_its_install(lab):
    device = logged(lab)
    script = f"dd if=/dev/zero of={device} bs=4K count=1 oflag=direct conv=fsync; v6blkctl flush 0"
    trace = lab.vm.run(["v6blkctl", "trace", "-e", "commit,install", "--", "sh", "-c", script])
    commit, install = re.findall(r" v6blk0 (.*)", trace.stdout)
    number = int(re.fullmatch(r"commit +transaction (\d+): 8192 bytes to the log", commit)[1])
    assert install == f"install  transactions before {number + 1}: frees 8192 bytes of the log"
