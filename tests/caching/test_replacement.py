"""Which blocks the cache keeps: `policy` and `bypass`."""

import functools
import random

import pytest

from tests.support.lab import STORES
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
def test_lirs_and_s3fifo_keep_a_hot_set_through_a_scan_that_lru_does_not(lab, writes):
    nbuf = 512
    device = lab.add(nbuf=nbuf)
    hot = random.Random(1).sample(blocks(0, 8192, 3), nbuf // 2)
    pieces = range(64 * M, 64 * M + 10 * nbuf * BLOCK, 64 * K)

    def scan():
        return device.write_each(pieces, 0, 64 * K) if writes else device.read_each(pieces, 64 * K)

    assert hot_hits_after(device, hot, scan) == 0
    for policy in "lirs", "s3fifo":
        device["policy"] = policy
        assert hot_hits_after(device, hot, scan) >= 0.9 * len(hot)


@pytest.mark.parametrize("kind", STORES)
def test_a_read_spans_the_cached_blocks_in_it_and_leaves_them_alone(lab, kind):
    device, _ = lab.cached(kind, readahead=0)
    device.write(0, M, 1)
    device["drop"] = device["reset_stats"] = 1
    device.write_each(blocks(1, 255, 2), 2)
    device.write(512, 512, 3)
    alternating = [(2, BLOCK), (1, BLOCK)] * 126
    expected = [(1, 512), (3, 512), (1, 3 * K), *alternating]
    assert device.tags(0, 253 * BLOCK) == expected
    device.assert_stats(backing_reads=1, read_hits=126, read_misses=127)


def test_a_shrink_keeps_the_blocks_that_were_used_last(lab):
    device, _ = lab.cached("disk", nbuf=512, readahead=0)
    device.read_each(blocks(448))
    device.write_each(blocks(448, 512), 1)
    device["nbuf"], device["reset_stats"] = 128, 1
    assert device.tags(384 * BLOCK, 128 * BLOCK) == [(0, 64 * BLOCK), (1, 64 * BLOCK)]
    device.assert_stats(read_hits=128, buffers_dirty=64)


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
