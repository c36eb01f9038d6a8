"""How long delayed writes stay dirty."""

import json

from matplotlib.figure import Figure

from experiments.bed import DEVICE, LARGE_FILE, Bed, Rows, column, series

_SECONDS = 15
_QUIET = "noatime,lazytime"  # overwriting a file then gives the journal little to commit
_CASES = [
    ("age_ms=1000 interval_ms=100", _QUIET),
    ("age_ms=1000 interval_ms=3000", _QUIET),
    ("age_ms=5000 interval_ms=1000", _QUIET),
    ("dirty_percent=4 batch=100", _QUIET),
    ("age_ms=30000 interval_ms=5000", "noatime"),
]


def measure(bed: Bed) -> Rows:
    writer = f"--filename={LARGE_FILE} --rw=randwrite --direct=1 --rate_iops=100"
    trace = f"v6blkctl trace --json --events writeback {DEVICE}"
    rows: Rows = []
    for settings, mount in _CASES:
        with bed.mounted(settings, mount):
            script = f"{trace} -- fio --name=w {writer} --runtime={_SECONDS} --output=/dev/null"
            events = map(json.loads, bed.vm.run(script).stdout.splitlines())
        case = settings if mount == _QUIET else "the defaults, with ext4 committing"
        rows += [{"case": case, "cause": e["cause"], "age_ms": e["age_ms"]} for e in events]
    return rows


def draw(rows: Rows, figure: Figure) -> None:
    axes = figure.subplots()
    for case, writes in series(rows, "case").items():
        causes = column(writes, "cause")
        ages = [age / 1000 for age in column(writes, "age_ms")]
        axes.ecdf(ages, label=f"{case} ({max(causes, key=causes.count)})")
    axes.set(xlabel="seconds dirty", ylabel="share of the buffers written by then")
    axes.set_title("100 scattered writes a second; in brackets, the main cause of write-back")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
