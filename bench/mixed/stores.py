"""What lies under the subjects. Each `with` block gives a device's path."""

import contextlib
from collections.abc import Iterator

from bench import peers
from bench.mixed.load import DISK, SPAN
from qemu.vm import VM

CGROUPS = "/sys/fs/cgroup"


def disk(_: VM) -> peers.Peer:
    return peers.bare(DISK)


@contextlib.contextmanager
def null(vm: VM, milliseconds: int = 0) -> Iterator[str]:
    """It keeps no data, and takes the same time over a request however many others it has."""
    timing = f"irqmode=2 completion_nsec={milliseconds * 10**6}" if milliseconds else "irqmode=0"
    vm.run(f"modprobe null_blk nr_devices=1 gb={2 * SPAN >> 30} hw_queue_depth=256 {timing}")
    yield "/dev/nullb0"
    vm.run("rmmod null_blk")


def parallel(vm: VM) -> peers.Peer:
    return null(vm, milliseconds=20)


@contextlib.contextmanager
def uneven(vm: VM) -> Iterator[str]:
    """A transfer takes 10 ms, but a write to the last 64th takes 300. A flush takes no time."""
    sectors = SPAN // 512
    slow = sectors // 64
    with null(vm) as below:

        def stretch(start: int, length: int, write_ms: int) -> str:
            reads_writes_flushes = (f"{below} {start} {ms}" for ms in (10, write_ms, 0))
            return f"{start} {length} delay {' '.join(reads_writes_flushes)}\n"

        table = stretch(0, sectors - slow, 10) + stretch(sectors - slow, slow, 300)
        vm.run("dmsetup create uneven", stdin=table)
        yield "/dev/mapper/uneven"
        vm.run("dmsetup remove uneven")


@contextlib.contextmanager
def weighted(vm: VM) -> Iterator[str]:
    """The disk, of which `io.cost` shares out 200 requests and 20 MB a second."""
    number = vm.run(["stat", "-c", "%Hr:%Lr", DISK]).stdout.strip()
    rates = " ".join(f"{op}bps=20000000 {op}seqiops=200 {op}randiops=200" for op in "rw")
    vm.run(f"""
        mountpoint -q {CGROUPS} || mount -t cgroup2 cgroup2 {CGROUPS}
        cd {CGROUPS}
        echo +io >cgroup.subtree_control
        echo {number} {rates} >io.cost.model
        echo {number} enable=1 min=100 max=100 >io.cost.qos
        """)
    yield DISK
    vm.run(
        f"echo {number} enable=0 >{CGROUPS}/io.cost.qos; echo -io >{CGROUPS}/cgroup.subtree_control"
    )
