"""An image file as the store."""

from bench import fio, peers
from bench.results import Row, Table
from qemu.vm import VM

_STREAM_MIB = 64
_DISK = 0
_OPTIONS = {
    "direct=on": "--direct on",
    "direct=off": "--direct off",
    "direct=off, 1M cache": "--direct off --cache-size 1M",
}


def _attach(vm: VM, subject: str, file: str) -> peers.Peer:
    if subject == "loop":
        return peers.file_loop(vm, file)
    return peers.v6blk(vm, f"{file} {_OPTIONS[subject]}")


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
    return Table("A file as the store", [rate, flushes])
