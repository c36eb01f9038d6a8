"""Reads a kernel's log, and finds the reports in it that mean a bug."""

import re
from collections.abc import Container

_SPLAT = re.compile(
    r"""^(\[[ \d.]+\]\ )?\ *(
        (watchdog:\ )?BUG: | kernel\ BUG\ at | WARNING: | Oops: | Kernel\ panic | UBSAN:
        | Internal\ error: | Unable\ to\ handle\ kernel
        | -+\[\ cut\ here\ \] | rust_kernel:\ panicked
        | INFO:\ task\ .*\ blocked | rcu:\ INFO: | INFO:\ trying\ to\ register
        | kmemleak:\ \d+\ new\ suspected | .*\ invoked\ oom-killer | Call\ [Tt]race:
    )""",
    re.MULTILINE | re.VERBOSE,
)
_CONTEXT_LINES = 5
_REPORT_LINES = 150


def format_records(records: bytes) -> str:
    """Turn records from /dev/kmsg into lines like dmesg's."""
    lines = []
    for record in records.decode(errors="replace").splitlines():
        if record.startswith(" "):  # a key and value that belong to the record before
            continue
        header, _, message = record.partition(";")
        stamp = f"[{int(header.split(',')[2]) / 1e6:12.6f}]"
        lines += [f"{stamp} {line}\n" for line in _unescape(message).splitlines()]
    return "".join(lines)


def _unescape(message: str) -> str:
    raw = re.sub(rb"\\x([0-9a-f]{2})", lambda m: bytes([int(m[1], 16)]), message.encode())
    return raw.decode(errors="replace")


def traces_under(log: str, heading: str) -> list[str]:
    """The line that begins the stack trace of each report with this heading."""
    return re.findall(rf"{re.escape(heading)}.*\n(?:.*\n){{0,4}}?(.* Call [Tt]race:)$", log, re.M)


def traces_from(log: str, function: str) -> list[str]:
    """The same for each trace that this function has printed without a heading."""
    trace = rf"^(.* Call [Tt]race:)\n(?:.*\n){{0,6}}?.*\]  {re.escape(function)}\+"
    return re.findall(trace, log, re.M)


def find_splat(log: str, excused: Container[str] = ()) -> str | None:
    """The first oops, warning, hung task, OOM kill or checker's report, in its context."""
    match = next((m for m in _SPLAT.finditer(log) if m[0] not in excused), None)
    if not match:
        return None
    first = log.count("\n", 0, match.start())
    return "\n".join(log.split("\n")[max(first - _CONTEXT_LINES, 0) : first + _REPORT_LINES])
