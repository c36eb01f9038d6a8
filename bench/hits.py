"""A warm working set, on every peer."""

from contextlib import ExitStack

from bench import fio, peers
from bench.results import Row, Table
from qemu.vm import VM

_SIZE = "64m"
_WORKLOADS: list[tuple[str, fio.Job, fio.Reading]] = [
    ("4K random read, IOPS", {"rw": "randread", "bs": "4k"}, fio.iops),
    ("the same, 2 jobs", {"rw": "randread", "bs": "4k", "numjobs": 2}, fio.iops),
    ("1M read, MiB/s", {"rw": "read", "bs": "1m"}, fio.mebibytes),
    ("1M write, MiB/s", {"rw": "write", "bs": "1m"}, fio.mebibytes),
    ("4K random write, IOPS", {"rw": "randwrite", "bs": "4k"}, fio.iops),
]


def _warm(vm: VM, device: str) -> None:
    """Write the set, then read it until a pass leaves the disks alone."""
    region = {"filename": device, "size": _SIZE, "norandommap": 0}
    fio.run(vm, [{**region, "rw": "write", "bs": "1m", "end_fsync": 1}])
    disk_reads = "awk '{ print $1 }' /sys/block/vd?/stat"
    for _ in range(20):
        before = vm.run(disk_reads).stdout
        fio.run(vm, [{**region, "rw": "randread", "bs": "64k"}])
        if vm.run(disk_reads).stdout == before:
            return
    raise RuntimeError(f"{device} does not keep the working set")


def measure(vm: VM, pace: fio.Pace) -> Table:
    disks = peers.DISKS
    with peers.ram_disks(vm, 5, peers.CACHE_MIB) as rams, ExitStack() as stack:
        caches = {
            "v6blk": peers.v6blk(vm, f"{disks[0]} --cache-size {peers.CACHE_MIB}M"),
            "dm-writecache": peers.dm_writecache(vm, disks[1], rams[1]),
            "dm-cache": peers.dm_cache(vm, disks[2], rams[2], rams[3]),
            "bcache": peers.bcache(vm, disks[3], rams[4]),
            "loop": peers.loop(vm, disks[4], 64),
        }
        devices = {"brd": rams[0]} | {name: stack.enter_context(c) for name, c in caches.items()}
        for device in devices.values():
            _warm(vm, device)

        rows = []
        for workload, job, reading in _WORKLOADS:
            jobs = {
                name: pace.timed(filename=device, size=_SIZE, **job)
                for name, device in devices.items()
            }
            rows.append(fio.interleave(vm, pace, Row(workload, "brd"), jobs, reading))

    scaling = Row("2 jobs over 1")
    for name in devices:
        for one, two in zip(rows[0].samples[name], rows[1].samples[name], strict=True):
            scaling.add(name, two / one)
    return Table("Hits", [*rows[:2], scaling, rows[4], *rows[2:4]])
