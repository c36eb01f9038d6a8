"""make experiments [ARGS='nbuf --iops 200 --create="--mode writethrough"']"""

import argparse
import csv
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from experiments import delayed_writes, hit_rate, nbuf, readahead
from experiments.bed import Bed, Rows
from qemu.machine import Disk, Machine
from qemu.vm import VM

EXPERIMENTS = {
    "hit-rate": (hit_rate.measure, hit_rate.draw),
    "nbuf": (nbuf.measure, nbuf.draw),
    "delayed-writes": (delayed_writes.measure, delayed_writes.draw),
    "readahead": (readahead.measure, readahead.draw),
}


def write_csv(rows: Rows, path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python3 -m experiments", description="The classic buffer cache experiments"
    )
    parser.add_argument("names", nargs="*", choices=EXPERIMENTS, help="all, if none is named")
    parser.add_argument("--iops", type=int, default=1000, help="the disk's limit; 0 for none")
    parser.add_argument("--create", default="", help="more arguments for `v6blkctl create`")
    parser.add_argument("--output", type=Path, default=Path("build/experiments"))
    args = parser.parse_args()

    args.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as directory:
        disk = Disk.create(Path(directory, "disk"), 256 << 20, iops=args.iops, bps=100_000_000)
        with VM(Machine(disks=[disk])) as vm:
            bed = Bed(vm, args.create)
            bed.prepare()
            for name in args.names or EXPERIMENTS:
                measure, draw = EXPERIMENTS[name]
                rows = measure(bed)
                vm.check_log()
                write_csv(rows, args.output / f"{name}.csv")
                figure = Figure(figsize=(9, 4.4), layout="constrained")
                draw(rows, figure)
                figure.savefig(args.output / f"{name}.png", dpi=90)
                print(f"{args.output / name}.png and .csv", flush=True)


main()
