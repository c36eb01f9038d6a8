"""Assertions about errors and about things that take time."""

import contextlib
import errno
import time

import pytest


@contextlib.contextmanager
def fails(*codes):
    """The body raises OSError with one of these errnos."""
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in [errno.errorcode[code] for code in codes]


def until(condition, timeout=30):
    """Poll until `condition()` holds. The timeout only bounds a hang."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {timeout} s"
        time.sleep(0.03)
