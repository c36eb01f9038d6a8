"""make bench [ARGS='hits --rounds 9']"""

import argparse
import json
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from bench import hits, misses, peers, policies, scale
from bench.fio import Pace
from bench.plot import plot
from bench.results import Table
from qemu.machine import Disk, Machine, kvm_works
from qemu.vm import VM

SUITES: dict[str, Callable[[VM, Pace], Table]] = {
    "hits": hits.measure,
    "misses": misses.throughput,
    "fast": misses.unthrottled,
    "latency": misses.latency,
    "scale": scale.measure,
    "policies": policies.measure,
}
_PLOTTED = ("hits", "misses")


def describe(vm: VM, pace: Pace) -> str:
    (cpu, *_) = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"Linux {vm.run(['uname', '-r']).stdout.strip()}, {vm.machine.cpus} CPUs "
        f"{'under KVM' if kvm_works() else 'emulated'} on {cpu}; medians of {pace.rounds} rounds"
    )


def _disks(directory: Path) -> list[Disk]:
    throttle = {"iops": peers.DISK_IOPS, "bps": peers.DISK_BPS}
    limits = dict.fromkeys(peers.DISKS, throttle) | {disk: {} for disk in peers.UNTHROTTLED}
    return [
        Disk.create(directory / Path(disk).name, peers.DISK_BYTES, **limit)
        for disk, limit in limits.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description="v6blk beside its peers")
    parser.add_argument("suites", nargs="*", choices=SUITES, help="all, if none is named")
    parser.add_argument("--rounds", type=int, default=7, help="3 at least")
    parser.add_argument("--seconds", type=float, default=0.7, help="of one sample")
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    args = parser.parse_args()
    if args.rounds < 3 or args.seconds < 0.1:
        parser.error("a median needs 3 rounds, and a sample 0.1 seconds")
    pace = Pace(args.rounds, args.seconds)

    tables = {}
    with (
        tempfile.TemporaryDirectory() as name,
        VM(Machine(disks=_disks(Path(name)), share=Path(name), memory="5G")) as vm,
    ):
        vm.run("insmod $V6BLK_KO nr_devices=0")
        setting = describe(vm, pace)
        print(f"{setting}\n", flush=True)
        for suite in args.suites or SUITES:
            tables[suite] = SUITES[suite](vm, pace)
            vm.check_log()
            print(tables[suite].markdown(), flush=True)

    args.output.mkdir(parents=True, exist_ok=True)
    report = {"setting": setting, "tables": [table.as_json() for table in tables.values()]}
    (args.output / "results.json").write_text(json.dumps(report, indent=1) + "\n")
    sections = [f"{setting}\n", *(table.markdown() for table in tables.values())]
    (args.output / "results.md").write_text("\n".join(sections))
    if plotted := [tables[suite] for suite in _PLOTTED if suite in tables]:
        plot(plotted, setting, args.output / "results.png")
    print(f"The results are in {args.output}")


main()
