"""A command running in a guest."""

import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from qemu import protocol
from qemu.errors import CommandError, GuestGoneError, GuestTimeoutError

DEFAULT_TIMEOUT = 120.0

Sink = Callable[[bytes], object]


@dataclass(frozen=True)
class Result:
    status: int
    stdout_bytes: bytes
    stderr: str

    @property
    def stdout(self) -> str:
        return self.stdout_bytes.decode(errors="replace")


class Process:
    """Made by `VM.start`. Output that has no sink is kept for `lines` and `wait`."""

    def __init__(
        self,
        title: str,
        send: Callable[[int, bytes], None],
        stdout: Sink | None,
        stderr: Sink | None,
    ) -> None:
        self._title = title
        self._send = send
        self._changed = threading.Condition()
        self._output = {protocol.STDOUT: bytearray(), protocol.STDERR: bytearray()}
        self._sinks = {protocol.STDOUT: stdout, protocol.STDERR: stderr}
        self._input_taken: bool | None = None
        self._status: int | None = None
        self._orphaned = False

    @property
    def running(self) -> bool:
        return self._status is None and not self._orphaned

    def write(self, data: bytes, timeout: float | None = DEFAULT_TIMEOUT) -> bool:
        """Feed standard input. Return False if the command no longer reads it."""
        for start in range(0, len(data), protocol.CHUNK):
            self._input_taken = None
            self._send(protocol.STDIN, data[start : start + protocol.CHUNK])
            self._await(lambda: self._input_taken is not None, timeout)
            if not self._input_taken:
                return False
        return True

    def close_stdin(self) -> None:
        self._send(protocol.STDIN, b"")

    def kill(self, signum: int = signal.SIGKILL) -> None:
        """Signal the command's process group."""
        self._send(protocol.SIGNAL, bytes([signum]))

    def lines(self, timeout: float | None = DEFAULT_TIMEOUT) -> Iterator[str]:
        """Consume whole lines of standard output as they come, each within `timeout`.

        Ends when the command or the guest does, after all that reached the host.
        """
        pending = self._output[protocol.STDOUT]
        while True:
            self._await(lambda: b"\n" in pending, timeout)
            with self._changed:
                end = pending.find(b"\n")
                if end < 0:
                    return
                line = pending[:end].decode(errors="replace")
                del pending[: end + 1]
            yield line

    def wait(self, timeout: float | None = DEFAULT_TIMEOUT, *, check: bool = True) -> Result:
        """Wait for the end. Past `timeout`, kill the command and raise."""
        self._await(lambda: False, timeout)
        if self._status is None:
            raise GuestGoneError(self._describe("the guest stopped during"))
        if check and self._status:
            raise CommandError(self._describe(f"status {self._status} from"))
        return Result(
            self._status,
            bytes(self._output[protocol.STDOUT]),
            self._output[protocol.STDERR].decode(errors="replace"),
        )

    def deliver(self, kind: int, payload: bytes) -> None:
        """Take a frame from the agent."""
        if sink := self._sinks.get(kind):
            sink(payload)
            return
        with self._changed:
            if kind == protocol.EXIT:
                self._status = payload[0]
            elif kind == protocol.STDIN_TAKEN:
                self._input_taken = bool(payload[0])
            else:
                self._output[kind] += payload
            self._changed.notify_all()

    def orphan(self) -> None:
        """Learn that the guest is gone."""
        with self._changed:
            self._orphaned = True
            self._changed.notify_all()

    def _await(self, ready: Callable[[], bool], timeout: float | None) -> None:
        with self._changed:
            if self._changed.wait_for(lambda: ready() or not self.running, timeout):
                return
        self.kill()
        raise GuestTimeoutError(self._describe(f"timeout after {timeout:g} s in"))

    def _describe(self, what: str) -> str:
        tails = (data[-4000:].decode(errors="replace") for data in self._output.values() if data)
        return "\n".join([f"{what}: {self._title}", *tails])
