"""Workloads that check what they read."""

from tests.inside import model
from tests.support.expect import until
from tests.support.units import SECTOR, M, option_line


def fio(volume, *, size, jobs=1, **options):
    """The command for random direct writes that are then verified, `size` bytes a job."""
    settings = {
        "name": "verify",
        "filename": volume,
        "size": size,
        "offset_increment": size,
        "numjobs": jobs,
        "thread": 1,
        "clocksource": "clock_gettime",  # calibrating the TSC takes longer than a job
        "ioengine": "libaio",
        "iodepth": 8,
        "direct": 1,
        "rw": "randwrite",
        "bsrange": "512-128k",
        "verify": "crc32c",
        "verify_fatal": 1,
        "verify_state_save": 0,
    }
    return ["fio", *(f"--{word}" for word in option_line(settings | options).split())]


class Exercise:
    """Runs `tests.inside.model` on the start of a device for the length of a `with` block."""

    def __init__(self, device, size=2 * M, *, workers=4, unit=SECTOR, discard=True):
        self.device, self.lab, self.size = device, device.lab, size
        self.lab.call(model.start, device.path, size, workers, unit, discard)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if not failure:
            self._checksums = self.lab.call(model.stop, self.device.path)
            self.assert_held_by(self.device)

    def advance(self, steps):
        """Wait until every worker has taken more steps."""
        goal = self._progress() + steps
        until(lambda: self._progress() >= goal, timeout=240)

    def assert_held_by(self, volume):
        assert volume.checksums(self.size) == self._checksums

    def _progress(self):
        return self.lab.call(model.progress, self.device.path)


def exercise(device, steps=60, **options):
    """A whole `Exercise`."""
    with Exercise(device, **options) as running:
        running.advance(steps)
    return running
