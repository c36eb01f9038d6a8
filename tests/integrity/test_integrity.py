"""What is read is what was last written, whatever the settings and however they change."""

import itertools

import pytest

from tests.support.lab import STORES
from tests.support.load import Exercise, exercise, fio
from tests.support.units import BLOCK_SIZES, MODES, K, M

# A Latin square: every pair of block size, mode and store occurs.
PAIRWISE = [
    pytest.param(
        block_size, mode, STORES[(row + column) % 4], marks=[pytest.mark.debug] * (row == 3)
    )
    for row, block_size in enumerate(BLOCK_SIZES)
    for column, mode in enumerate(MODES)
]

CHANGES = [
    ("mode", "writethrough"),
    ("nbuf", 4),
    ("policy", "lirs"),
    ("mode", "writeback"),
    ("cache_size", "8M"),
    ("bypass", "16K"),
    ("mode", "writearound"),
    ("policy", "s3fifo"),
    ("advise", 1),
    ("nbuf", 37),
    ("readahead", 0),
    ("mode", "writeback"),
    ("drop", 1),
    ("policy", "lru"),
    ("mode", "writebehind"),
    ("cache_size", "1M"),
    ("bypass", 0),
    ("reset_stats", 1),
    ("readahead", "1M"),
    ("mode", "writeback"),
    ("advise", 0),
    ("flush", 1),
]


def assert_reaches_store(device, store, size):
    expected = device.checksums(size)
    if store:
        device.remove()
    else:
        device["drop"] = 1
    assert (store or device).checksums(size) == expected


@pytest.mark.parametrize(("block_size", "mode", "kind"), PAIRWISE)
def test_fio_verifies(lab, block_size, mode, kind):
    device, store = lab.cached(kind, block_size=block_size, mode=mode, cache_size="512K")
    lab.vm.run(fio(device, size=M + 512, jobs=3))
    assert_reaches_store(device, store, 4 * M)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("ram", {}), ("file", {"cache_size": "2M"}), ("disk", {"nbuf": 15, "block_size": 512})],
)
def test_fio_verifies_unaligned_requests_from_512_bytes_to_4_mib(lab, kind, options):
    device, store = lab.cached(kind, 20 * M, **options)
    sizes = "512/20:3584/20:4608/20:66048/20:1049088/10:4m/10"
    lab.vm.run(fio(device, size=6 * M + 512, jobs=2, offset=1536, bsrange=None, bssplit=sizes))
    device.write(13 * M + 512, 4 * M, 1)
    assert device.tags(13 * M, 4 * M + K) == [(0, 512), (1, 4 * M), (0, 512)]
    assert_reaches_store(device, store, 20 * M)


@pytest.mark.debug
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ram", {"nbuf": 4}),
        ("ram", {"cache_size": "4M"}),
        ("disk", {"nbuf": 15, "block_size": 512}),
        ("disk", {"nbuf": 128, "bypass": "16K", "mode": "writebehind"}),
        ("file", {"nbuf": 64, "block_size": 8192, "policy": "lirs"}),
        ("buffered", {"nbuf": 64, "bypass": "16K"}),
    ],
)
def test_overwrites_zeroes_and_discards_match_a_model(lab, kind, options):
    device, store = lab.cached(kind, **options)
    device["bdflush/interval_ms"] = device["bdflush/age_ms"] = 10
    exercised = exercise(device, steps=100)
    assert_reaches_store(device, store, exercised.size)


@pytest.mark.debug
@pytest.mark.smoke
def test_fio_verifies_while_settings_change(lab):
    device, store = lab.cached("disk")
    changes = itertools.cycle(CHANGES)
    made = 0
    while made < 2 * len(CHANGES):
        written = device.diskstats()["sectors_written"]
        run = lab.vm.start(fio(device, size=4 * M, jobs=2, bsrange="512-32k", randseed=made + 1))
        while run.running:
            if device.diskstats()["sectors_written"] > written:
                name, value = next(changes)
                device[name] = value
                made += 1
        run.wait()
    assert_reaches_store(device, store, 8 * M)


@pytest.mark.debug
@pytest.mark.parametrize("kind", ["ram", "file"])
def test_model_matches_while_settings_change(lab, kind):
    device, store = lab.cached(kind)
    with Exercise(device) as running:
        for name, value in CHANGES:
            device[name] = value
            running.advance(5)
    assert_reaches_store(device, store, running.size)
