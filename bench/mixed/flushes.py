"""How long a commit takes: a 4K write and an `fdatasync`."""

from bench import fio
from bench.mixed.load import RANDOM_WRITER, SEQUENTIAL_WRITER, SPAN, Figures
from qemu.vm import VM

_COMMITTER: fio.Job = {"bs": "4k", "fdatasync": 1, "time_based": 1, "runtime": 5}
_HEAD_START = 4  # seconds in which a writer fills the cache


def _mean_commit_ms(vm: VM, committer: fio.Job, writer: fio.Job) -> float:
    log = {**_COMMITTER, "rw": "write", "size": "64m", "startdelay": _HEAD_START, **committer}
    report, _ = fio.together(vm, log, writer)
    return 1000 * fio.seconds(report) / fio.requests(report)


def on_ext4(vm: VM, device: str) -> Figures:
    """The log takes new blocks as it grows, so each commit is one of the journal's too."""
    vm.run(f"""
        mkfs.ext4 -qF -E nodiscard,lazy_itable_init,lazy_journal_init {device} {SPAN >> 10}k
        mount -o noinit_itable {device} /mnt
        fallocate -l 800M /mnt/bulk
        """)
    mean = _mean_commit_ms(
        vm,
        {"filename": "/mnt/log", "direct": 0, "fallocate": "none"},
        {**RANDOM_WRITER, "filename": "/mnt/bulk", "size": "800m"},
    )
    vm.throttle(0)
    vm.run("umount /mnt")
    return {"a commit on ext4 beside a writer that never syncs, mean ms": mean}


def beside_stream(vm: VM, device: str) -> Figures:
    """A flush comes first, since the first one after a burst would write the whole cache."""
    vm.run(["sync", device])
    stream = {**SEQUENTIAL_WRITER, "filename": device, "bs": "128k"}
    mean = _mean_commit_ms(vm, {"filename": device, "offset": SPAN}, stream)
    return {"a commit beside a sequential writer, with a 128M cache, mean ms": mean}


def from_many_threads(vm: VM, device: str) -> Figures:
    threads = {**RANDOM_WRITER, **_COMMITTER, "filename": device, "numjobs": 32, "ramp_time": 1}
    (report,) = fio.run(vm, [threads])
    return {"32 threads commit and 1 write in 64 is slow, commits a second": fio.iops(report)}
