"""Loops that race with the coming and going of devices."""

import errno
import itertools
import time

from tests.inside import files
from tests.inside.blocks import Direct

_CONTROL = "/sys/kernel/v6blk"
_GONE = (errno.ENOENT, errno.ENXIO, errno.ENODEV)


def _unless(errnos, function, *args):
    """Returns whether the call succeeded. It may fail with these errnos only."""
    try:
        function(*args)
    except OSError as error:
        if error.errno not in errnos:
            raise
        return False
    return True


def remove(number):
    files.write(f"{_CONTROL}/remove", number)


def insist(function, *args):
    while not _unless((errno.EBUSY, errno.EWOULDBLOCK), function, *args):
        pass


def write_until_gone(path):
    """Open, write block 0 with the next tag, and close. Returns the last tag written."""

    def write(tag):
        with Direct(path) as device:
            device.write(0, 4096, tag)

    for tag in itertools.count(1):
        # An open may be refused while a removal is deciding, and that removal may yet give up.
        while not _unless((*_GONE, errno.EBUSY), write, tag):
            if not _unless(_GONE, files.read, f"/sys/block/{path.removeprefix('/dev/')}/size"):
                return tag - 1
        time.sleep(0.002)


def meddle_until_gone(sysfs):
    def meddle():
        files.read_numbers(f"{sysfs}/stats")
        for name, value in ("nbuf", 300), ("drop", 1), ("advise", 1), ("nbuf", 4), ("advise", 0):
            files.write(f"{sysfs}/{name}", value)

    while _unless(_GONE, meddle):
        pass


def add_and_remove(number, times):
    """Another thread may be doing the same with this number. Returns how many adds succeeded."""
    added = 0
    for _ in range(times):
        added += _unless(
            [errno.EEXIST], files.write, f"{_CONTROL}/add", f"id={number} share=v6blk0"
        )
        _unless([errno.ENODEV, errno.EBUSY], remove, number)
    return added
