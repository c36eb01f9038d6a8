"""What the loads share: their jobs, and waiting for the disk."""

import contextlib
import time
from collections.abc import Callable, Iterator

from bench import fio
from qemu.vm import VM

DISK = "/dev/vda"
SPAN = 1 << 30  # writers have the first such stretch of the disk, and readers the second
_STEADY = 150  # the writes that the disk has taken when a writer counts as steady

RANDOM_WRITER: fio.Job = {"rw": "randwrite", "bs": "4k", "size": SPAN}
SEQUENTIAL_WRITER: fio.Job = {"rw": "write", "bs": "1m", "size": SPAN}
READER: fio.Job = {"rw": "randread", "offset": SPAN, "size": SPAN, "thinktime": "100ms"}

Figures = dict[str, float | str]  # by the title of a row; a string is a bound


def wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def wait_for_disk(vm: VM, kind: str, count: int) -> None:
    """Until it has completed that many more `reads` or `writes`."""
    goal = getattr(vm.requests(0), kind) + count
    if not wait_until(lambda: getattr(vm.requests(0), kind) >= goal, 120):
        raise RuntimeError(f"the disk does not get its {count} {kind}")


@contextlib.contextmanager
def steadily(vm: VM, device: str, *jobs: fio.Job) -> Iterator[None]:
    running = fio.Background(vm, [{**job, "filename": device} for job in jobs])
    wait_for_disk(vm, "writes", _STEADY)
    yield
    vm.throttle(0)
    running.stop()
