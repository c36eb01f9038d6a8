"""As much of QEMU's machine protocol, QMP, as the harness uses."""

import itertools
import json
import socket
import threading
from collections.abc import Callable
from typing import Any

from qemu.errors import GuestGoneError, GuestTimeoutError, VMError


class Monitor:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._changed = threading.Condition()
        self._events: list[str] = []
        self._replies: dict[int, dict[str, Any]] = {}
        self._numbers = itertools.count()
        self._closed = False
        self.shutdown_reason: str | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._send({"execute": "qmp_capabilities"})
        self._reader.start()

    def execute(self, command: str, timeout: float, **arguments: object) -> Any:
        """Run a command, and return its answer."""
        number = next(self._numbers)
        self._send({"execute": command, "arguments": arguments, "id": number})
        with self._changed:
            self._await(lambda: number in self._replies, f"answer to {command}", timeout)
            reply = self._replies.pop(number)
        if "error" in reply:
            raise VMError(f"QEMU refused {command}: {reply['error']['desc']}")
        return reply["return"]

    def wait_event(self, name: str, timeout: float) -> None:
        """Consume one such event, which may have come already."""
        with self._changed:
            self._await(lambda: name in self._events, f"{name} event", timeout)
            self._events.remove(name)

    def join(self) -> None:
        """Once QEMU has ended, take in its last words."""
        self._reader.join()

    def _send(self, message: dict[str, object]) -> None:
        self._connection.sendall(json.dumps(message).encode())

    def _await(self, arrived: Callable[[], bool], what: str, timeout: float) -> None:
        if not self._changed.wait_for(lambda: arrived() or self._closed, timeout):
            raise GuestTimeoutError(f"no {what} from QEMU in {timeout:g} s")
        if not arrived():
            raise GuestGoneError(f"QEMU ended with no {what}")

    def _read(self) -> None:
        try:
            with self._connection, self._connection.makefile("rb") as lines:
                for line in lines:
                    if line.endswith(b"\n"):
                        self._note(line)
        except ConnectionResetError:
            pass
        finally:
            with self._changed:
                self._closed = True
                self._changed.notify_all()

    def _note(self, line: bytes) -> None:
        message = json.loads(line)
        with self._changed:
            if event := message.get("event"):
                self._events.append(event)
            if "id" in message:
                self._replies[message["id"]] = message
            if event == "SHUTDOWN":
                self.shutdown_reason = message["data"]["reason"]
            self._changed.notify_all()
