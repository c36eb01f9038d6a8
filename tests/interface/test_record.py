"""`v6blkctl record`, with the module not loaded unless it is the device's driver."""

import json
import random
import re
import signal

import pytest

from tests.support.expect import until
from tests.support.trace import TRACEFS
from tests.support.units import BLOCK, M

TRACE = "/tmp/trace"
SIZE = 8 * M
STATE = f"cd {TRACEFS}; ls instances; cat set_event tracing_on trace_clock trace_options"

# Each gives a device's path, and has the disk /dev/vda or nothing under it.
DEVICES = {
    "disk": "echo /dev/vda",
    "partition": "printf ',8M\\n,8M\\n,8M\\n' | sfdisk -q /dev/vda; echo /dev/vda2",
    "dm-linear": "dmsetup create a --table '0 16384 linear /dev/vda 4096'; echo /dev/mapper/a",
    "brd": "modprobe brd rd_nr=1 rd_size=8192; echo /dev/ram0",
    "v6blk": "insmod $V6BLK_KO backing=/dev/vda; echo /dev/v6blk0",
}


def start(lab, disk, *options):
    """Returns once the recorder is listening."""
    process = lab.vm.start(f"exec v6blkctl record {disk} -o {TRACE} {' '.join(options)} 2>&1")
    said = []
    for line in process.lines():
        if "Ctrl-C" in line:
            return process, "\n".join(said)
        said.append(line)
    raise AssertionError(said)


def stop(process):
    process.kill(signal.SIGINT)
    return process.wait(check=False)


def queued(lab):
    """Each request as (its letters without the hints, offset, length)."""
    found = re.findall(r" Q +(\w+) (\d+) \+ (\d+) \[", lab.read(TRACE))
    return [(re.sub("[SMA]", "", f), int(at) * 512, int(n) * 512) for f, at, n in found]


