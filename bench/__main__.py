"""make bench [ARGS='hits --rounds 9']"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench import commits, cost, mixed, programs, suggest, timed
from bench.choice import Choice
from bench.fio import Pace
from bench.results import Table

# Each boots a guest of its own, and can be narrowed to some of its ROWS and SUBJECTS.
_NARROWABLE = {
    "cost": cost,
    "mixed": mixed,
    "programs": programs,
    "commits": commits,
    "suggest": suggest,
}
_SUITES = [*_NARROWABLE, *timed.SUITES]
_PLOTTED = ("Hits", "Misses")


def _names(text: str) -> list[str]:
    return text.split(",")


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description="v6blk beside its peers")
    add = parser.add_argument
    add("suites", nargs="*", choices=_SUITES, help="all, if none is named")
    add(
        "--rounds",
        type=int,
        help="default: 1 for mixed and suggest, 7 for the timed suites, and else 3",
    )
    add("--seconds", type=float, default=0.7, help="of one sample in a timed suite")
    for option in "rows", "subjects":
        offers = (f"{n}: {', '.join(getattr(s, option.upper()))}" for n, s in _NARROWABLE.items())
        add(f"--{option}", type=_names, default=[], metavar="NAME,...", help="; ".join(offers))
    add("--profile", action="store_true", help="for cost: each cell's instructions, by symbol")
    add("--output", type=Path, default=Path("build/bench"))
    args = parser.parse_args()
    args.suites = list(dict.fromkeys(args.suites or _SUITES))

    fewest = 3 if timed.SUITES.keys() & args.suites else 1
    if args.rounds is not None and args.rounds < fewest:
        parser.error(f"--rounds must be {fewest} at least")
    if args.seconds < 0.1:
        parser.error("a sample needs 0.1 seconds")
    if args.profile and args.suites != ["cost"]:
        parser.error("--profile is for the cost suite alone")
    for option in "rows", "subjects":
        for suite in args.suites:
            offered = getattr(_NARROWABLE.get(suite), option.upper(), ())
            if unknown := [name for name in getattr(args, option) if name not in offered]:
                parser.error(f"--{option}: {suite} has no {unknown[0]}: see --help")
    return args


def _measure(args: argparse.Namespace) -> Iterator[Table]:
    choice = Choice(args.rows, args.subjects, args.rounds, args.profile)
    for suite in filter(_NARROWABLE.__contains__, args.suites):
        with tempfile.TemporaryDirectory() as directory:
            yield from _NARROWABLE[suite].measure(choice, Path(directory))
    if suites := [suite for suite in args.suites if suite in timed.SUITES]:
        with tempfile.TemporaryDirectory() as directory:
            yield from timed.measure(suites, Pace(args.rounds or 7, args.seconds), Path(directory))


def _save(tables: list[Table], directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    report = {"tables": [table.as_json() for table in tables]}
    (directory / "results.json").write_text(json.dumps(report, indent=1) + "\n")
    (directory / "results.md").write_text("\n".join(table.markdown() for table in tables))
    if plotted := [table for table in tables if table.title in _PLOTTED]:
        from bench.plot import plot  # matplotlib takes seconds to import

        plot(plotted, plotted[0].setting, directory / "results.png")


def main() -> None:
    args = _parse_arguments()
    tables = []
    for table in _measure(args):
        print(table.markdown(), flush=True)
        tables.append(table)
    _save(tables, args.output)
    print(f"The results are in {args.output}")


main()
