"""Joins the user's terminal to a pseudo-terminal in the guest."""

import contextlib
import os
import shlex
import signal
import termios
import tty
from collections.abc import Iterator

from qemu.vm import VM


def _set_size() -> str:
    columns, rows = os.get_terminal_size(0)
    return f"stty -F /dev/pts/0 rows {rows} cols {columns}"


@contextlib.contextmanager
def attached(vm: VM, argv: list[str]) -> Iterator[list[str]]:
    """Pass keys through untouched, and yield a command that runs `argv` on a terminal."""
    term = os.environ.get("TERM", "dumb")
    if not os.path.exists(f"/usr/share/terminfo/{term[:1]}/{term}"):
        term = "xterm-256color"
    script = f"{_set_size()}; exec {shlex.join(argv)}"
    saved = tty.setraw(0)
    signal.signal(signal.SIGWINCH, lambda *_: vm.start(_set_size()))
    try:
        yield ["env", f"TERM={term}", "SHELL=/bin/bash", "script", "-qec", script, "/dev/null"]
    finally:
        signal.signal(signal.SIGWINCH, signal.SIG_DFL)
        termios.tcsetattr(0, termios.TCSADRAIN, saved)
