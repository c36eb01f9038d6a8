"""What a cgroup gets of a disk that is shared out by `io.weight`."""

import contextlib
from collections.abc import Iterator

from bench import fio
from bench.mixed.load import SPAN, Figures, wait_for_disk
from bench.mixed.stores import CGROUPS
from qemu.vm import VM


@contextlib.contextmanager
def _group(vm: VM, weight: int) -> Iterator[str]:
    """Gives the words that run a command in a new cgroup."""
    path = f"{CGROUPS}/weight-{weight}"
    vm.run(f"mkdir {path}; echo {weight} >{path}/io.weight")
    yield f"""sh -c 'echo $$ >{path}/cgroup.procs && exec "$@"' sh"""
    vm.run(f"rmdir {path}")


def favoured_reader(vm: VM, device: str) -> Figures:
    reader = {"filename": device, "rw": "randread", "bs": "4k", "size": SPAN}
    with _group(vm, 1) as least, _group(vm, 10000) as most:
        greedy = fio.Background(vm, [{**reader, "ioengine": "libaio", "iodepth": 32}], least)
        wait_for_disk(vm, "reads", 100)
        (report,) = fio.run(vm, [{**reader, "offset": SPAN, "time_based": 1, "runtime": 5}], most)
        greedy.stop()
    return {"a reader of `io.weight` 10000 beside a greedy one of 1, IOPS": fio.iops(report)}
