"""Reads a kernel's log, and finds the reports in it that mean a bug."""

import re

_SPLAT = re.compile(
    r"""^(\[[ \d.]+\]\ )?\ *(
        (watchdog:\ )?BUG: | kernel\ BUG\ at | WARNING: | Oops: | Kernel\ panic | UBSAN:
        | -+\[\ cut\ here\ \] | rust_kernel:\ panicked
        | INFO:\ task\ .*\ blocked | rcu:\ INFO: | INFO:\ trying\ to\ register
        | kmemleak:\ \d+\ new\ suspected | .*\ invoked\ oom-killer | Call\ Trace:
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


def find_splat(log: str) -> str | None:
    """The first oops, warning, hung task, OOM kill or checker's report, in its context."""
    match = _SPLAT.search(log)
    if not match:
        return None
    first = log.count("\n", 0, match.start())
    return "\n".join(log.split("\n")[max(first - _CONTEXT_LINES, 0) : first + _REPORT_LINES])
