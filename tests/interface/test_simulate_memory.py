"""Under a limit on its memory, `v6blkctl simulate` works or says why it cannot."""

import json
import subprocess

import pytest

from tests.support import tool
from tests.support.units import G, M


def limited(limit, producer, *arguments):
    simulate = ["prlimit", f"--as={limit}", tool.path(), "simulate", "--json", *arguments, "-"]
    with subprocess.Popen(producer, shell=True, stdout=subprocess.PIPE) as trace:
        return subprocess.run(
            simulate, stdin=trace.stdout, capture_output=True, text=True, check=False
        )


def reads(count, size):
    """A command that prints so many reads, each after the one before."""
    sectors = size // 512
    return f"seq -f '%.0f {sectors} 0 0' 0 {sectors} {(count - 1) * sectors}"


@pytest.mark.parametrize("limit", [256 * M, pytest.param(2 * G, marks=pytest.mark.soak)])
def test_belady_is_refused_if_it_does_not_fit_from_the_start(limit):
    done = limited(limit, reads(300, 4 * G), "--cache-size=1M,2M")
    assert done.returncode == 1 and "Add --no-belady" in done.stderr, done.stderr


def test_belady_is_left_out_if_it_ceases_to_fit():
    done = limited(64 * M, reads(8192, 2 * M), "--cache-size=1M,2M", "--readahead=0")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert [cache["read_misses"] for cache in report["caches"]] == [8192 * 512] * 2
    assert "belady" not in report and "Belady's limit was left out" in report["assumptions"][0]


def test_long_zstd_windows_take_memory_only_for_what_they_hold():
    producer = "for window in 27 27 31 31; do seq 1000 | zstd -q --long=$window; done"
    done = limited(256 * M, producer)
    assert done.returncode == 0 and json.loads(done.stdout)["requests"] == 4000, done.stderr


@pytest.mark.parametrize("limit", [256 * M, pytest.param(2 * G, marks=pytest.mark.soak)])
def test_a_zstd_window_that_does_not_fit_is_refused(limit):
    done = limited(limit, f"yes 1 | head -c {limit * 3 // 4} | zstd -q1 --long=31")
    assert done.returncode == 1 and "its zstd window is too large" in done.stderr, done.stderr


def test_caches_that_do_not_fit_are_refused_at_once():
    done = limited(256 * M, "echo 1", "--cache-size=16G")
    assert done.returncode == 1 and "Try smaller caches" in done.stderr, done.stderr
