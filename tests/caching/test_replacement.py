"""Which blocks the cache keeps: `policy` and `bypass`."""

import functools
import random

import pytest

from tests.support.units import BLOCK, K, M, blocks


def test_lru_is_exact_for_one_submitter_that_hops_between_cpus(lab):
    device = lab.add(nbuf=48, readahead=0).quiet()
    offsets = random.Random(1).choices(blocks(80), weights=range(1, 81), k=2000)
    model = functools.lru_cache(maxsize=48)(str)
    for offset in offsets:
        model(offset)
    device.read_each(offsets, hop=True)
    device.assert_stats(read_hits=model.cache_info().hits, read_misses=model.cache_info().misses)


def hot_hits_after(device, hot, scan):
    device.quiet().read_each(hot * 3)
    scan()
    device["reset_stats"] = 1
    device.read_each(hot)
    return device["stats/read_hits"]


@pytest.mark.parametrize("writes", [False, True], ids=["reading", "writing"])
def test_lirs_keeps_a_hot_set_through_a_scan_that_lru_does_not(lab, writes):
    nbuf = 512
    device = lab.add(nbuf=nbuf)
    hot = random.Random(1).sample(blocks(0, 8192, 3), nbuf // 2)
    pieces = range(64 * M, 64 * M + 10 * nbuf * BLOCK, 64 * K)

    def scan():
        return device.write_each(pieces, 0, 64 * K) if writes else device.read_each(pieces, 64 * K)

    assert hot_hits_after(device, hot, scan) == 0
    device["policy"] = "lirs"
    assert hot_hits_after(device, hot, scan) >= 0.9 * len(hot)


def test_a_bypassed_scan_leaves_the_cache_alone(lab):
    device = lab.add(nbuf=512, bypass="256K")
    scan = functools.partial(device.read_each, range(64 * M, 72 * M, 64 * K), 64 * K)
    assert hot_hits_after(device, blocks(0, 768, 3), scan) == 256


@pytest.mark.parametrize("kind", ["disk", "file"])
def test_bypass_is_coherent_with_clean_and_dirty_buffers(lab, kind):
    device, store = lab.cached(kind, bypass="128K", readahead=0)
    store.write(0, 2 * M, 1)
    stream = range(0, 2 * M, 64 * K)
    clean, dirty = M, M + 64 * K + 512

    device.write(dirty, 512, 2)
    device.read_each(stream[:17], 64 * K)
    assert device.tags(stream[17], 64 * K) == [(1, 512), (2, 512), (1, 63 * K)]
    assert device["stats/bypassed"] >= 15 * 16

    device.quiet().read_each([clean])
    device.write(dirty, 512, 3)
    device.write_each(stream, 4, 64 * K)
    assert device["stats/bypassed"] >= 29 * 16
    assert device.tags_of_each([clean, dirty], 512) == {4}
    device.fsync()
    assert store.tags(0, 2 * M) == [(4, 2 * M)]
