"""v6blkctl: counters, the live view and the trace."""

import json
import re

from tests.support.expect import until
from tests.support.units import BLOCK, M, blocks


def used_device(lab):
    device = lab.add(nbuf=100, readahead=0).quiet()
    device.read_each(blocks(10) * 4)
    device.write_each(blocks(20, 25), 1)
    return device


def test_every_format_shows_every_counter_of_sysfs(lab):
    counters = used_device(lab).stats()
    age = counters.pop("oldest_dirty_ms")  # which goes on rising
    report = json.loads(lab.sh("v6blkctl stats --json /dev/v6blk0"))
    assert report["oldest_dirty_ms"] >= age
    assert {name: report[name] for name in counters} == counters
    assert (report["read_hit_ratio"], report["state"]) == (0.75, "dirty")

    for options, pattern in [
        ("--prometheus", r'^v6blk_(\w+?)(?:_total)?\{device="v6blk0"\} (\d+)$'),
        ("--reset", r"^(\w+) +(\d+)  "),
    ]:
        shown = dict(re.findall(pattern, lab.sh(f"v6blkctl stats {options}"), re.M))
        assert {name: int(shown[name]) for name in counters} == counters
        assert int(shown["oldest_dirty_ms"]) >= age
    assert json.loads(lab.sh("v6blkctl stats --json"))["read_hits"] == 0


def test_rates_add_up_to_what_happened(lab):
    device = used_device(lab)
    watch = lab.vm.start(["v6blkctl", "stats", "--json", "--interval", "0.05"])
    samples = map(json.loads, watch.lines())
    assert next(samples)["per_second"]["read_hits"] == 0
    device.read_each(blocks(10) * 5)
    hits = 0
    for sample in samples:
        hits += sample["per_second"]["read_hits"] * sample["seconds"]
        if sample["read_hits"] == 80:
            break
    assert round(hits) == 50
    assert len(lab.sh("v6blkctl stats -i 0.05 -c 2").splitlines()) == 3


def test_top_follows_the_cache_in_a_terminal(lab):
    device = used_device(lab)
    lab.sh("tmux new-session -d -x 100 -y 30 'v6blkctl top -i 0.1; echo status $?; sleep 100'")

    def shows(*texts):
        until(lambda: all(text in lab.sh("tmux capture-pane -p") for text in texts))

    shows("v6blk0", "5 dirty", "10 clean", "85 free", "75.0% in all")
    device["flush"] = 1
    shows("0 dirty", "15 clean", "Map of 256M", "│░···")
    device.write(129 * M, BLOCK, 1)
    shows("│▓···")
    device["drop"] = 1
    device.read_each(blocks(15))
    lab.sh("tmux resize-window -x 10 -y 3; sleep 0.3; tmux resize-window -x 100 -y 30")
    shows("0 dirty", "15 clean")
    lab.sh("""
        kill -STOP $(pidof v6blkctl)
        tmux resize-window -x 10 -y 3
        tmux resize-window -x 100 -y 30
        kill -CONT $(pidof v6blkctl)
        """)
    shows("DEVICE", "0 dirty", "15 clean")
    device.remove()
    shows("There are no devices")
    lab.sh("tmux send-keys q")
    shows("status 0")


def test_trace_tells_one_devices_story_in_v6s_words(lab):
    lab.add().quiet()
    device, _ = lab.cached("disk")
    script = f"""
        dd if=/dev/v6blk0 of={device} bs={BLOCK} count=1 seek=7 iflag=direct oflag=direct conv=fsync
        exit 3
        """
    done = lab.vm.run(["v6blkctl", "trace", device.name, "--", "sh", "-c", script], check=False)
    assert done.status == 3
    assert re.findall(r" (v6blk\d) (\w+) +(block \d+|\w+)", done.stdout) == [
        ("v6blk1", "getblk", "block 7"),
        ("v6blk1", "bdwrite", "block 7"),
        ("v6blk1", "bflush", "block 7"),
        ("v6blk1", "iodone", "write"),
        ("v6blk1", "iodone", "flush"),
    ]
    assert not lab.sh("ls /sys/kernel/tracing/instances")


def test_trace_takes_the_routines_that_it_prints(lab):
    device = lab.add(readahead=0).quiet()
    script = (
        f"dd if={device} of={device} bs={BLOCK} count=1 seek=7 iflag=direct oflag=direct conv=fsync"
    )
    for events, routines in ("bread,bflush", ["bread", "bflush"]), ("getblk", ["bread", "getblk"]):
        printed = lab.vm.run(["v6blkctl", "trace", "-e", events, "--", "sh", "-c", script]).stdout
        assert re.findall(r" v6blk0 (\w+)", printed) == routines


def test_perf_counts_the_tracepoints(lab):
    device = lab.add(readahead=0).quiet()
    reader = f"dd if={device} of=/dev/null bs={BLOCK} count=20 iflag=direct status=none"
    counted = lab.vm.run(f"perf stat -x, -e v6blk:v6blk_getblk {reader}").stderr
    assert counted.startswith("20,")
