"""Traces replayed in the module: exact LRU, and the estimate for other sizes.

`make test-guest TRACE=FILE ARGS=tests/interface/test_replay.py` uses a real trace.
"""

import json
import os
import random
import re
from pathlib import Path

import pytest

from bench import workloads
from tests.support.tool import ctl
from tests.support.units import BLOCK, M, blocks

REAL_TRACE = os.environ.get("V6BLK_TRACE")


def upload(lab, text):
    lab.vm.run("cat >/tmp/trace.csv", stdin=text)
    return "/tmp/trace.csv"


def replay(lab, device, path, *options):
    command = ["v6blkctl", "replay", "--json", *options, device.path, path]
    return json.loads(lab.vm.run(command, timeout=800).stdout)


def blkparse(requests):
    return "".join(f"8,0 0 1 0.1 4 Q {request} [db]\n" for request in requests)


def advice(lab, device):
    return json.loads(lab.sh(f"v6blkctl advise --json {device}"))


def assert_curve_is_within_3_points(lab, device, looked_up):
    curve = advice(lab, device)
    assert curve["lookups"] == len(looked_up) and len(curve["points"]) == 13
    for point in curve["points"]:
        true = workloads.lru_hits(looked_up, point["nbuf"]) / len(looked_up)
        assert point["hit_ratio"] == pytest.approx(true, abs=0.03), point


def unaligned_trace(path):
    chance = random.Random(1)
    lines = ["version,time,op,size,lbn"]
    for time in range(3000):
        size = 512 * chance.randint(1, chance.choice([8, 64, 64, 256]))
        lbn = int(chance.paretovariate(0.5) * 97) % (1 << 26)
        lines.append(f"1,{time},{chance.choice(['28', '2a'])},{size},{lbn}")
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("nbuf", workloads.TRACE_SIZES if REAL_TRACE else [15, 64, 1024])
def test_hits_are_exactly_lrus(lab, tmp_path, nbuf):
    trace = Path(REAL_TRACE or unaligned_trace(tmp_path / "trace.csv"))
    looked_up = workloads.read_csv(trace)
    device = lab.add(size="1T", nbuf=nbuf, readahead=0).quiet()
    device["advise"] = 1
    report = replay(lab, device, upload(lab, trace.read_bytes()))
    print(f"nbuf={nbuf}: {report['read_hits']} hits")
    hits = workloads.lru_hits(looked_up, nbuf)
    assert (report["read_hits"], report["read_misses"]) == (hits, len(looked_up) - hits)
    assert_curve_is_within_3_points(lab, device, looked_up)


@pytest.mark.soak
def test_the_curve_is_right_when_only_a_sample_is_followed(lab, tmp_path):
    """16 blocks a request, to get many look-ups quickly."""
    starts = workloads.zipf(0.9)[:12_000]
    trace = tmp_path / "trace.csv"
    trace.write_text("op,size,lbn\n" + "".join(f"28,65536,{n * 128}\n" for n in starts))
    device = lab.add(size="1T", nbuf=16384, readahead=0).quiet()
    device["advise"] = 1
    replay(lab, device, upload(lab, trace.read_bytes()))
    assert_curve_is_within_3_points(lab, device, workloads.read_csv(trace))


def test_advise_turns_the_estimate_on_and_names_the_knee_of_a_loop(lab):
    device = lab.add(nbuf=64, readahead=0).quiet()
    first = lab.vm.run(f"v6blkctl advise {device}")
    assert "is now on" in first.stderr and "Nothing has been looked up" in first.stdout

    device.read_each(blocks(120) * 10)
    curve = advice(lab, device)
    assert (curve["knee"]["nbuf"], curve["knee"]["hit_ratio"]) == (128, 0.9)
    assert "The knee is at 512K" in lab.sh(f"v6blkctl advise {device}")


def test_set_takes_every_size_that_advise_prints(lab):
    device = lab.add(cache_size="8M", advise=1).quiet()
    device.read_each(blocks(8))
    sizes = re.findall(r"^ *(\S+) .*\|", lab.sh(f"v6blkctl advise {device}"), re.MULTILINE)
    for size, point in zip(sizes, advice(lab, device)["points"], strict=True):
        lab.sh(f"v6blkctl set {device} cache_size={size}")
        assert int(device["nbuf"]) == point["nbuf"], size


