"""Records tracepoints through tracefs."""

import contextlib
import re

TRACEFS = "/sys/kernel/tracing"


class Trace(list):
    """Each event as (name, text), in the order they happened."""

    def of(self, event):
        """The fields of each such event."""
        pairs = (re.findall(r"(\w+)=(\S+)", text) for name, text in self if name == event)
        return [{k: int(v) if v.lstrip("-").isdigit() else v for k, v in p} for p in pairs]

    def values(self, event, field):
        return [fields[field] for fields in self.of(event)]


@contextlib.contextmanager
def tracing(lab, events="v6blk"):
    """Gives a `Trace` that is filled when the block ends."""
    trace = Trace()
    lab.write(f"{TRACEFS}/trace_clock", "global")  # this also empties the buffer
    lab.write(f"{TRACEFS}/events/{events}/enable", 1)
    try:
        yield trace
    finally:
        lab.write(f"{TRACEFS}/events/{events}/enable", 0)
    trace += re.findall(r"^[^#].* \d+\.\d+: (\w+): (.*)$", lab.read(f"{TRACEFS}/trace"), re.M)
