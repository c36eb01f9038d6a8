"""Calls Python functions in a guest. Both sides import the same files, so a name is enough."""

import itertools
import pickle
import threading
import time

from qemu.errors import GuestGoneError, GuestTimeoutError
from qemu.process import DEFAULT_TIMEOUT


class Call:
    """A function that is running in the guest."""

    def __init__(self, server, title):
        self._server, self._title = server, title
        self._ended = threading.Event()
        self._value = self._error = None

    @property
    def running(self):
        return not self._ended.is_set()

    def end(self, value, error):
        self._value, self._error = value, error
        self._ended.set()

    def wait(self, timeout=DEFAULT_TIMEOUT):
        """Return what the function did, or raise what it raised."""
        deadline = time.monotonic() + timeout
        while not self._ended.wait(0.2):
            if not self._server.running:
                self._server.wait()
                raise GuestGoneError(f"the server ended during {self._title}")
            if time.monotonic() > deadline:
                raise GuestTimeoutError(f"timeout after {timeout:g} s in {self._title}")
        if self._error:
            raise self._error
        return self._value


class Remote:
    def __init__(self, vm):
        self._calls = {}
        self._numbers = itertools.count()
        self._received = bytearray()
        program = "from tests.inside.server import main; main()"
        self._server = vm.start(["python3", "-S", "-c", program], stdout=self._receive)

    def spawn(self, function, *args, **keywords):
        number = next(self._numbers)
        call = self._calls[number] = Call(self._server, f"{function.__name__}{args!r:.200}")
        self._server.write(pickle.dumps((number, function, args, keywords)))
        return call

    def call(self, function, *args, **keywords):
        return self.spawn(function, *args, **keywords).wait()

    def _receive(self, data):
        received = self._received
        received += data
        while len(received) >= (end := 4 + int.from_bytes(received[:4])):
            number, value, error = pickle.loads(received[4:end])
            del received[:end]
            self._calls.pop(number).end(value, error)
