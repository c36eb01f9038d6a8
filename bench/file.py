"""An image file as the store."""

from bench import fio, peers
from bench.results import Row, Table
from qemu.vm import VM

_STREAM_MIB = 64
_DISK = 0
_UNLIMITED = "direct=on, no dirty limit"
_OPTIONS = {
    "direct=on": "--direct on",
    "direct=off": "--direct off",
    "direct=off, 1M cache": "--direct off --cache-size 1M",
}


def _attach(vm: VM, subject: str, file: str) -> peers.Peer:
    if subject == "loop":
        return peers.file_loop(vm, file)
    return peers.v6blk(vm, f"{file} {_OPTIONS[subject]}")


def _buffered_writers(vm: VM, pace: fio.Pace, file: str) -> list[Row]:
    """What the limit on a device's dirty pages costs those who write through its page cache."""
    writers: dict[str, fio.Job] = {
        "buffered 1M write and fsync, MiB/s": {"rw": "write", "bs": "1m", "end_fsync": 1},
        "the same without the fsync, MiB/s": {"rw": "write", "bs": "1m"},
        "buffered 4K random write and fsync, MiB/s": {"rw": "randwrite", "end_fsync": 1},
    }
    rows = [Row(title, _UNLIMITED) for title in writers]
    for subject in [_UNLIMITED, "direct=on"] * pace.rounds:
        for row, job in zip(rows, writers.values(), strict=True):
            with _attach(vm, "direct=on", file) as device:
                if subject == _UNLIMITED:
                    bdi = f"{peers.sysfs(device)}/../bdi"
                    vm.run(f"echo 0 >{bdi}/strict_limit; echo 100 >{bdi}/max_ratio")
                size = "16m" if job["rw"] == "randwrite" else f"{_STREAM_MIB}m"
                (report,) = fio.run(vm, [{**job, "direct": 0, "size": size, "filename": device}])
            row.add(subject, fio.whole_run_mebibytes(report))
    return rows


def measure(vm: VM, pace: fio.Pace) -> Table:
    """Flushes are counted because they cost nothing on QEMU's disk, and much on a real one."""
    rate, flushes = Row("sequential 1M write, MiB/s", "loop"), Row("flushes of the disk")
    stream = {"rw": "write", "bs": "1m", "size": f"{_STREAM_MIB}m", "end_fsync": 1}
    with peers.image(vm, peers.DISKS[_DISK], _STREAM_MIB) as file:
        for subject in ["loop", *_OPTIONS] * pace.rounds:
            with _attach(vm, subject, file) as device:
                before = vm.requests(_DISK).flushes
                (report,) = fio.run(vm, [{**stream, "filename": device}])
                flushes.add(subject, vm.requests(_DISK).flushes - before)
            rate.add(subject, fio.whole_run_mebibytes(report))
        buffered = _buffered_writers(vm, pace, file)
    return Table("A file as the store", [rate, flushes, *buffered])