def work(volume, seed):
    """Makes some requests of each kind, and returns them."""
    chance, made = random.Random(seed), []
    places = [0, SIZE - BLOCK, *(chance.randrange(SIZE // BLOCK) * BLOCK for _ in range(10))]
    for offset, kind in zip(places, ["W", "R", "FW", "D"] * 3, strict=True):
        match kind:
            case "W":
                volume.write(offset, BLOCK, 1)
            case "R":
                volume.tags(offset, BLOCK)
            case "D":
                volume.discard(offset, BLOCK)
            case "FW":
                volume.fsync()
        made.append((kind, 0, 0) if kind == "FW" else (kind, offset, BLOCK))
    return made


@pytest.mark.parametrize("kind", DEVICES)
def test_the_trace_has_the_devices_requests_and_no_others(lab, kind):
    disk = lab.sh(DEVICES[kind]).strip()
    neighbours = ["/dev/vdb", *(["/dev/vda1", "/dev/vda3"] if kind == "partition" else [])]
    recorder, warnings = start(lab, disk)
    made = work(lab.volume(disk), kind)
    for neighbour in map(lab.volume, neighbours):
        neighbour.write_each([0, SIZE - BLOCK], 1)
    lab.volume("/dev/vdb").fsync()
    assert stop(recorder).status == 0

    hides_flushes = kind == "brd"
    assert ("no write cache" in warnings) == hides_flushes
    assert ("is a partition" in warnings) == (kind == "partition")
    made = [request for request in made if request[0] != "FW" or not hides_flushes]
    assert queued(lab) == made
    report = json.loads(lab.sh(f"v6blkctl suggest --json {TRACE}"))
    assert (report["format"], report["skipped"]) == ("blkparse", 0)
    assert report["requests"] + report["others"] == len(made)
    # Each request has its completion.
    assert report["disk"] == "measured" and len(report["assumptions"]) == hides_flushes


def test_a_commands_commit_is_recorded_with_its_flags_and_times(lab):
    lab.ext4()
    script = "echo out; echo a >/mnt/host/a; sync /mnt/host/a; sleep 0.5; sync -f /mnt/host; exit 7"
    command = ["v6blkctl", "record", "/dev/vda", "-o", "-", "--", "sh", "-c", script]
    done = lab.vm.run(command, check=False)
    assert done.status == 7 and done.stderr.startswith("out\nv6blkctl: recorded ")
    events = [line.split() for line in done.stdout.splitlines()]
    assert any(event[5] == "Q" and event[6].startswith("FWF") for event in events)
    times = [float(event[3]) for event in events]
    assert times == sorted(times) and times[0] == 0 and times[-1] >= 0.5


def test_under_nohup_it_outlives_the_terminal(lab):
    read = "dd if=/dev/vda of=/dev/null bs=4K count=1 iflag=direct"
    lab.sh(f"nohup v6blkctl record /dev/vda -o {TRACE} -- sh -c 'kill -HUP $PPID $$; {read}'")
    assert queued(lab) == [("R", 0, BLOCK)]


def test_lost_events_are_counted(lab):
    disk, reads = lab.sh(DEVICES["brd"]).strip(), 2000
    recorder, _ = start(lab, disk, "--buffer-kb=8")
    recorder.kill(signal.SIGSTOP)
    until(lambda: "(stopped)" in lab.sh("cat /proc/$(pidof v6blkctl)/status"))
    lab.volume(disk).read_each([0] * reads)
    recorder.kill(signal.SIGCONT)
    done = stop(recorder)

    (lost,) = map(int, re.findall(r"(\d+) events were lost", done.stdout))
    trace = lab.read(TRACE)
    assert done.status == 3 and f"lost_events={lost}" in trace
    assert lost + len(re.findall(" [QC] ", trace)) == 2 * reads


def test_tracing_is_left_as_it_was_found(lab):
    lab.override(f"{TRACEFS}/events/block/block_plug/enable", 1, 0)
    lab.override(f"{TRACEFS}/trace_options", "record-tgid", "norecord-tgid")
    lab.override(f"{TRACEFS}/trace_options", "hex", "nohex")
    before = lab.sh(STATE)
    for ending in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        recorder, _ = start(lab, "/dev/vda")
        lab.volume("/dev/vda").write(0, BLOCK, 1)
        recorder.kill(ending)
        recorder.wait()
        assert (queued(lab), lab.sh(STATE)) == ([("W", 0, BLOCK)], before)

    recorder, _ = start(lab, "/dev/vda")
    recorder.kill()
    recorder.wait(check=False)
    assert "no requests" in lab.sh(f"v6blkctl record /dev/vda -o {TRACE} -- true 2>&1")
    assert lab.sh(STATE) == before


def test_bad_input_names_its_cause_and_harms_nothing(lab):
    lab.ext4()
    lab.sh(f"echo kept >{TRACE}; chmod 666 {TRACE}")
    read = "dd if=/dev/vda of=/dev/null count=1 iflag=direct status=none"
    user = "setpriv --reuid nobody"
    for command, status, cause in [
        (f"v6blkctl record /dev/vdz -o {TRACE}", 1, "cannot find /dev/vdz"),
        (f"v6blkctl record /mnt -o {TRACE}", 1, "not a block device"),
        (f"{user} v6blkctl record /dev/vda -o {TRACE}", 1, "as root"),
        ("v6blkctl record /dev/vda -o /dev/vdb", 1, "would overwrite"),
        (f"v6blkctl record /dev/vda -o {TRACE}", 1, "not an earlier recording"),
        ("truncate -s 1M /tmp/image; v6blkctl record /dev/vda -o /tmp/image", 1, "not an earlier"),
        (f"v6blkctl record /dev/vda -o /dev/full -- {read}", 1, "No space left"),
        (f"exec 3> >(true); wait $!; v6blkctl record /dev/vda -o - -- {read} >&3", 1, "Broken"),
        ("v6blkctl record /dev/vda -o /tmp/other -- nothing", 1, 'cannot run "nothing"'),
        ("v6blkctl record /dev/vda -o /mnt/host/trace -- true", 0, "its own writes"),
    ]:
        done = lab.vm.run(command, check=False)
        assert done.status == status and cause in done.stderr, command
    assert lab.sh(f"cat {TRACE}; ls {TRACEFS}/instances") == "kept\n"
