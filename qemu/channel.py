"""The host's end of the connection to the agent."""

import contextlib
import functools
import itertools
import os
import queue
import socket
import threading
from collections.abc import Sequence

from qemu import kernel_log, protocol
from qemu.process import Process, Sink


class Channel:
    """One thread sends and one receives, so a stuck guest blocks no caller."""

    def __init__(self, connection: socket.socket) -> None:
        self.log = ""
        self._connection = connection
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._job_numbers = itertools.count(1)
        self._jobs: dict[int, Process] = {}
        self.closed = False
        self._ready_or_closed = threading.Event()
        self._threads = [
            threading.Thread(target=loop, daemon=True) for loop in (self._read, self._write)
        ]
        for thread in self._threads:
            thread.start()

    def wait_ready(self, timeout: float) -> bool:
        return self._ready_or_closed.wait(timeout) and not self.closed

    def spawn(
        self, argv: Sequence[str], title: str, stdout: Sink | None, stderr: Sink | None
    ) -> Process:
        job = next(self._job_numbers)
        process = Process(title, functools.partial(self._send, job), stdout, stderr)
        self._jobs[job] = process
        self._send(job, protocol.SPAWN, b"\0".join(map(os.fsencode, argv)))
        if self.closed:
            process.orphan()
        return process

    def join(self) -> None:
        """Once QEMU has ended, deliver all that the guest sent."""
        for thread in self._threads:
            thread.join()
        self._connection.close()

    def _send(self, job: int, kind: int, payload: bytes) -> None:
        self._outbox.put(protocol.encode(kind, job, payload))

    def _write(self) -> None:
        with contextlib.suppress(ConnectionError):
            while frame := self._outbox.get():
                self._connection.sendall(frame)

    def _read(self) -> None:
        decoder = protocol.Decoder()
        try:
            with contextlib.suppress(ConnectionResetError):
                while data := self._connection.recv(protocol.CHUNK):
                    for frame in decoder.feed(data):
                        self._dispatch(*frame)
        finally:
            self.closed = True
            self._ready_or_closed.set()
            self._outbox.put(b"")
            for process in list(self._jobs.values()):
                process.orphan()

    def _dispatch(self, kind: int, job: int, payload: bytes) -> None:
        if kind == protocol.READY:
            self._ready_or_closed.set()
        elif kind == protocol.LOG:
            self.log += kernel_log.format_records(payload)
        elif process := self._jobs.get(job):
            if kind == protocol.EXIT:
                del self._jobs[job]
            process.deliver(kind, payload)
