"""Compares what survived a cut with what was promised."""

from tests.inside import stamps
from tests.powercut import workload


def violations(seed, acknowledged, data):
    """Describe each sector of `data` that breaks a promise.

    `acknowledged` is a set of (area, tag). A sector must hold a write that was made to it, or
    zeroes, and nothing older than the last write to it that was acknowledged or fsynced.
    """
    size = workload.AREAS * workload.AREA_BYTES
    found = list(stamps.sector_tags(0, data[:size].ljust(size, b"\0")))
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
