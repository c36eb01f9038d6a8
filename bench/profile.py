"""Where the instructions go, from perf's samples in a guest that counts them."""

import bisect
import collections
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from bench.results import Row, Table
from bench.stopwatch import Span
from qemu.vm import VM

_PERIOD = 10_007  # instructions: about the least that cpu-clock takes, and a prime
_LEAST_SHARE = 0.002


def prepare(vm: VM) -> str:
    """Returns the command to run fio under. With `--overwrite`, perf sleeps until fio ends."""
    vm.run("echo 0 >/proc/sys/kernel/perf_cpu_time_max_percent")  # or perf samples less and less
    return (
        f"perf record --quiet --all-cpus --event cpu-clock:I --count {_PERIOD} --clockid mono "
        "--no-buildid --no-bpf-event --synth no --overwrite --mmap-pages 16M "
        "--output /share/perf.data"
    )


def _output(*command: str | Path, stdin: str = "") -> str:
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True).stdout


def _addresses(samples: Path, span: Span) -> Iterator[int]:
    script = _output("perf", "script", "--force", "--ns", "--fields=time,ip", "--input", samples)
    for seconds, nanoseconds, address in re.findall(r"(\d+)\.(\d{9}): +(\w+)", script):
        if span.start <= int(seconds + nanoseconds) <= span.end:
            yield int(address, 16)


def _symbols(kallsyms: str) -> list[tuple[int, str]]:
    found = re.findall(r"^(\w+) [tTwW] (.*)$", kallsyms, re.MULTILINE)
    return sorted([(0, "(user space)"), *((int(address, 16), name) for address, name in found)])


def _readable(names: list[str]) -> list[str]:
    """Rust's names, without the hashes of their crates."""
    demangled = _output("c++filt", stdin="\n".join(names))
    return re.sub(r"\[[0-9a-f]{8,}\]", "", demangled).replace("\t", " ").splitlines()


def by_symbol(vm: VM, span: Span, cost: float, title: str) -> Table:
    """Sampling takes instructions too, so `cost` is from a run without it, and is shared out."""
    assert vm.machine.share
    symbols = _symbols(vm.run(["cat", "/proc/kallsyms"]).stdout)
    counts = collections.Counter(
        symbols[bisect.bisect(symbols, address, key=lambda symbol: symbol[0]) - 1][1]
        for address in _addresses(vm.machine.share / "perf.data", span)
    )
    total = counts.total()
    if not total:
        raise RuntimeError("perf took no sample")
    shown = {name: count for name, count in counts.most_common() if count >= _LEAST_SHARE * total}
    lines = {
        **dict(zip(_readable(list(shown)), shown.values(), strict=True)),
        "(the rest)": total - sum(shown.values()),
        "(all of v6blk)": sum(count for name, count in counts.items() if name.endswith("[v6blk]")),
        "(all but the copies)": sum(n for name, n in counts.items() if "memcpy" not in name),
    }
    rows = [
        Row(name, None, {"instructions": [round(cost * n / total)]}, {"share": f"{n / total:.1%}"})
        for name, n in lines.items()
    ]
    return Table(title, rows, f"{total:,} samples")
