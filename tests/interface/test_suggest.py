"""`v6blkctl suggest`, on the host. `make bench ARGS=suggest` compares it with the module."""

import json
import random

from pytest import approx

from tests.support.tool import ctl


class Recording:
    """A program on a disk that does one thing at a time, as `record` would write it down."""

    def __init__(self, transfer=0.01, flush=0.0, per_sector=5e-6):
        self.costs = transfer, flush, per_sector
        self.now, self.text = 0.0, ""

    def line(self, action, rest):
        self.text += f"8,0 0 1 {self.now:.9f} 4 {action} {rest}\n"

    def request(self, op, sector, sectors=8, bios=1):
        transfer, _, per_sector = self.costs
        for n in range(bios):
            self.line("Q", f"{op} {sector + n * sectors} + {sectors} [db]")
        self.now += transfer + bios * sectors * per_sector
        self.line("C", f"{op} {sector} + {bios * sectors} [0]")

    def flush(self):
        self.line("Q", "FWS 0 + 0 [db]")
        self.now += self.costs[1]
        self.line("C", "FF 0 + 0 [0]")
        self.line("C", "WS 0 + 0 [0]")

    def read(self, blocks):
        for block in blocks:
            self.request("R", block * 8000)
        return self

    def commit(self, count, pages=4, pause=0.0, flushes=True):
        chance = random.Random(1)
        for _ in range(count):
            for page in chance.sample(range(32), chance.randint(1, 2 * pages - 1)):
                self.request("WS", page * 8000)
            if flushes:
                self.flush()
            self.now += pause
        return self


def suggest(recording, *arguments):
    """The JSON and the text."""
    text = getattr(recording, "text", recording)
    report = json.loads(ctl("suggest", "--json", *arguments, "-", stdin=text).stdout)
    return report, ctl("suggest", *arguments, "-", stdin=text).stdout


def kinds(report):
    return [(one["log"], one["commit_ms"]) for one in report["suggestions"]]


def test_the_smallest_cache_that_holds_the_working_set_is_suggested():
    chance = random.Random(1)
    recording = Recording().read(chance.randrange(3500) for _ in range(20_000))
    report, text = suggest(recording)
    (only,) = report["suggestions"]
    assert only["create"] == "v6blkctl create DISK --cache-size 16M --policy lru"
    assert only["waiting_of_bare"] == approx(3500 / 20_000, abs=0.01)
    assert report["bare"]["waiting_seconds"] == approx(recording.now, rel=0.001)
    assert only["create"] in text and report["assumptions"] == [] and len(report["tried"]) == 9


def test_a_loop_that_does_not_fit_gets_another_policy():
    blocks = random.Random(1).sample(range(10**5), 600)
    report, text = suggest(Recording().read(blocks * 10), "--max-cache=2M")
    (only,) = report["suggestions"]
    assert (only["cache_size"], only["policy"]) == (2 << 20, "lirs")
    assert "No cache above 2M was tried" in text


def test_commits_get_a_log_and_the_cost_of_a_crash_is_said():
    recording = Recording().commit(300)
    report, text = suggest(recording)
    assert kinds(report) == [("fast", 0), ("same", 0), ("same", 5000)]
    # Four writes become one.
    assert report["suggestions"][1]["waiting_of_bare"] == approx(0.28, abs=0.03)
    assert text.count("loses nothing that was synced") == 2
    assert "--log LOG --commit-ms 5000\n" in text and "5000 ms of writes, EVEN IF" in text
    assert text.count("whole only with its log") == 3 and "v6blkctl recover LOG DISK" in text
    assert all(text.index(premise) < text.index("CACHE") for premise in report["premises"])
    assert kinds(suggest(recording, "--commit-ms=0")[0]) == [("fast", 0), ("same", 0)]


def test_a_log_on_the_same_disk_does_not_help_where_the_flush_is_what_costs():
    report, _ = suggest(Recording(transfer=0.0001, flush=0.02).commit(300))
    assert report["recorded"]["flush_seconds"] == approx(0.02, rel=0.02)
    assert kinds(report) == [("fast", 0), ("same", 5000)]


def test_pauses_count_towards_commit_ms_and_the_elapsed_time():
    report, _ = suggest(Recording().commit(100, pause=1))
    assert all(one["elapsed_of_bare"] > 0.95 for one in report["suggestions"])
    deferred = report["suggestions"][-1]
    # It commits every five seconds. Without the pauses, it would commit once.
    assert deferred["commit_ms"] == 5000 and deferred["backing_requests"] >= 32 + 100 / 6


