"""A running guest.

with VM(Machine(disks=[Disk.create(image, 1 << 30)])) as vm:
    vm.run("insmod $V6BLK_KO backing=/dev/vda")
    print(vm.run(["blockdev", "--getsize64", "/dev/v6blk0"]).stdout)
    vm.check_log()
"""

import contextlib
import enum
import os
import shlex
import signal
import socket
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from qemu import payload
from qemu.arch import GUEST
from qemu.channel import Channel
from qemu.errors import GuestGoneError, GuestTimeoutError, SplatError, VMError
from qemu.kernel_log import find_splat, traces_from, traces_under
from qemu.machine import Machine
from qemu.monitor import Monitor
from qemu.process import DEFAULT_TIMEOUT, Process, Result, Sink

# A boot takes seconds. If one was only slow, and is given up, the next has time enough.
FIRST_BOOT_TIMEOUT = 60.0
LAST_BOOT_TIMEOUT = 300.0
# A whole system, with its services, takes a minute or two, and has no second try.
SYSTEM_BOOT_TIMEOUT = 900.0

# The console is slow, so it gets only warnings; the agent forwards the whole log.
COMMAND_LINE = (
    f"{GUEST.command_line} loglevel=5 printk.devkmsg=on panic=-1 oops=panic cryptomgr.notests"
)

Command = str | Sequence[str]


class Ending(enum.Enum):
    POWER_OFF = "powered off"
    RESET = "reset"
    KILLED = "was killed"


class Requests(NamedTuple):
    reads: int
    writes: int
    flushes: int


