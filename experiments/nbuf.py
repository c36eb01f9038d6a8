"""Performance and waits as the cache shrinks."""

from matplotlib.figure import Figure

from bench import fio
from experiments.bed import SMALL_FILE, Bed, Rows, column

_SIZES = (8192, 4096, 2048, 1024, 256, 64, 32, 15, 8, 4)
_JOBS = 16


def measure(bed: Bed) -> Rows:
    work = {"filename": SMALL_FILE, "rw": "randrw", "rwmixread": 70, "time_based": 1}
    work |= {"random_distribution": "zipf:0.9", "ioengine": "libaio", "iodepth": _JOBS}
    rows: Rows = []
    for nbuf in _SIZES:
        with bed.mounted(f"nbuf={nbuf}"):
            bed.run(**work, runtime=3)
            bed.stats(reset=True)
            report = bed.run(**work, runtime=3)
            stats = bed.stats()
        hits = stats["read_hits"] + stats["write_hits"]
        lookups = hits + stats["read_misses"] + stats["write_misses"]
        shares = {"hits": hits} | {name: stats[name] for name in ("waits_busy", "waits_free")}
        percents = {name: round(100 * count / lookups, 1) for name, count in shares.items()}
        rows.append({"nbuf": nbuf, "iops": round(fio.iops(report)), **percents})
    return rows


def draw(rows: Rows, figure: Figure) -> None:
    speed, shares = figure.subplots(1, 2, sharex=True)
    sizes = column(rows, "nbuf")
    speed.loglog(sizes, column(rows, "iops"), marker="o")
    speed.set(xlabel="nbuf", ylabel="requests a second")
    for name in "hits", "waits_busy", "waits_free":
        shares.plot(sizes, column(rows, name), marker="o", label=name)
    shares.set(xlabel="nbuf", ylabel="for each 100 look-ups")
    shares.set_xticks(ticks := [4, 15, 64, 256, 1024, 4096], map(str, ticks))
    shares.tick_params(axis="x", which="minor", bottom=False)
    shares.legend()
    figure.suptitle(f"{_JOBS} requests at a time on a file of 4096 blocks, 30% of them writes")
