"""The ratios of some tables, as bars."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.results import Table

_PEER_COLOURS = ["#4d4d4d", "#808080", "#a6a6a6", "#d0d0d0"]


def _draw(axes: Axes, table: Table) -> None:
    rows = [row for row in table.rows if row.reference]
    references = {row.reference for row in rows}
    subjects = [subject for subject in table.subjects() if subject not in references]
    height = 0.8 / len(subjects)
    for n, subject in enumerate(subjects):
        ratios = [row.ratio(subject) or 0 for row in rows]
        bars = axes.barh(
            [y - 0.4 + (n + 0.5) * height for y in range(len(rows))],
            ratios,
            height,
            label=subject,
            color=["#d55e00", *_PEER_COLOURS][n],
        )
        axes.bar_label(bars, fmt="%.2f", padding=2, fontsize=8)
    axes.set_yticks(range(len(rows)), [f"{row.workload}\nover {row.reference}" for row in rows])
    axes.invert_yaxis()
    axes.axvline(1, color="black", linewidth=0.8, linestyle=":")
    axes.margins(x=0.1)
    axes.set_title(table.title)
    axes.spines[["top", "right"]].set_visible(False)
    if len(subjects) > 1:
        axes.legend(loc="upper center", bbox_to_anchor=(0.4, -0.05), ncols=3, frameon=False)


def plot(tables: list[Table], caption: str, path: Path) -> None:
    figure = Figure(figsize=(6.5 * len(tables), 5.6), layout="constrained")
    for axes, table in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables, strict=True):
        _draw(axes, table)
    figure.suptitle(caption, fontsize=10)
    figure.savefig(path, dpi=90)
