"""Runs in the guest: sets the devices up, and writes until the power goes.

It prints `DEVICE AREA TAG` for each write that the device has acknowledged as durable.
"""

import _thread
import os
import sys
import time

from tests.inside import aio, files, syscalls
from tests.inside.blocks import Direct
from tests.inside.stamps import SECTOR, stamp
from tests.powercut import workload

_THREADS = 2
_MOUNT = 165


def mount(source, filesystem):
    path = f"/mnt/{os.path.basename(source)}"
    os.mkdir(path)
    syscalls.syscall(_MOUNT, source.encode(), path.encode(), filesystem.encode(), 0, None)
    return path


class RawArea:
    def __init__(self, path, _):
        self.device = Direct(path)
        self.queue = aio.Queue(self.device.fd, 1)

    def write(self, offset, length, tag, kind):
        self.queue.run([(offset, length, tag)], os.RWF_DSYNC if kind == workload.FUA else 0)
        if kind == workload.FSYNC:
            self.device.fsync()


class FileArea:
    def __init__(self, root, area):
        self.start = area * workload.AREA_BYTES
        self.fd = os.open(workload.area_file(root, area), os.O_WRONLY | os.O_CREAT)
        os.fsync(os.open(root, os.O_RDONLY))

    def write(self, offset, length, tag, kind):
        flags = os.RWF_DSYNC if kind == workload.FUA else 0
        written = os.pwritev(self.fd, [stamp(offset, length, tag)], offset - self.start, flags)
        assert written == length
        if kind == workload.FSYNC:
            os.fsync(self.fd)


def write_areas(number, seed, open_area, path, first):
    for area in range(first, workload.AREAS, _THREADS):
        target = open_area(path, area)
        for tag, sectors, kind in workload.writes(seed, area):
            target.write(sectors.start * SECTOR, len(sectors) * SECTOR, tag, kind)
            if kind != workload.PLAIN:
                os.write(1, b"%d %d %d\n" % (number, area, tag))


def prepare(number, target):
    """Returns how and where to open its areas."""
    backing = f"/dev/vd{'abcdefgh'[number]}"
    if target["file"]:
        backing = f"{mount(backing, 'ext4')}/{target['file']}"
    files.write("/sys/kernel/v6blk/add", f"id={number} backing={backing} {target['options']}")
    for name in "interval_ms", "age_ms":
        files.write(f"/sys/block/v6blk{number}/cache/bdflush/{name}", target["age_ms"])
    path = f"/dev/v6blk{number}"
    if target["filesystem"]:
        return FileArea, mount(path, target["filesystem"])
    return RawArea, path


def give_up(failure):
    sys.__unraisablehook__(failure)
    os._exit(1)


def main(targets):
    sys.unraisablehook = give_up
    syscalls.insmod("nr_devices=0")
    places = [prepare(number, target) for number, target in enumerate(targets)]
    for number, (target, place) in enumerate(zip(targets, places, strict=True)):
        for first in range(_THREADS):
            _thread.start_new_thread(write_areas, (number, target["seed"], *place, first))
    time.sleep(3600)
