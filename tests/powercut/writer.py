"""Runs in the guest: sets the devices up, and writes until the power goes.

It prints `DEVICE AREA TAG` for each write that the device has made durable.
"""

import _thread
import os
import sys
import time

from tests.inside import aio, files, syscalls
from tests.inside.blocks import Direct
from tests.inside.stamps import SECTOR, stamp
from tests.powercut import workload


def mount(source, filesystem, options=""):
    path = f"/mnt/{os.path.basename(source)}"
    os.mkdir(path)
    names = (name.encode() for name in (source, path, filesystem))
    syscalls.syscall("mount", *names, 0, options.encode())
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


def write_areas(seed, open_area, path, first):
    """Yields each write that has been synced."""
    for area in range(first, workload.AREAS, workload.THREADS):
        target = open_area(path, area)
        for tag, sectors, kind in workload.writes(seed, area):
            target.write(sectors.start * SECTOR, len(sectors) * SECTOR, tag, kind)
            if kind != workload.PLAIN:
                yield area, tag


def write_bank(seed, path):
    from tests.powercut import bank  # only some guests spend the time

    for number in bank.transfer(path, seed):
        yield bank.AREA, number


def once_committed(number, synced):
    """A commit that was under way can lack a write. The next has it."""
    waiting = []
    for write in synced:
        commits = int(files.read(f"/sys/block/v6blk{number}/cache/stats/log_commits"))
        waiting.append((commits + 2, write))
        while waiting[0][0] <= commits:
            yield waiting.pop(0)[1]


def report(number, target, synced):
    for area, tag in once_committed(number, synced) if target["commit_ms"] else synced:
        os.write(1, b"%d %d %d\n" % (number, area, tag))


def locate(disk, file):
    return f"{mount(disk, 'ext4')}/{file}" if file else disk


def prepare(number, target):
    """Returns a generator for each of its threads."""
    line = f"id={number} backing={locate(*target['backing'])} {target['options']}"
    if target["log"]:
        line += f" log={locate(*target['log'])} commit_ms={target['commit_ms']}"
    files.write("/sys/kernel/v6blk/add", line)
    for name in "interval_ms", "age_ms":
        files.write(f"/sys/block/v6blk{number}/cache/bdflush/{name}", target["age_ms"])
    area, path, seed = RawArea, f"/dev/v6blk{number}", target["seed"]
    if target["filesystem"]:
        area, path = FileArea, mount(path, target["filesystem"], target["mount_options"])
    writers = [write_areas(seed, area, path, first) for first in range(workload.THREADS)]
    return [*writers, write_bank(seed, path)] if target["bank"] else writers


def give_up(failure):
    sys.__unraisablehook__(failure)
    os._exit(1)


def main(targets):
    sys.unraisablehook = give_up
    syscalls.insmod("nr_devices=0")
    writers = [prepare(number, target) for number, target in enumerate(targets)]
    for number, target in enumerate(targets):
        for synced in writers[number]:
            _thread.start_new_thread(report, (number, target, synced))
    time.sleep(3600)
