"""Compares what survived a cut with what was promised."""

from tests.inside import stamps
from tests.powercut import workload


def _tags(data):
    size = workload.AREAS * workload.AREA_BYTES
    return list(stamps.sector_tags(0, data[:size].ljust(size, b"\0")))


def implied(seed, data, kinds):
    """The writes of these kinds that had ended at the instant which `data` shows, as (area, tag).

    A thread makes one write at a time. So if any sector has one, all before it had ended.
    """
    found, ended = _tags(data), set()
    for first in range(workload.THREADS):
        earlier = []
        for area in range(first, workload.AREAS, workload.THREADS):
            for tag, sectors, kind in workload.writes(seed, area):
                if any(found[sector] == tag for sector in sectors):
                    ended.update(earlier)
                    earlier.clear()
                earlier += [(area, tag)] * (kind in kinds)
    return ended


def violations(seed, acknowledged, data):
    """Describe each sector of `data` that breaks a promise.

    `acknowledged` is a set of (area, tag). A sector must hold a write that was made to it, or
    zeroes, and nothing older than the last write to it that was acknowledged or fsynced.
    """
    found = _tags(data)
    for area in range(workload.AREAS):
        writes = list(workload.writes(seed, area))
        promised = {tag for tag, _, _ in writes if (area, tag) in acknowledged}
        fsyncs = [tag for tag, _, kind in writes if kind == workload.FSYNC and tag in promised]
        promised.update(range(1, max(fsyncs, default=0)))

        first = area * workload.AREA_SECTORS
        allowed = {sector: [0] for sector in range(first, first + workload.AREA_SECTORS)}
        for tag, sectors, _ in writes:
            for sector in sectors:
                allowed[sector] = [tag] if tag in promised else [*allowed[sector], tag]
        for sector, tags in allowed.items():
            if found[sector] not in tags:
                yield f"sector {sector} (area {area}) holds {found[sector]}, not one of {tags}"
