"""`v6blkctl simulate`, on the host. `test_replay.py` compares it with the module."""

import json
import os
import subprocess

from bench import workloads
from tests.support import tool
from tests.support.tool import ctl


def simulate(*arguments, stdin=None):
    lines = ctl("simulate", "--json", *arguments, stdin=stdin).stdout.splitlines()
    return [json.loads(line) for line in lines]


def test_lists_give_a_table_beside_the_bare_disk_and_belady():
    numbers = [n % 120 * 7 for n in range(2400)]
    arguments = ["--nbuf=100,200", "--policy=lru,lirs", "--readahead=0", "--disk=fifo", "-"]
    trace = "\n".join(map(str, numbers))
    (report,) = simulate(*arguments, stdin=trace)
    hits = {(cache["nbuf"], cache["policy"]): cache["read_hits"] for cache in report["caches"]}
    limits = {limit["nbuf"]: limit["hits"] for limit in report["belady"]}
    assert hits[100, "lru"] == workloads.lru_hits(numbers, 100) == 0
    assert 1500 < hits[100, "lirs"] < limits[100] < limits[200] == hits[200, "lru"] == 2280
    rows = [line.split() for line in ctl("simulate", *arguments, stdin=trace).stdout.splitlines()]
    assert report["disk"] == "fifo" and rows[1] == report["premises"][0].split()
    assert ["none", "-", "-", "-", "2400", "16.1", "1.00"] in rows
    assert ["800K", "lru", "2280", "95.0%", "120", "0.8", "0.05"] in rows
    assert ["800K", "Belady", "2280", "95.0%", "-", "-", "-"] in rows


def test_a_row_of_the_table_can_be_typed_back():
    trace = "\n".join(str(n * n % 997) for n in range(2000))
    table = ctl("simulate", "--nbuf=358", "--readahead=0,8K", "-", stdin=trace).stdout
    size, policy, extra, hits, *_ = next(
        line for line in table.splitlines() if "=8K" in line
    ).split()
    (report,) = simulate(f"cache_size={size}", f"policy={policy}", "-", extra, stdin=trace)
    assert (size, report["nbuf"]) == ("1.4M", 358)
    assert report["read_hits"] == int(hits)


def test_writes_pay_for_their_write_back():
    trace = "".join(f"0,{n % 10 * 800},4096,w,0\n" for n in range(100))
    (report,) = simulate("--write", "--mode=writeback,writethrough", "-", stdin=trace)
    costs = [(one["backing_writes"], one["total_backing_requests"]) for one in report["caches"]]
    assert costs == [(0, 10), (100, 100)]


def commits(count):
    """As blkparse shows a database: scattered pages, and then a record with a flush and FUA."""
    requests = []
    for n in range(count):
        requests += [f"WS {(4 * n + page) * 7919 % 64 * 80_000} + 8" for page in range(4)]
        requests.append("FWFS 8 + 8")
    return "".join(f"8,0 0 1 0.1 4 Q {request} [db]\n" for request in requests)


def shares_of_bare(*arguments, stdin):
    (report,) = simulate("--write", "--disk=fifo", *arguments, "-", stdin=stdin)
    bare = report["bare"]["total_seconds"]
    return report, [cache["total_seconds"] / bare for cache in report["caches"]]


def test_flushes_take_the_gain_back_and_a_log_restores_it():
    report, (plain, same, fast) = shares_of_bare("--log=none,same,fast", stdin=commits(300))
    assert report["assumptions"] == []
    assert [cache["flushes"] for cache in report["caches"]] == [300] * 3
    assert [cache["log_commits"] for cache in report["caches"]] == [0, 300, 300]
    # The bare disk has six requests for each commit, and the log one.
    assert 0.95 < plain < 1.05 and 1 / 6 < same < 1 / 4 and fast < 0.06
    # In the end the store gets 65 blocks, two of them in one write, and the log its two heads.
    assert [cache["total_backing_requests"] for cache in report["caches"]] == [1500, 366, 64]


def journal(count, completions):
    """Each commit queues eight adjacent blocks and a page together, and then a flush."""
    events = []
    for start in range(0, 80 * count, 80):
        blocks = [f"Q WS {start + 8 * n} + 8" for n in range(8)]
        events += [*blocks[:4], "Q WS 900000 + 8", *blocks[4:]]
        events += [f"C WS {start} + 64", "C WS 900000 + 8", "Q FWS 0 + 0", "C FF 0 + 0"]
    kept = [event for event in events if completions or event[0] == "Q"]
    return "".join(f"8,0 0 1 {n / 1000} 4 {event} [db]\n" for n, event in enumerate(kept))


def test_a_cache_gets_no_credit_for_what_linux_merges():
    report, shares = shares_of_bare("--nbuf=1024,4096", stdin=journal(100, completions=True))
    assert (report["requests"], report["bare"]["total_backing_requests"]) == (900, 200)
    assert all(0.95 < share < 1.05 for share in shares) and report["assumptions"] == []
    report, _ = shares_of_bare("--nbuf=1024,4096", stdin=journal(100, completions=False))
    (said,) = report["assumptions"]
    assert report["bare"]["total_backing_requests"] == 900 and said.startswith("600 writes follow")


