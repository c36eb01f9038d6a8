"""As much of QEMU's machine protocol, QMP, as the harness uses."""

import json
import socket
import threading

from qemu.errors import GuestGoneError, GuestTimeoutError


class Monitor:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._changed = threading.Condition()
        self._events: list[str] = []
        self._closed = False
        self.shutdown_reason: str | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self.execute("qmp_capabilities")
        self._reader.start()

    def execute(self, command: str) -> None:
        self._connection.sendall(json.dumps({"execute": command}).encode())

    def wait_event(self, name: str, timeout: float) -> None:
        """Consume one such event, which may have come already."""
        with self._changed:
            if not self._changed.wait_for(lambda: name in self._events or self._closed, timeout):
                raise GuestTimeoutError(f"no {name} event from QEMU in {timeout:g} s")
            if name not in self._events:
                raise GuestGoneError(f"QEMU ended before a {name} event")
            self._events.remove(name)

    def join(self) -> None:
        """Once QEMU has ended, take in its last words."""
        self._reader.join()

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
            if event == "SHUTDOWN":
                self.shutdown_reason = message["data"]["reason"]
            self._changed.notify_all()