def test_writes_are_replayed_only_on_request(lab):
    device = lab.add(size="1M").quiet()
    device.write(0, BLOCK, 1)
    trace = upload(lab, "lbn;size;op\r\n0;4096;2A\r\n".encode("utf-16"))
    assert replay(lab, device, trace)["read_hits"] == 1
    assert device.tags(0, BLOCK) == [(1, BLOCK)]
    assert replay(lab, device, trace, "--write")["write_hits"] == 1


def test_flushes_and_fua_commit_as_often_as_simulate_says(lab):
    requests = ["WS 8 + 8", "FWS", "WFS 16 + 8"] * 5
    trace = blkparse(requests)
    device = lab.add(backing="/dev/vda", log=lab.file("/tmp/log", 4 * M)).quiet()
    counted = replay(lab, device, upload(lab, trace), "--write")
    (fua,) = counted["assumptions"]
    assert "adds a flush to each" in fua
    simulated = ctl("simulate", "--json", "--write", "--log=nvme", "-", stdin=trace).stdout
    for report, flushes in (counted, 10), (json.loads(simulated), 5):
        assert (report["flushes"], report["log_commits"]) == (flushes, 10)
        assert report["log_write_bytes"] == 10 * 2 * BLOCK


def test_discards_and_zeroings_drop_blocks_as_simulate_says(lab):
    trace = blkparse(["WS 0 + 64", "DS 0 + 16", "WZS 32 + 8", "FWS", "R 0 + 64"])
    device = lab.add(size="1M", readahead=0).quiet()
    counted = replay(lab, device, upload(lab, trace), "--write")
    simulated = ctl("simulate", "--json", "--write", "--readahead=0", "-", stdin=trace).stdout
    for report in counted, json.loads(simulated):
        assert (report["others"], report["skipped"], report["assumptions"]) == (3, 0, [])
        assert (report["read_hits"], report["read_misses"]) == (5, 3)
    fields = lab.sh(f"cat /sys/block/{device.name}/stat").split()
    assert fields[13] == "16", "the sectors that were discarded"


def test_a_device_that_takes_no_discards_is_given_none(lab):
    lab.sh("mount --mkdir -t ramfs none /mnt/ramfs")
    device = lab.add(backing=lab.file("/mnt/ramfs/image", M)).quiet()
    report = replay(lab, device, upload(lab, blkparse(["R 0 + 8", "DS 0 + 8"])), "--write")
    assert (report["others"], report["skipped"]) == (0, 1)
    assert report["assumptions"] == ["1 discards were left out, because the device takes none."]


def test_a_bad_trace_is_refused_by_its_line_before_any_io(lab):
    device = lab.add(size="1M").quiet()
    for line in "28,4096,x", "zz,4096,0", "28,100,0", f"28,512,{M // 512}", f"28,512,{2**63}":
        trace = upload(lab, f"op,size,lbn\n28,4096,0\n{line}\n")
        done = lab.vm.run(["v6blkctl", "replay", device.path, trace], check=False)
        assert done.status == 1 and "line 3" in done.stderr, done
    device.assert_stats(read_misses=0)


@pytest.mark.parametrize("policy", ["lru", "lirs", "s3fifo"])
def test_simulate_counts_exactly_what_the_module_does(lab, tmp_path, policy):
    trace = Path(REAL_TRACE or unaligned_trace(tmp_path / "trace.csv"))
    options = {"size": "1T", "nbuf": 4096 if REAL_TRACE else 200, "readahead": 0, "policy": policy}
    counted = replay(lab, lab.add(**options).quiet(), upload(lab, trace.read_bytes()))
    flags = [f"--{name}={value}" for name, value in options.items()]
    simulated = json.loads(ctl("simulate", "--json", *flags, trace).stdout)
    timed = {"device", "seconds", "read_wait_us", "bdflush_wakeups"}
    assert counted["read_hits"] and counted["evictions"]
    assert {name: simulated[name] for name in counted.keys() - timed} == {
        name: counted[name] for name in counted.keys() - timed
    }


def test_real_captures_replay_compressed_and_from_a_pipe(lab):
    device = lab.add(size="16M").quiet()
    job = "--size=1M --rw=randrw --direct=1 --clocksource=clock_gettime --fsync=64"
    lab.sh(f"fio --name=a --filename={device} {job} --write_iolog=/tmp/log")
    for pipe in "cat", "gzip -c", "zstd -c":
        report = json.loads(lab.sh(f"{pipe} /tmp/log | v6blkctl replay --json 0 -"))
        assert (report["format"], report["requests"], report["read_hits"]) == ("fio", 256, 256)
        assert report["skipped"] >= 3
