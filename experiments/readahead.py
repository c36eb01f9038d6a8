"""Read-ahead on against off."""

from matplotlib.figure import Figure

from bench import fio
from experiments.bed import LARGE_FILE, Bed, Rows, column, series

_WINDOWS = ("0", "16K", "64K", "256K", "1M")
_PATTERNS = {"sequential": "read", "random": "randread"}


def measure(bed: Bed) -> Rows:
    rows: Rows = []
    for pattern, rw in _PATTERNS.items():
        for window in _WINDOWS:
            with bed.mounted(f"cache_size=8M readahead={window}"):
                report = bed.run(filename=LARGE_FILE, rw=rw, runtime=2)
                stats = bed.stats()
            transfer = stats["backing_read_bytes"] / stats["backing_reads"]
            rows.append(
                {
                    "pattern": pattern,
                    "readahead": window,
                    "mib_per_second": round(fio.mebibytes(report), 1),
                    "kib_per_transfer": round(transfer / 1024, 1),
                    "readahead_issued": stats["readahead_issued"],
                    "readahead_hits": stats["readahead_hits"],
                }
            )
    return rows


def draw(rows: Rows, figure: Figure) -> None:
    labels = {"mib_per_second": "MiB a second", "kib_per_transfer": "KiB in a read of the disk"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for pattern, points in series(rows, "pattern").items():
            axes.plot(column(points, "readahead"), column(points, name), marker="o", label=pattern)
        axes.set(xlabel="readahead", ylabel=label, ylim=(0, None))
        axes.legend()
    figure.suptitle("Reading a file 4 KiB at a time")