def test_it_says_when_no_cache_would_help():
    blocks = random.Random(1).sample(range(10**5), 1000)
    merged, burst, ram = Recording(), Recording(), Recording(transfer=5e-7, per_sector=1e-7)
    for block in blocks[:100]:
        merged.request("R", block * 8000, bios=8)
        burst.request("W", block * 8000)
    for recording in Recording().read(blocks), merged, burst, ram.read(blocks[:10] * 100):
        report, text = suggest(recording)
        assert not report["helps"] and report["suggestions"] == []
        assert "No cache would help" in text and "create" not in text
        assert ("burst" in text) == (recording is burst)


def test_a_stream_with_two_requests_open_gains_from_read_ahead():
    recording = Recording()
    recording.line("Q", "R 0 + 8 [db]")
    for sector in range(8, 16_000, 8):
        recording.line("Q", f"R {sector} + 8 [db]")
        recording.now += 0.01
        recording.line("C", f"R {sector - 8} + 8 [0]")
    report, _ = suggest(recording)
    assert report["bare"]["backing_requests"] == 1999 and report["helps"]


def test_a_disk_that_hides_its_flushes_is_taken_to_sync_every_write():
    recording = Recording().commit(300, flushes=False)
    assert kinds(suggest(recording)[0]) == [("none", 0)]
    report, text = suggest("8,0 0 1 0.0 0 m N v6blkctl write_cache=off\n" + recording.text)
    assert kinds(report) == [("fast", 0), ("same", 5000)]
    assert text.startswith("Note: The disk has no write cache") and len(report["assumptions"]) == 1


def test_a_log_gets_no_credit_for_what_such_a_disk_merged():
    recording = Recording()
    recording.line("m", "N v6blkctl write_cache=off")
    for n in range(200):
        recording.request("WS", n * 7919 % 200 * 8000, bios=8)
    assert not suggest(recording)[0]["helps"]


def test_what_the_figures_rest_on_is_said_above_them():
    timed = Recording().read([1, 2, 1]).text
    for trace, arguments, disk, assumptions in [
        ("1\n2\n1\n", [], "rotating", ["no writes", "no completions", "rotating one"]),
        ("0,8,4096,w,0\n", ["--disk=sd"], "sd", ["records no flushes", "no completions"]),
        (timed + "8,0 0 1 1.0 0 m N v6blkctl lost_events=7\n", [], "measured", ["7 events"]),
        (timed + "8,0 0 1 1.0 4 Q R 8 + 8 [db]\n", ["--disk=fifo"], "fifo", ["no completion"]),
    ]:
        report, text = suggest(trace, *arguments)
        assert report["disk"] == disk
        for said, expected in zip(report["assumptions"], assumptions, strict=True):
            assert expected in said and f"Note: {said}\n" in text


def test_no_times_or_completions_can_crash_it():
    for seed in range(25):
        chance, lines = random.Random(seed), ["8,0 0 1 0.0 4 Q R 0 + 8 [a]"]
        for n in range(100):
            time = chance.choice([n / 100] * 9 + [0, 1e15, chance.random()])
            op = chance.choice(["R", "W", "FWFS", "FF", "FWS", "D", "WZ", "N"])
            place = f"{chance.randrange(40) * 4} + {chance.choice([0, 1, 8, 5000])}"
            lines.append(f"8,0 0 1 {time:.9f} 4 {chance.choice('QC')} {op} {place} [a]")
        done = ctl("suggest", "--json", "--max-cache=1M", "-", stdin="\n".join(lines))
        assert all(one["waiting_of_bare"] > 0 for one in json.loads(done.stdout)["tried"]), seed


def test_bad_input_names_its_cause():
    timed = Recording().read([1]).text
    for arguments, stdin, status, cause in [
        (["-"], "", 1, "no requests"),
        (["-"], f"0 {2**40} 0 0", 1, "line 1: the request is 512T long"),
        (["-"], timed + "8,0 0 1 inf 4 Q R 8 + 8 [db]", 1, 'line 3: the time "inf"'),
        (["--max-cache=4K", "-"], "1", 2, "from 1M to 1T"),
        (["--commit-ms=soon", "-"], "1", 2, "milliseconds"),
    ]:
        done = ctl("suggest", *arguments, stdin=stdin, check=False)
        assert (done.returncode, done.stdout) == (status, "") and cause in done.stderr, done
