"""What real tracers capture of a known workload is simulated as that workload is."""

import json

import pytest

from tests.inside import blktrace
from tests.support.tool import ctl
from tests.support.trace import TRACEFS
from tests.support.units import BLOCK, M

# blkparse's letters, the first block and how many. Both CPUs take turns at them.
WORK = [
    ("W", 900, 4),
    ("R", 70, 1),
    ("R", 901, 2),
    ("FW", 0, 0),
    ("D", 900, 2),
    ("W", 30000, 1),
    ("R", 900, 4),
    ("FW", 0, 0),
]
ZEROING = [("WZ", 902, 1), ("R", 902, 1)]
COMPARED = "requests others read_hits read_misses write_hits write_misses flushes total_seconds"
SIMULATE = ["simulate", "--json", "--write", "--readahead=0"]


def script(disk, work):
    def command(letters, block, count):
        dd = f"dd status=none bs={count * BLOCK} count=1"
        extent = f"-o {block * BLOCK} -l {count * BLOCK} {disk}"
        return {
            "R": f"{dd} if={disk} of=/dev/null iflag=direct skip={block * BLOCK}B",
            "W": f"{dd} if=/dev/zero of={disk} oflag=direct seek={block * BLOCK}B",
            "WF": f"{dd} if=/dev/zero of={disk} oflag=direct,dsync seek={block * BLOCK}B",
            "FW": f"sync {disk}",
            "D": f"blkdiscard -qf {extent}",
            "WZ": f"blkdiscard -qfz {extent}",
        }[letters]

    return "; ".join(f"taskset -c {n % 2} {command(*step)}" for n, step in enumerate(work))


def expected(work):
    lines = (f"8,0 0 1 0.1 4 Q {op} {block * 8} + {count * 8} [a]\n" for op, block, count in work)
    report = json.loads(ctl(*SIMULATE, "-", stdin="".join(lines)).stdout)
    return {name: report[name] for name in COMPARED.split()}


def simulated(lab, path, format_name):
    report = json.loads(lab.vm.run(["v6blkctl", *SIMULATE, path]).stdout)
    assert report["format"] == format_name
    return {name: report[name] for name in COMPARED.split()}, report["assumptions"]


@pytest.fixture
def ftrace(lab):
    instance = f"{TRACEFS}/instances/formats"
    lab.sh(f"mkdir {instance}; echo mono >{instance}/trace_clock")
    yield instance
    lab.sh(f"rmdir {instance}")


@pytest.mark.parametrize("events", ["block/block_rq_issue", "block"])
def test_ftrace(lab, ftrace, events):
    lab.sh(f"""
        echo 1 >{ftrace}/events/{events}/enable
        {script("/dev/vda", WORK + ZEROING)}
        cat {ftrace}/trace >/tmp/trace
        """)
    assert simulated(lab, "/tmp/trace", "ftrace") == (expected(WORK + ZEROING), [])


def test_an_overflow_of_ftrace_is_noted(lab, ftrace):
    lab.sh(f"""
        echo 1 >{ftrace}/buffer_size_kb; echo 1 >{ftrace}/events/block/block_rq_issue/enable
        dd if=/dev/vda of=/dev/null count=600 iflag=direct status=none
        cat {ftrace}/trace >/tmp/trace
        """)
    report, (note,) = simulated(lab, "/tmp/trace", "ftrace")
    assert note.startswith(f"At least {600 - report['requests']} events were lost")


@pytest.mark.soak  # perf is slow to start under emulation
@pytest.mark.parametrize("stacks", [[], ["-g"]])
def test_perf_script(lab, stacks):
    record = "perf record -q -o /tmp/perf.data --no-buildid --no-bpf-event --synth=no -a"
    work = ["sh", "-ec", script("/dev/vda", WORK)]
    lab.vm.run([*record.split(), *stacks, "-e", "block:block_rq_issue", *work])
    lab.sh("perf script -i /tmp/perf.data >/tmp/trace")
    assert simulated(lab, "/tmp/trace", "perf") == (expected(WORK), [])
    refused = lab.vm.run("v6blkctl simulate /tmp/perf.data", check=False)
    assert refused.status == 1 and "perf script" in refused.stderr


def test_blktrace_of_version_1(lab):
    lab.call(blktrace.capture, "/dev/vda", 1, script("/dev/vda", WORK), "/tmp")
    report, (merged, fua) = simulated(lab, "/tmp/vda.blktrace.0", "blktrace")
    assert report == expected(WORK) and "files of 2 CPUs" in merged and "FUA" in fua


def test_blktrace_of_version_2(lab):
    work = [*WORK, *ZEROING, ("WF", 5, 1)]
    lab.call(blktrace.capture, "/dev/vda", 2, script("/dev/vda", work), "/tmp")
    report, (merged,) = simulated(lab, "/tmp/vda.blktrace.1", "blktrace")
    # Linux follows a program's FUA write with a flush.
    assert report == expected([*work, ("FW", 0, 0)]) and "files of 2 CPUs" in merged


def test_our_own_trace_gives_the_counters_of_the_device_that_was_traced(lab):
    device = lab.add(backing="/dev/vda", size=256 * M, readahead=0).quiet()
    work = f"echo begun; {script(device, WORK + ZEROING)}"
    lab.sh(f"v6blkctl trace --json -- sh -ec '{work}' >/tmp/trace")
    report, (note, _, merging) = simulated(lab, "/tmp/trace", "v6blk")
    assert "writes follow on from the one before" in merging
    names = "read_hits", "read_misses", "write_hits", "write_misses", "flushes"
    device.assert_stats(**{name: report[name] for name in names})
    assert report["read_hits"] == 4 and "Each look-up was taken as a request of 4K" in note