def test_commit_ms_defers_flushes_and_commits_on_time():
    reads = "".join(f"8,0 0 1 0.1 4 Q R {10**7 + n * 800} + 8 [db]\n" for n in range(1500))
    trace = "".join(commits(1) + line for line in reads.splitlines(keepends=True))
    report, (synced, deferred) = shares_of_bare("--log=same", "--commit-ms=0,1000", stdin=trace)
    cache = report["caches"][1]
    assert deferred < synced * 0.6 and "pauses" in report["assumptions"][0]
    assert cache["seconds"] - 2 < cache["log_commits"] <= cache["seconds"]


def test_a_small_log_is_installed_and_reused():
    trace = "fio version 2 iolog\n" + "".join(
        f"/d write {n << 20} {1 << 20}\n/d sync 0 0\n/d trim {n << 20} 4096\n" for n in range(40)
    )
    arguments = "--log=nvme,sd,same", "--log-size=4M", "--commit-ms=0,50", "--nbuf=4,4096"
    report, _ = shares_of_bare(*arguments, stdin=trace)
    assert (report["requests"], report["others"], report["skipped"]) == (40, 80, 0)
    for cache in report["caches"]:
        assert cache["log_write_bytes"] > 40 << 20 and cache["log_installs"] >= 9


def test_what_the_figures_rest_on_is_said_above_them():
    for arguments, trace, assumption in [
        ([], commits(2), "10 writes were taken as reads, and 2 flushes were left out"),
        ([], "fio version 2 iolog\n/d read 0 512\n/d trim 0 512\n", "1 discards and zeroings were"),
        (["--write"], "7\n", "The format blocks records no writes"),
        (["--write"], "8,0 0 1 0.1 4 Q W 8 + 8 [db]\n", "The trace has no flushes, and Linux"),
        (["--write"], "0,8,4096,w,0\n", "The format spc records no flushes"),
        (["--write", "--nbuf=4,8"], "op,size,lbn\n2a,512,0\n", "The trace has no flushes"),
        (["--write"], "op,size,lbn\n2a,512,0\n35,0,0\n", "The format csv does not record FUA"),
    ]:
        (said,) = simulate(*arguments, "-", stdin=trace)[0]["assumptions"]
        assert said.startswith(assumption)
        assert ctl("simulate", *arguments, "-", stdin=trace).stdout.startswith(f"Note: {said}\n")


def peak_kib(requests):
    with subprocess.Popen(["seq", str(requests)], stdout=subprocess.PIPE) as numbers:
        command = [tool.path(), "simulate", "-"]
        process = subprocess.Popen(command, stdin=numbers.stdout, stdout=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return usage.ru_maxrss


def test_memory_does_not_grow_with_the_trace():
    assert peak_kib(3_000_000) < peak_kib(300_000) + 4096


def test_step_meets_all_five_cases():
    steps = simulate("--step", "--nbuf=4", "--refs=1 2 w3 1 4 5 6 7& 7 8& 9& 10& 11& 12")
    cases = [step["cases"] for step in steps]
    assert cases == [[2], [2], [2], [1], [2], [2], [3, 2], [2], [5], [2], [2], [2], [2], [4]]
    assert (steps[5]["free_list"], steps[5]["delayed"]) == ([3, 1, 4, 5], [3])
    assert (steps[6]["written"], steps[6]["evicted"]) == ([3], [1])
    assert (steps[12]["free_list"], steps[12]["busy"]) == ([], [8, 9, 10, 11])


def test_bad_input_names_its_cause():
    for arguments, stdin, cause in [
        (["--nbuf=4,3", "-"], "1", "nbuf=3: must be from 4"),
        (["--policy=lru,mru", "-"], "1", "policy=mru"),
        (["--block-size=512,1024", "-"], "1", "not a list"),
        (
            ["--cache-size=1T", "--block-size=8K", "--policy=" + "lru," * 40 + "lru", "-"],
            "1",
            "memory",
        ),
        (["--size=1M", "-"], "1\n256", "line 2: the request is past the end"),
        (["-"], f"0 {2**40} 0 0", "line 1: the request is 512T long"),
        (["-"], f"{2**63}", "past the end"),
        (["--log=nvme", "-"], "1", "Add --write"),
        (["--write", "--log=/dev/sdb", "-"], "1", "has no paths"),
        (["--write", "--commit-ms=5", "-"], "1", "needs a log"),
        (["--step", "--refs=1", "--log=nvme"], "", "Leave out --log"),
        (["/nonexistent"], "", "/nonexistent: No such file"),
        (["--step", "--refs=1 x2"], "", '"x2" is not a reference'),
        (["--step", "--refs=1", "--nbuf=4,8"], "", "one cache"),
    ]:
        done = ctl("simulate", *arguments, stdin=stdin, check=False)
        assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr, done
