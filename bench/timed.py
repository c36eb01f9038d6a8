"""The suites that time fio on many peers, and share one guest."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from bench import file, guest, hits, misses, peers, policies, scale
from bench.fio import Pace
from bench.results import Table
from qemu.machine import Disk, Machine
from qemu.vm import VM

SUITES: dict[str, Callable[[VM, Pace], Table]] = {
    "hits": hits.measure,
    "misses": misses.throughput,
    "fast": misses.unthrottled,
    "file": file.measure,
    "latency": misses.latency,
    "scale": scale.measure,
    "policies": policies.measure,
}


def _disks(directory: Path) -> list[Disk]:
    throttle = {"iops": peers.DISK_IOPS, "bps": peers.DISK_BPS}
    limits = dict.fromkeys(peers.DISKS, throttle) | {disk: {} for disk in peers.UNTHROTTLED}
    return [
        Disk.create(directory / Path(disk).name, peers.DISK_BYTES, **limit)
        for disk, limit in limits.items()
    ]


def measure(suites: Iterable[str], pace: Pace, directory: Path) -> Iterator[Table]:
    with guest.boot(Machine(disks=_disks(directory), share=directory, memory="5G")) as vm:
        setting = f"{guest.describe(vm)}; medians of {pace.rounds} rounds"
        for suite in suites:
            table = SUITES[suite](vm, pace)
            table.setting = setting
            vm.check_log()
            yield table
