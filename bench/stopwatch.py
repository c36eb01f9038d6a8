"""Times a fio job to the microsecond. fio's own figure is rounded to a millisecond."""

import re
from typing import NamedTuple

from qemu.vm import VM

_TRACEFS = "/sys/kernel/tracing"


class Span(NamedTuple):
    """In nanoseconds of the guest's CLOCK_MONOTONIC."""

    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start


def install(vm: VM) -> None:
    """Record each opening and closing of a block device, which adds nothing to a request."""
    vm.run(f"""
        cd {_TRACEFS}
        echo mono >trace_clock
        echo 'p:bench/open blkdev_open' >>kprobe_events
        echo 'p:bench/close blkdev_release' >>kprobe_events
        echo 1 >events/bench/enable
        """)


def last_job(vm: VM) -> Span:
    """From the first open to the last close by the thread that closed a device last."""
    trace = vm.run(f"cat {_TRACEFS}/trace; : >{_TRACEFS}/trace").stdout
    events = re.findall(r"-(\d+) +\[\d+\] \S+ +(\d+)\.(\d{6}): (?:open|close):", trace)
    times = [int(f"{s}{us}000") for thread, s, us in events if thread == events[-1][0]]
    return Span(times[0], times[-1])
