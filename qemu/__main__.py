"""Run a command as root in a guest. The module is not loaded; $V6BLK_KO names it.

Output and status are the command's, except that a timeout gives 124, and a
reset, a kernel splat or a failure to build or boot gives 125. A command that
powers the guest off has succeeded.
"""

import argparse
import contextlib
import math
import os
import re
import signal
import sys
import threading
from pathlib import Path

from qemu import protocol, terminal
from qemu.errors import GuestGoneError, GuestTimeoutError, VMError
from qemu.machine import Disk, Machine
from qemu.payload import KERNELS
from qemu.process import Process, Sink
from qemu.vm import VM, Ending

_TIMED_OUT = 124
_FAILED = 125


def disk(text: str) -> Disk:
    settings: dict[str, int] = {}
    while match := re.fullmatch(r"(.+),(iops|bps|sector_size)=(\d+)", text):
        text = match[1]
        settings[match[2]] = int(match[3])
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"no such file: {text.removeprefix('/host')}")
    return Disk(Path(text), **settings)


def directory(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"no such directory: {text.removeprefix('/host')}")
    return Path(text)


def seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("qemu/run", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--kernel", choices=KERNELS, default=Machine.kernel)
    add(
        "--disk",
        type=disk,
        action="append",
        default=[],
        metavar="FILE[,iops=N][,bps=N][,sector_size=N]",
        help="a raw image; they are /dev/vda onward",
    )
    add("--share", type=directory, metavar="DIR", help="make DIR writable at /share")
    add("--memory", default=Machine.memory, metavar="SIZE", help="default: %(default)s")
    cpus = parser.add_mutually_exclusive_group().add_argument
    cpus("--cpus", type=int, metavar="N", help=f"default: {Machine.cpus}")
    cpus("--icount", action="store_true", help="one CPU, whose clock counts instructions as ns")
    add("--timeout", type=seconds, metavar="SECONDS", help="for the command; default: none")
    add("--tty", action="store_true", help="give the command a terminal, if this is one")
    add("--no-ctl", action="store_true", help="do without v6blkctl")
    add("command", nargs="*", metavar="-- COMMAND", help="one word is a line for bash")
    return parser.parse_args()


def writer(fd: int) -> Sink:
    def write(data: bytes) -> None:
        try:
            while data:
                data = data[os.write(fd, data) :]
        except BrokenPipeError:
            os._exit(128 + signal.SIGPIPE)

    return write


def forward_stdin(process: Process) -> None:
    with contextlib.suppress(OSError):
        while (data := os.read(0, protocol.CHUNK)) and process.write(data, None):
            pass
    process.close_stdin()


def run(vm: VM, options: argparse.Namespace) -> int:
    argv = options.command or ["bash"]
    if len(options.command) == 1:
        argv = ["bash", "-c", *argv]
    try:
        with contextlib.ExitStack() as stack:
            if (options.tty or not options.command) and os.isatty(0):
                argv = stack.enter_context(terminal.attached(vm, argv))
            process = vm.start(argv, stdout=writer(1), stderr=writer(2))
            threading.Thread(target=forward_stdin, args=(process,), daemon=True).start()
            status = process.wait(options.timeout, check=False).status
    except GuestGoneError:
        status, ending = 0, vm.wait()
    else:
        ending = vm.power_off()
    if ending is not Ending.POWER_OFF:
        raise VMError(f"the guest {ending.value}")
    return status


def main() -> int:
    options = parse_arguments()
    machine = Machine(
        kernel=options.kernel,
        disks=options.disk,
        share=options.share,
        memory=options.memory,
        cpus=1 if options.icount else options.cpus or Machine.cpus,
        icount=options.icount,
        ctl=not options.no_ctl,
    )
    try:
        with VM(machine) as vm:
            try:
                return run(vm, options)
            finally:
                vm.check_log()  # a splat is the likely cause of any other failure
    except VMError as error:
        print(f"qemu/run: {error}", file=sys.stderr)
        return _TIMED_OUT if isinstance(error, GuestTimeoutError) else _FAILED


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
