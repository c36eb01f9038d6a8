"""The hit rate over time: a cold start, a scan, and the recovery."""

import json

from matplotlib.figure import Figure

from bench import fio
from experiments.bed import DEVICE, LARGE_FILE, SMALL_FILE, Bed, Rows, column, series

_INTERVAL = 0.25


def measure(bed: Bed) -> Rows:
    work = {"filename": SMALL_FILE, "rw": "randread", "bs": "4k", "random_distribution": "zipf:0.8"}
    work |= {"time_based": "1", "runtime": "8", "rate_iops": "1500"}
    scan = {"filename": LARGE_FILE, "rw": "read", "bs": "1m", "rate": "48m"}
    rows: Rows = []
    for policy in "lru", "lirs":
        with bed.mounted(f"cache_size=20M policy={policy} readahead=0"):
            watch = bed.vm.start(["v6blkctl", "stats", "--json", "-i", str(_INTERVAL), DEVICE])
            fio.run(bed.vm, [work, scan, work])
            watch.kill()
            seconds = 0.0
            for sample in map(json.loads, watch.lines()):
                if seconds or sample["read_hit_ratio"] is not None:
                    seconds += sample["seconds"]
                if sample["read_hit_ratio"] is not None:
                    percent = round(100 * sample["read_hit_ratio"], 1)
                    rows.append({"policy": policy, "seconds": round(seconds, 2), "hits": percent})
    return rows


def draw(rows: Rows, figure: Figure) -> None:
    axes = figure.subplots()
    for policy, points in series(rows, "policy").items():
        axes.plot(column(points, "seconds"), column(points, "hits"), label=policy)
    scanning = [row["seconds"] for row in rows if row["seconds"] > 4 and row["hits"] == 0]
    if scanning:
        axes.axvspan(min(scanning), max(scanning), color="0.9", label="scan of 96 MiB")
    axes.set(xlabel="seconds", ylabel="reads that hit, %", ylim=(-2, 102))
    axes.set_title("Skewed reads of a 16 MiB file through a 20 MiB cache")
    axes.legend(loc="lower right")