class VM:
    """Boots when made. Leaving a `with` block cuts the power."""

    def __init__(self, machine: Machine | None = None) -> None:
        self.machine = machine = machine or Machine()
        self._excused: set[str] = set()
        built = payload.build(machine.kernel, ctl=machine.ctl)
        if machine.initrd or machine.firmware:
            self._boot(built, SYSTEM_BOOT_TIMEOUT)
            return
        # Two emulated CPUs can, rarely, oops or hang while the kernel patches its own text. Nothing
        # under test has run by then.
        try:
            self._boot(built, FIRST_BOOT_TIMEOUT)
        except VMError as error:
            warnings.warn(f"trying once more, as {error}", RuntimeWarning, stacklevel=2)
            self._boot(built, LAST_BOOT_TIMEOUT)

    def _boot(self, built: payload.Payload, timeout: float) -> None:
        """Start QEMU and wait for the agent. A failure leaves nothing behind."""
        machine = self.machine
        self._directory = tempfile.TemporaryDirectory(prefix="vm-")
        self._console = Path(self._directory.name, "console")
        self._console.touch()
        errors = Path(self._directory.name, "errors")

        agent, qemu_agent = socket.socketpair()
        monitor, qemu_monitor = socket.socketpair()
        with qemu_agent, qemu_monitor, errors.open("wb") as stderr:
            self._channel = Channel(agent)
            self._monitor = Monitor(monitor)
            self._qemu = subprocess.Popen(
                [
                    *(GUEST.qemu, *machine.arguments()),
                    *self._boot_arguments(built),
                    *("-serial", f"file:{self._console}"),
                    *("-chardev", f"socket,id=agent,fd={qemu_agent.fileno()}"),
                    *("-chardev", f"socket,id=monitor,fd={qemu_monitor.fileno()}"),
                    *("-mon", "chardev=monitor,mode=control"),
                ],
                stdin=subprocess.DEVNULL,
                stdout=stderr,
                stderr=stderr,
                pass_fds=(qemu_agent.fileno(), qemu_monitor.fileno()),
            )
        if not self._channel.wait_ready(timeout):
            died = self._channel.closed
            self.kill()
            reason = errors.read_text() + self.console[-4000:]
            self.close()
            if died:
                raise GuestGoneError(f"the guest did not boot:\n{reason.rstrip()}")
            raise VMError(f"the guest did not boot in {timeout:g} s:\n{reason.rstrip()}")

    def _boot_arguments(self, built: payload.Payload) -> list[str | Path]:
        """Tell QEMU what to boot."""
        machine = self.machine
        if machine.firmware:
            return ["-bios", machine.firmware]
        append = f"{COMMAND_LINE} kernel={built.kernel} payload={built.directory}"
        append += f" userland={built.userland}"
        if machine.share:
            append += " share=1"
        if machine.icount:
            # While the guest waits for the host, its clock can leap by minutes.
            append += " sysctl.kernel.hung_task_timeout_secs=0"
        return [
            # On waking, QEMU would load an uncompressed image over the running one.
            *("-kernel", built.image(compressed=machine.suspend)),
            *("-initrd", machine.initrd or built.directory / "initramfs"),
            *("-append", f"{append} {machine.append}"),
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.kill()
        self._directory.cleanup()

    def start(
        self, command: Command, *, stdout: Sink | None = None, stderr: Sink | None = None
    ) -> Process:
        """Start a list of arguments, or a string as a script for `bash -e -o pipefail`.

        A sink is called from another thread with each piece of output as it comes.
        """
        if isinstance(command, str):
            argv = ["bash", "-e", "-o", "pipefail", "-c", command]
            return self._channel.spawn(argv, command, stdout, stderr)
        return self._channel.spawn(command, shlex.join(command), stdout, stderr)

    def run(
        self,
        command: Command,
        *,
        stdin: bytes | str = b"",
        timeout: float | None = DEFAULT_TIMEOUT,
        check: bool = True,
    ) -> Result:
        """Run a command to its end. With `check`, a status other than 0 raises."""
        process = self.start(command)
        process.write(stdin.encode() if isinstance(stdin, str) else stdin, timeout)
        process.close_stdin()
        return process.wait(timeout, check=check)

    @property
    def log(self) -> str:
        """The kernel's log since boot, complete up to the end of the last command."""
        return self._channel.log

    @property
    def console(self) -> str:
        """The kernel's warnings and worse, even those the agent did not live to forward."""
        return self._console.read_text(errors="replace")

    def check_log(self) -> None:
        """Raise if the kernel has reported a bug since boot."""
        for log in self.console, self.log:
            if splat := find_splat(log, self._excused):
                raise SplatError(f"the kernel reported:\n{splat}")

    def excuse(self, heading: str) -> None:
        """The stack traces logged so far under `heading` were provoked. Later ones still count."""
        for log in self.console, self.log:
            self._excused.update(traces_under(log, heading))

    def excuse_function(self, function: str) -> None:
        """The same for those that `function` has printed with no heading."""
        self._excused.update(traces_from(self.log, function))

    @property
    def running(self) -> bool:
        return self._qemu.poll() is None

    def kill(self) -> None:
        """Cut the power: SIGKILL to QEMU."""
        self._qemu.kill()
        self.wait(None)

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Stop QEMU's process for a while. Its disks are then as `kill` would leave them."""
        self._qemu.send_signal(signal.SIGSTOP)
        try:
            os.waitid(os.P_PID, self._qemu.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            yield
        finally:
            self._qemu.send_signal(signal.SIGCONT)

    def wait(self, timeout: float | None = DEFAULT_TIMEOUT) -> Ending:
        """Wait for QEMU to end, as it does when the guest powers off, reboots or panics."""
        try:
            self._qemu.wait(timeout)
        except subprocess.TimeoutExpired:
            raise GuestTimeoutError(f"the guest still runs after {timeout:g} s") from None
        self._channel.join()
        self._monitor.join()
        match self._monitor.shutdown_reason:
            case "guest-shutdown":
                return Ending.POWER_OFF
            case "guest-reset":
                return Ending.RESET
        return Ending.KILLED

    def power_off(self, timeout: float | None = DEFAULT_TIMEOUT) -> Ending:
        """Sync and shut down."""
        self.start(["busybox", "poweroff", "-f"])
        return self.wait(timeout)

    def throttle(self, disk: int, *, iops: int = 0, bps: int = 0) -> None:
        """Change the limits of `Machine.disks[disk]`. 0 means none."""
        limits = {"iops": iops, "bps": bps, "iops_rd": 0, "iops_wr": 0, "bps_rd": 0, "bps_wr": 0}
        self._monitor.execute(
            "block_set_io_throttle", DEFAULT_TIMEOUT, device=f"disk{disk}", **limits
        )

    def requests(self, disk: int) -> Requests:
        """What `Machine.disks[disk]` has completed since boot."""
        drives = self._monitor.execute("query-blockstats", DEFAULT_TIMEOUT)
        (stats,) = (drive["stats"] for drive in drives if drive["device"] == f"disk{disk}")
        return Requests(stats["rd_operations"], stats["wr_operations"], stats["flush_operations"])

    def wait_suspended(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Wait until a guest with `Machine.suspend` has suspended to RAM."""
        self._monitor.wait_event("SUSPEND", timeout)

    def wake(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        self._monitor.execute("system_wakeup", timeout)
        self._monitor.wait_event("WAKEUP", timeout)
